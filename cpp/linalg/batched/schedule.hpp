// The operations on a BlockPattern, precomputed as lists of dot products: matrix-vector products,
// triangular solves and, for a small block, the factorization itself.
#pragma once

#include <optional>
#include <utility>
#include <vector>

#include "linalg/batched/dot_product_list.hpp"
#include "parallel/parallel_for.hpp"

namespace bvi {

struct BlockPattern;
struct SignedRows;

// The product of a SignedRows matrix with a vector. A term is (value index, column).
struct SparseProduct {
  SparseProduct() = default;
  explicit SparseProduct(const SignedRows& rows);

  // Calls accumulate(row, partial_sum) up to twice for each row. The partial sums of a row add up
  // to its product with `x`.
  template <class V, class Value, class Accumulate>
  void multiply(const Value* values, const V* x, Accumulate accumulate) const {
    const auto product = [=](int value_index, int col) -> V {
      return values[value_index] * x[col];
    };
    positive_terms.evaluate(product, accumulate);
    negative_terms.evaluate(product, [&](int row, V sum) { accumulate(row, -sum); });
  }

  DotProductList positive_terms, negative_terms;
};

// Crout's elimination of the entries of a FillPattern, with one dot product for each entry.
struct CroutPlan {
  // Adds sign * values[value_index] to an entry of the factors.
  struct Load {
    int entry, value_index;
    double sign;
  };

  std::vector<Load> upper_loads, lower_loads;  // They initialize U and L from the matrix.
  std::vector<int> entry_pivots;               // The pivot that each entry belongs to.
  // The update of each entry. A term is (an entry of U above the pivot, an entry of this fill
  // pattern in the same row). In the plan of K, the updates of the pivots follow those of the
  // entries.
  DotProductList updates;
};

// The complete factorization of a small block, and its contribution to the Schur complement.
struct CroutProgram {
  CroutPlan block, border;
  std::vector<CroutPlan::Load> diagonal_loads;  // Here `entry` is the index of a pivot.
  // For each of `schur_entries`, the pairs of border entries in sparse rows that contribute to it.
  DotProductList schur_updates;
  std::vector<std::pair<int, int>> schur_entries;  // (row, column), with row >= column.
};

// All precomputed operations of one pattern.
struct BlockSchedule {
  BlockSchedule() = default;
  BlockSchedule(const BlockPattern& pattern, ParallelContext& context);

  SparseProduct K, E, C;
  // One dot product for each pivot. A term is (an entry of the factors, an entry of the solution).
  DotProductList forward_solve, backward_solve;
  std::optional<CroutProgram> crout_program;  // Empty if the block is factored by supernodes.
};

}  // namespace bvi
