// Conversions of the points of a `BlockArrowProblem`.
#pragma once

#include "bindings/conversions.hpp"
#include "structure/block_arrow_problem.hpp"

namespace bvi::bindings {

// The arrays u, with one row for each scenario, and y.
using BlockVector = std::pair<DoubleArray, DoubleArray>;

inline void check_point(const BlockArrowProblem& problem, const DoubleArray& u,
                        const DoubleArray& y) {
  check_size(u, problem.scenario_count * problem.entries.block_size, "u");
  check_size(y, problem.entries.link_count, "y");
}

// Allocates u and y, and fills them by calling write(u, y).
template <class Writer>
BlockVector create_block_vector(const BlockArrowProblem& problem, Writer write) {
  DoubleArray u({problem.scenario_count, Index{problem.entries.block_size}});
  DoubleArray y(problem.entries.link_count);
  write(u.mutable_data(), y.mutable_data());
  return {u, y};
}

}  // namespace bvi::bindings
