// The product with the matrix K of a block, which is most of the work of a projection method.
//
// A dense matrix has runs of entries that are adjacent both in a row and in the values. These need
// no indices, and fill SIMD vectors even if there is only one scenario.
#pragma once

#include <vector>

#include "linalg/batched/block_pattern.hpp"

namespace bvi {

class BlockProduct {
 public:
  explicit BlockProduct(const BlockEntries& entries) : size_(entries.block_size) {
    const std::vector<int>&rows = entries.rows, &cols = entries.cols;
    const int entry_count = static_cast<int>(rows.size());
    std::vector<int> other_entries;
    for (int begin = 0, end; begin < entry_count; begin = end) {
      end = begin + 1;
      if (rows[begin] >= size_ || cols[begin] >= size_) continue;
      while (end < entry_count && end != entries.first_skew_index && rows[end] == rows[begin] &&
             cols[end] == cols[end - 1] + 1 && cols[end] < size_)
        ++end;
      if (end - begin >= kMinRunLength) {
        runs_.push_back({rows[begin], cols[begin], begin, end - begin,
                         /*is_skew=*/begin >= entries.first_skew_index});
      } else {
        for (int k = begin; k < end; ++k) other_entries.push_back(k);
      }
    }
    // The lists are the positive and the negative terms of each row, as in SignedRows.
    auto lists = CompressedLists<SignedRows::Term>::from_generator(2 * size_, [&](auto add) {
      for (const int k : other_entries) {
        add(2 * rows[k], SignedRows::Term{cols[k], k});
        if (k >= entries.first_skew_index) add(2 * cols[k] + 1, SignedRows::Term{rows[k], k});
      }
    });
    other_rows_ = {std::move(lists.offsets), std::move(lists.items)};
  }

  // Writes K u + `offsets` to `out`.
  template <class V>
  void multiply(const V* values, const V* u, const V* offsets, V* out) const {
    for (int i = 0; i < size_; ++i) out[i] = other_rows_.dot(i, values, u, offsets[i]);
    for (const Run& run : runs_) {
      const V* row_values = values + run.first_value;
      out[run.row] += compute_dot(row_values, u + run.first_column, run.length);
      if (!run.is_skew) continue;
      const V factor = u[run.row];
      for (int k = 0; k < run.length; ++k) out[run.first_column + k] -= factor * row_values[k];
    }
  }

 private:
  // A shorter run gains less from SIMD instructions than it loses in its loop.
  static constexpr int kMinRunLength = 24;

  struct Run {
    int row, first_column, first_value, length;
    bool is_skew;
  };

  template <class V>
  static V compute_dot(const V* a, const V* b, int length) {
    // Four independent vectors of sums hide the latency of an addition.
    constexpr int kSumCount = 4, kStride = kLaneCount<SimdDouble> / kLaneCount<V>;
    const auto load = [](const V* source) {
      return load_lanes<SimdDouble>(reinterpret_cast<const double*>(source));
    };
    SimdDouble sums[kSumCount] = {};
    int k = 0;
    for (; k + kSumCount * kStride <= length; k += kSumCount * kStride)
      for (int t = 0; t < kSumCount; ++t)
        sums[t] += load(a + k + t * kStride) * load(b + k + t * kStride);
    const SimdDouble total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    V sum{};
    for (; k < length; ++k) sum += a[k] * b[k];
    if constexpr (kStride == 1) {
      return sum + total;
    } else {
      return sum + horizontal_sum(total);
    }
  }

  int size_;
  std::vector<Run> runs_;
  // In row order. A DotProductList would read the values of a large block out of order.
  SignedRows other_rows_;
};

}  // namespace bvi
