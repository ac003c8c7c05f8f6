// A radix selection. Each pass sums the probabilities in a histogram over the bit patterns of the
// candidates, and keeps those in the quantile's bin. So an outlier costs at most a few passes.
#include "risk/quantile.hpp"

#include <bit>

namespace bvi {
namespace {

// A pass determines this many bits. Its histogram is cheap to clear and to send.
constexpr int kBitsPerPass = 8;
constexpr std::uint64_t kBinCount = 1 << kBitsPerPass;

// Returns an integer that increases with `cost`, and is the same for 0 and -0.
std::uint64_t to_sort_key(double cost) {
  const auto bits = std::bit_cast<std::int64_t>(cost + 0.0);
  return bits ^ ((bits >> 63) | std::numeric_limits<std::int64_t>::min());
}

}  // namespace

double select_quantile(const CostDistribution& distribution, double max_tail_probability,
                       double min_cost, double max_cost, const ProcessGroup& process_group) {
  CostDistribution candidates = distribution;
  std::vector<double> kept_costs, kept_probabilities;
  double probability_above = 0;  // That of the costs above all candidates.
  while (min_cost < max_cost) {
    const std::uint64_t min_key = to_sort_key(min_cost);
    const int bit_count = static_cast<int>(std::bit_width(to_sort_key(max_cost) - min_key));
    const int shift = std::max(bit_count - kBitsPerPass, 0);
    // The mask matters only for a cost of probability 0, which may be out of range.
    const auto get_bin = [&](Index k) {
      return ((to_sort_key(candidates.costs[k]) - min_key) >> shift) & (kBinCount - 1);
    };
    double histogram[kBinCount] = {};
    for (Index k = 0; k < candidates.scenario_count; ++k)
      histogram[get_bin(k)] += candidates.probabilities[k];
    process_group.sum_in_place(histogram, kBinCount);

    // The quantile is in the highest bin that does not fit into the tail, or else in the lowest.
    std::uint64_t bin = 0;
    double cumulative_probability = probability_above;
    for (std::uint64_t k = kBinCount; k-- > 0 && cumulative_probability <= max_tail_probability;) {
      if (histogram[k] == 0) continue;
      bin = k;
      probability_above = cumulative_probability;
      cumulative_probability += histogram[k];
    }

    std::vector<double> costs, probabilities, no_sums, maxima{-kInfinity, -kInfinity};
    for (Index k = 0; k < candidates.scenario_count; ++k) {
      if (get_bin(k) != bin || candidates.probabilities[k] == 0) continue;
      costs.push_back(candidates.costs[k]);
      probabilities.push_back(candidates.probabilities[k]);
      maxima[0] = std::max(maxima[0], -costs.back());
      maxima[1] = std::max(maxima[1], costs.back());
    }
    if (process_group.is_distributed()) process_group.all_reduce(no_sums, maxima);
    min_cost = -maxima[0];
    max_cost = maxima[1];
    kept_costs = std::move(costs);
    kept_probabilities = std::move(probabilities);
    candidates = {kept_costs.data(), kept_probabilities.data(), std::ssize(kept_costs)};
  }
  return min_cost;
}

}  // namespace bvi
