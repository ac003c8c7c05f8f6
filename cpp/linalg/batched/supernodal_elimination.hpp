// Factors a large block by left-looking elimination, applying several columns of a supernode at a
// time. See batched_factors.hpp for the storage and for kTriangleCount.
#pragma once

#include <algorithm>
#include <vector>

#include "linalg/batched/batched_factors.hpp"

namespace bvi {

// The elimination method of BatchedLu for a pattern that has no CroutProgram.
template <class V>
class SupernodalElimination {
 public:
  SupernodalElimination(const BlockPattern& pattern, ParallelContext& context)
      : pattern_(pattern),
        context_(context),
        work_column_(std::max(pattern.block_size, pattern.link_count)),
        work_row_(work_column_.size()) {}

  // Factors K + diag(diagonal) into `factors`.
  template <int kTriangleCount, class Value>
  void factor(BatchedFactors<V> factors, const Value* values, const V* diagonal,
              const double* pivot_thresholds) {
    const BlockPattern& pattern = pattern_;
    factors_ = factors;
    for (int j = 0; j < pattern.block_size; ++j) {
      check_interrupt_at(j);
      if constexpr (kTriangleCount == 2)
        pattern.K_lower_transposed.scatter(j, values, work_column_.data());
      pattern.K_upper.scatter(j, values, work_row_.data());
      V pivot = work_row_[j] + diagonal[j];
      work_row_[j] = V{};
      pivot -= apply_updates<kTriangleCount, /*kIsBorder=*/false>(j);
      factors.inverse_pivots[j] = (kTriangleCount == 1 ? pattern.row_signs[j] : 1.0) /
                                  regularize_pivot(pivot, pivot_thresholds[j]);
      gather_entries<kTriangleCount>(j, pattern.fill, factors.lu);
    }
  }

  // Computes C U^-1 and L^-1 E in `factors.border`.
  template <int kTriangleCount>
  void eliminate_border(BatchedFactors<V> factors, const V* values) {
    const BlockPattern& pattern = pattern_;
    factors_ = factors;
    for (int j = 0; j < pattern.block_size; ++j) {
      if (pattern.border_fill.length(j) == 0) continue;
      check_interrupt_at(j);
      if constexpr (kTriangleCount == 2)
        pattern.C_transposed.scatter(j, values, work_column_.data());
      pattern.E.scatter(j, values, work_row_.data());
      apply_updates<kTriangleCount, /*kIsBorder=*/true>(j);
      gather_entries<kTriangleCount>(j, pattern.border_fill, factors.border);
    }
  }

  // Subtracts the weighted outer products of the sparse border rows from `schur`.
  template <int kTriangleCount>
  void subtract_sparse_rows(BatchedFactors<V> factors, V weight, V* schur) {
    const BlockPattern& pattern = pattern_;
    const WeightedBorder<V, kTriangleCount> border{pattern, factors, weight};
    for (const int j : pattern.sparse_border_rows) {
      const Index begin = pattern.border_fill.offsets[j], length = pattern.border_fill.length(j);
      const int* links = pattern.border_fill.items.data() + begin;
      V* left = work_column_.data();
      for (Index t = 0; t < length; ++t) left[t] = border.left_entry(j, begin + t);
      for (Index s = 0; s < length; ++s) {
        const V right = border.right_entry(begin + s);
        V* out = schur + Index{links[s]} * pattern.link_count;
        for (Index t = kTriangleCount == 1 ? s : 0; t < length; ++t)
          out[links[t]] -= left[t] * right;
      }
      std::fill_n(left, length, V{});
    }
  }

 private:
  // A factorization with fewer flops is too short to need interrupt checks of its own.
  static constexpr double kMinInterruptibleFlops = 1e7;
  // The pivots that are eliminated between interrupt checks.
  static constexpr int kPivotsPerInterruptCheck = 64;

  void check_interrupt_at(int pivot) {
    if ((pivot + 1) % kPivotsPerInterruptCheck == 0 &&
        pattern_.factor_flops > kMinInterruptibleFlops)
      context_.check_interrupt();
  }

  // Moves the column and the row of pivot j from the work vectors to `out`, and zeroes the former.
  template <int kTriangleCount>
  void gather_entries(int j, const FillPattern& fill, V* out) {
    const V scale =
        kTriangleCount == 1 ? broadcast<V>(pattern_.row_signs[j]) : factors_.inverse_pivots[j];
    V *column = work_column_.data(), *row = work_row_.data();
    for (Index t = fill.offsets[j], end = fill.offsets[j + 1]; t < end; ++t) {
      const int i = fill.items[t];
      if constexpr (kTriangleCount == 1) {
        out[t] = row[i] * scale;
      } else {
        out[2 * t] = column[i] * scale;
        out[2 * t + 1] = row[i];
        column[i] = V{};
      }
      row[i] = V{};
    }
  }

  // Subtracts the contributions of all earlier pivots from the work vectors of pivot j. Returns the
  // amount to subtract from the pivot itself.
  template <int kTriangleCount, bool kIsBorder>
  V apply_updates(int j) {
    V pivot_update{};
    const double sign = kTriangleCount == 1 ? pattern_.row_signs[j] : 1.0;
    for (const SupernodeUpdate update : pattern_.supernode_updates[j]) {
      if (kIsBorder && pattern_.border_fill.length(update.first_column) == 0) continue;
      switch (update.column_count) {
        case 1:
          pivot_update += apply_update<kTriangleCount, kIsBorder, 1>(update, sign);
          break;
        case 2:
          pivot_update += apply_update<kTriangleCount, kIsBorder, 2>(update, sign);
          break;
        case 3:
          pivot_update += apply_update<kTriangleCount, kIsBorder, 3>(update, sign);
          break;
        default:
          pivot_update +=
              apply_update<kTriangleCount, kIsBorder, BlockPattern::kMaxUpdateColumnCount>(update,
                                                                                           sign);
      }
    }
    return pivot_update;
  }

  // Applies one update of kColumnCount columns, and returns its contribution to the pivot.
  template <int kTriangleCount, bool kIsBorder, int kColumnCount>
  V apply_update(SupernodeUpdate update, double sign) {
    const FillPattern& fill = kIsBorder ? pattern_.border_fill : pattern_.fill;
    const int length = kIsBorder ? fill.length(update.first_column) : update.tail_length;
    const V* sources[kColumnCount];
    // The entries of L and U that couple each source column to the target.
    V l[kColumnCount], u[kColumnCount], pivot_update{};
    for (int k = 0; k < kColumnCount; ++k) {
      const int pivot = update.first_column + k;
      const V* coupling = factors_.lu + kTriangleCount * (pattern_.fill.offsets[pivot + 1] -
                                                          update.tail_length - 1);
      u[k] = coupling[kTriangleCount - 1];
      l[k] = kTriangleCount == 1 ? sign * u[k] * factors_.inverse_pivots[pivot] : coupling[0];
      pivot_update += l[k] * u[k];
      sources[k] = kIsBorder ? factors_.border + kTriangleCount * fill.offsets[pivot]
                             : coupling + kTriangleCount;
    }
    const int* indices = fill.items.data() + fill.offsets[update.first_column + 1] - length;
    V *column = work_column_.data(), *row = work_row_.data();
    for (Index t = 0; t < length; ++t) {
      const int i = indices[t];
      if constexpr (kTriangleCount == 2) {
        V lower = column[i];
        for (int k = 0; k < kColumnCount; ++k) lower -= sources[k][2 * t] * u[k];
        column[i] = lower;
      }
      V upper = row[i];
      for (int k = 0; k < kColumnCount; ++k)
        upper -= sources[k][kTriangleCount * t + kTriangleCount - 1] * l[k];
      row[i] = upper;
    }
    return pivot_update;
  }

  const BlockPattern& pattern_;
  ParallelContext& context_;
  BatchedFactors<V> factors_;
  std::vector<V> work_column_, work_row_;  // Dense vectors that are zero between pivots.
};

}  // namespace bvi
