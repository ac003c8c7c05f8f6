// Collective reductions over the processes of a distributed solve. All processes must make the same
// calls in the same order.
#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "util/simd.hpp"

namespace bvi {

// Replaces `sums` by their elementwise sum, and `maxima` by their elementwise maximum, over all
// processes.
using AllReduceFunction =
    std::function<void(std::vector<double>& sums, std::vector<double>& maxima)>;

// The processes that share a solve. For a single process, `all_reduce` is empty and every
// reduction is the identity.
struct ProcessGroup {
  AllReduceFunction all_reduce;

  bool is_distributed() const { return static_cast<bool>(all_reduce); }

  void sum_in_place(double* values, Index count) const {
    if (!is_distributed() || count == 0) return;
    std::vector<double> sums(values, values + count), maxima;
    all_reduce(sums, maxima);
    std::ranges::copy(sums, values);
  }

  double reduce_sum(double value) const {
    sum_in_place(&value, 1);
    return value;
  }

  double reduce_max(double value) const {
    if (!is_distributed()) return value;
    std::vector<double> sums, maxima{value};
    all_reduce(sums, maxima);
    return maxima[0];
  }

  double reduce_min(double value) const { return -reduce_max(-value); }
};

}  // namespace bvi
