// The matrix M of box_qp_solver.hpp on any sparsity pattern, with one block in each SIMD lane.
#pragma once

#include <algorithm>
#include <vector>

#include "box_qp/box_qp_solver.hpp"
#include "linalg/batched/batched_lu.hpp"

namespace bvi {

// One thread's view of M for one batch. Vectors are in pivot order.
template <class Lanes>
class SparseQpSystem {
 public:
  using V = Lanes;

  // The symbolic analysis and the values, which all threads share.
  struct Structure {
    Structure(const BoxQpProblem& problem, ParallelContext& context)
        : pattern(list_entries(problem), /*will_factor=*/true, context),
          indices(pattern.inverse_permutation) {
      // Negating the rows of s makes M symmetric.
      pattern.row_signs.assign(pattern.block_size, -1);
      for (int i = 0; i < problem.P.column_count; ++i) pattern.row_signs[indices[i]] = 1;
      const std::vector<double> ones(problem.R.column_count, 1.0);
      const TableSegment identity{ones.data(), std::ssize(ones), /*is_shared=*/true};
      values.assign({problem.P.values, identity, problem.R.values}, problem.block_count, {},
                    context);
      for (int i = 0; i < pattern.block_size; ++i) {
        const Index row_length = pattern.K.offsets[2 * i + 2] - pattern.K.offsets[2 * i];
        max_row_length = std::max(max_row_length, row_length);
      }
    }

    Index get_factor_size() const { return get_factor_storage_size(pattern, true); }

    BlockPattern pattern;
    std::vector<int> indices;  // The position in a vector of each variable of u.
    BatchedArray<V> values;
    Index max_row_length = 0;
  };

  SparseQpSystem(const Structure& structure, ParallelContext& context)
      : structure_(structure),
        pattern_(structure.pattern),
        lu_(pattern_, context),
        pivot_thresholds_(pattern_.block_size, 0.0) {
    structure.values.broadcast_shared(values_);
  }

  void load_batch(Index batch_index) { structure_.values.load_batch(batch_index, values_); }

  // Writes the diagonal of K for mu, and 1 for s.
  void compute_diagonal(V* diagonal) const {
    const std::vector<double>& signs = pattern_.row_signs;
    for (int i = 0; i < pattern_.block_size; ++i) {
      V sum{};
      pattern_.K.for_each_term(i, values_.data(), [&](int j, V value) {
        if (j == i) sum += value;
        if (signs[i] > signs[j]) sum += value * value;
      });
      diagonal[i] = sum;
    }
  }

  // Adds M u to `out`.
  void add_product(const V* u, V* out) const {
    pattern_.schedule.K.multiply(values_.data(), u, [out](int i, V sum) { out[i] += sum; });
  }

  // Adds |M| |u| to `out`.
  void add_absolute_product(const V* u, V* out) const {
    const V* values = values_.data();
    const SparseProduct& product = pattern_.schedule.K;
    for (const DotProductList* terms : {&product.positive_terms, &product.negative_terms})
      terms->evaluate([=](int k, int j) { return simd_abs<V>(values[k] * u[j]); },
                      [out](int i, V sum) { out[i] += sum; });
  }

  // Factors M + diag(shift) into `factors`.
  void factor(const V* shift, V* factors) {
    lu_.attach_storage(factors, /*is_symmetric=*/true);
    lu_.factor(values_.data(), shift, pivot_thresholds_.data());
  }

  // Overwrites the right-hand side `x` with the solution.
  void solve(const V* /*shift*/, V* factors, V* x) {
    lu_.attach_storage(factors, /*is_symmetric=*/true);
    lu_.solve(x);
  }

 private:
  static BlockEntries list_entries(const BoxQpProblem& problem) {
    const int mu_count = problem.P.column_count;
    BlockEntries entries{.block_size = mu_count + problem.R.column_count,
                         .rows = problem.P.rows,
                         .cols = problem.P.cols};
    for (int i = mu_count; i < entries.block_size; ++i) {
      entries.rows.push_back(i);
      entries.cols.push_back(i);
    }
    entries.first_skew_index = std::ssize(entries.rows);
    entries.rows.insert(entries.rows.end(), problem.R.rows.begin(), problem.R.rows.end());
    for (const int col : problem.R.cols) entries.cols.push_back(mu_count + col);
    return entries;
  }

  const Structure& structure_;
  const BlockPattern& pattern_;
  BatchedLu<V> lu_;
  std::vector<double> pivot_thresholds_;  // Zeros, since the shift has a regularization.
  std::vector<V> values_;
};

}  // namespace bvi
