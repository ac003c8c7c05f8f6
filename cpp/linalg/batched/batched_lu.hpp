// The LU factorization of K + diag(diagonal) without pivoting, with one block in each SIMD lane.
//
// The factors exist if the symmetric part of the matrix is positive definite. They may still be
// inaccurate, which BlockSystem detects.
#pragma once

#include <variant>
#include <vector>

#include "linalg/batched/crout_elimination.hpp"
#include "linalg/batched/supernodal_elimination.hpp"

namespace bvi {

// Computes and applies the factors of one batch at a time, in storage that the caller provides.
template <class V>
class BatchedLu {
 public:
  BatchedLu(const BlockPattern& pattern, ParallelContext& context)
      : pattern_(pattern),
        method_(pattern.schedule.crout_program
                    ? EliminationMethod(CroutElimination<V>(pattern))
                    : EliminationMethod(SupernodalElimination<V>(pattern, context))),
        border_(2 * pattern.border_fill.items.size()),
        dense_left_(pattern.dense_border_rows.size() * pattern.dense_links.size()),
        dense_right_(dense_left_.size()) {}

  // Selects the factors for the following calls. `storage` has get_factor_storage_size() vectors.
  void attach_storage(V* storage, bool is_symmetric) {
    is_symmetric_ = is_symmetric;
    factors_ = {.lu = storage,
                .inverse_pivots =
                    storage + get_factor_storage_size(pattern_, is_symmetric) - pattern_.block_size,
                .border = border_.data()};
  }

  // Value is V, or double if all lanes have the same K.
  template <class Value>
  void factor(const Value* values, const V* diagonal, const double* pivot_thresholds) {
    const auto run_method = [&](auto& method) {
      if (is_symmetric_) {
        method.template factor<1>(factors_, values, diagonal, pivot_thresholds);
      } else {
        method.template factor<2>(factors_, values, diagonal, pivot_thresholds);
      }
    };
    std::visit(run_method, method_);
  }

  // Overwrites the right-hand side `x` with the solution.
  void solve(V* x) const {
    const BlockSchedule& schedule = pattern_.schedule;
    const V *lu = factors_.lu, *inverse_pivots = factors_.inverse_pivots;
    if (is_symmetric_) {
      const double* signs = pattern_.row_signs.data();
      const auto product = [=](int t, int i) { return lu[t] * x[i]; };
      schedule.forward_solve.evaluate(
          product, [=](int j, V sum) { x[j] = (signs[j] * x[j] - sum) * inverse_pivots[j]; });
      schedule.backward_solve.evaluate(product,
                                       [=](int j, V sum) { x[j] -= sum * inverse_pivots[j]; });
    } else {
      schedule.forward_solve.evaluate([=](Index t, int i) { return lu[2 * t] * x[i]; },
                                      [=](int j, V sum) { x[j] -= sum; });
      schedule.backward_solve.evaluate(
          [=](Index t, int i) { return lu[2 * t + 1] * x[i]; },
          [=](int j, V sum) { x[j] = (x[j] - sum) * inverse_pivots[j]; });
    }
  }

  // Returns the number of negative pivots in each lane, without the row signs.
  V count_negative_pivots() const {
    V count{};
    for (int j = 0; j < pattern_.block_size; ++j) {
      const V pivot = factors_.inverse_pivots[j] * (is_symmetric_ ? pattern_.row_signs[j] : 1.0);
      count += pivot < V{} ? broadcast<V>(1) : V{};
    }
    return count;
  }

  // Subtracts weight * C (K + diag(diagonal))^-1 E from the column-major matrix `schur`. The
  // factors of a lane of weight 0 are ignored. In the symmetric case, only the lower triangle of
  // the result is valid.
  void subtract_border_product(const V* values, V weight, V* schur) {
    if (is_symmetric_) {
      subtract_border_rows<1>(values, weight, schur);
    } else {
      subtract_border_rows<2>(values, weight, schur);
    }
  }

 private:
  using EliminationMethod = std::variant<CroutElimination<V>, SupernodalElimination<V>>;
  static constexpr Index kTileSize = BlockPattern::kSchurTileSize;

  template <int kTriangleCount>
  void subtract_border_rows(const V* values, V weight, V* schur) {
    const auto run_method = [&](auto& method) {
      method.template eliminate_border<kTriangleCount>(factors_, values);
      method.template subtract_sparse_rows<kTriangleCount>(factors_, weight, schur);
    };
    std::visit(run_method, method_);
    const BlockPattern& pattern = pattern_;
    const FillPattern& fill = pattern.border_fill;
    const WeightedBorder<V, kTriangleCount> border{pattern, factors_, weight};
    const Index row_count = std::ssize(pattern.dense_border_rows);
    for (Index k = 0; k < row_count; ++k) {
      const int j = pattern.dense_border_rows[k];
      for (Index t = fill.offsets[j]; t < fill.offsets[j + 1]; ++t) {
        const Index target = pattern.dense_link_indices[fill.items[t]] * row_count + k;
        dense_left_[target] = border.left_entry(j, t);
        dense_right_[target] = border.right_entry(t);
      }
    }
    subtract_dense_rows(row_count, schur);
  }

  // Subtracts the product of `dense_left_` and `dense_right_`, one register tile at a time.
  void subtract_dense_rows(Index row_count, V* schur) const {
    const int* links = pattern_.dense_links.data();
    const Index size = std::ssize(pattern_.dense_links), stride = pattern_.link_count;
    for (Index j = 0; j < size; j += kTileSize)
      for (Index i = is_symmetric_ ? j : 0; i < size; i += kTileSize) {
        const V* left = dense_left_.data() + i * row_count;
        const V* right = dense_right_.data() + j * row_count;
        V tile[kTileSize][kTileSize];
        for (Index b = 0; b < kTileSize; ++b)
          for (Index a = 0; a < kTileSize; ++a)
            tile[b][a] = left[a * row_count] * right[b * row_count];
        for (Index k = 1; k < row_count; ++k)
          for (Index b = 0; b < kTileSize; ++b)
            for (Index a = 0; a < kTileSize; ++a)
              tile[b][a] += left[a * row_count + k] * right[b * row_count + k];
        for (Index b = 0; b < kTileSize; ++b)
          for (Index a = 0; a < kTileSize; ++a)
            schur[links[i + a] + links[j + b] * stride] -= tile[b][a];
      }
  }

  const BlockPattern& pattern_;
  EliminationMethod method_;
  BatchedFactors<V> factors_;
  bool is_symmetric_ = false;
  std::vector<V> border_;
  // The dense rows of weight * C U^-1 and of L^-1 E, stored by linking variable.
  std::vector<V> dense_left_, dense_right_;
};

}  // namespace bvi
