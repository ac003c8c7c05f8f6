// Evaluates a user's compiled operator in every scenario, on several threads.
#pragma once

#include "bvi.h"
#include "parallel/parallel_for.hpp"
#include "util/scenario_table.hpp"

namespace bvi {

// A C function with the signature that bvi.h documents.
struct CompiledOperator {
  bvi_function function;
  void* user_data;
  Index output_count;  // The number of values that it writes in each scenario.
};

// Writes one row of the row-major `values` for each scenario. Throws std::runtime_error if the
// function returns a nonzero code.
void evaluate_compiled_operator(const CompiledOperator& compiled_operator, const TableSegment& x,
                                Index scenario_count, double* values, ParallelContext& context);

}  // namespace bvi
