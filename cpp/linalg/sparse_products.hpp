// Products with, and a symmetry test of, one sparse matrix for each scenario.
#pragma once

#include "parallel/parallel_for.hpp"
#include "util/scenario_table.hpp"

namespace bvi {

// A non-owning view of matrices in coordinate format that have a common pattern. Entry k is at
// (rows[k], cols[k]), and column k of `values` contains its value in each scenario.
struct ScenarioMatrixView {
  const Index* rows;
  const Index* cols;
  TableSegment values;
  Index row_count;
  Index scenario_count;

  Index entry_count() const { return values.column_count; }
};

// How a product is combined with the previous contents of its output.
enum class ProductUpdate { kAssign, kAdd, kSubtract };

// Updates the row-major `product` by the product of each scenario's matrix and its row of `x`.
void multiply_scenario_matrices(const ScenarioMatrixView& matrix, const TableSegment& x,
                                double* product, ParallelContext& context,
                                ProductUpdate update = ProductUpdate::kAssign);

// Returns true if every matrix is symmetric within the relative `tolerance`. The matrices must be
// square, and their entries must be sorted by row and then by column, without duplicates.
bool is_symmetric(const ScenarioMatrixView& matrix, double tolerance);

}  // namespace bvi
