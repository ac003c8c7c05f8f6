// The storage of the factors of K + diag(diagonal), with one block in each SIMD lane.
//
// The kernels are templates on kTriangleCount, the number of stored triangles:
//   2  Each entry of L is stored directly before its transposed entry in U.
//   1  The row signs S make the matrix symmetric, and only the U of S (K + diag(diagonal)) is
//      stored. This is an L D L' factorization.
// The border, C U^-1 and L^-1 E, is stored in the same way.
#pragma once

#include "linalg/batched/block_pattern.hpp"

namespace bvi {

// Returns the number of SIMD vectors in the factors of one batch: the off-diagonal entries,
// followed by the inverse pivots.
inline Index get_factor_storage_size(const BlockPattern& pattern, bool is_symmetric) {
  return (is_symmetric ? 1 : 2) * std::ssize(pattern.fill.items) + pattern.block_size;
}

// A non-owning view of the factors of one batch.
template <class V>
struct BatchedFactors {
  V* lu = nullptr;
  V* inverse_pivots = nullptr;
  V* border = nullptr;
};

// The two operands of the Schur complement update (weight * C U^-1) (L^-1 E). A lane of weight 0
// yields zeros, even if its factors are not finite.
template <class V, int kTriangleCount>
struct WeightedBorder {
  const BlockPattern& pattern;
  BatchedFactors<V> factors;
  V weight;

  // Border entry `t`, which belongs to `pivot`, of weight * C U^-1.
  V left_entry(int pivot, Index t) const {
    V entry = factors.border[kTriangleCount * t] * weight;
    if constexpr (kTriangleCount == 1)
      entry *= factors.inverse_pivots[pivot] *
               pattern.row_signs[pattern.block_size + pattern.border_fill.items[t]];
    return weight != V{} ? entry : V{};
  }

  // Border entry `t` of L^-1 E.
  V right_entry(Index t) const {
    return weight != V{} ? factors.border[kTriangleCount * t + kTriangleCount - 1] : V{};
  }
};

// Replaces a pivot of smaller magnitude than `threshold`, which is round-off error, by `threshold`.
template <class V>
V regularize_pivot(V pivot, double threshold) {
  return simd_abs(pivot) < broadcast<V>(threshold) ? broadcast<V>(threshold) : pivot;
}

}  // namespace bvi
