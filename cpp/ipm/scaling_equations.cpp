#include "ipm/scaling_equations.hpp"

#include <utility>

#include "util/disjoint_sets.hpp"
#include "util/hash.hpp"

namespace bvi {
namespace {

// The weight of a bound relative to an offset. Bounds are often far from the solution, so they
// should determine only those scales that no other data determine.
constexpr double kBoundWeight = 1e-3;

// These limit the cost of scaling: the number of blocks that are sampled from a group, and the
// approximate number of links that are sampled from those that share an unknown.
constexpr Index kMaxSampledBlockCount = 512;
constexpr Index kSampledLinkCount = 64;

// Returns the mean of transform(value) in each column, over evenly spaced rows of `table`.
template <class Transform>
std::vector<double> compute_sampled_means(const ScenarioTable& table, Index row_count,
                                          Transform transform) {
  const Index sample_count = std::min(row_count, kMaxSampledBlockCount);
  std::vector<double> means;
  for (const TableSegment& segment : table) {
    const std::size_t first_column = means.size();
    means.resize(first_column + segment.column_count, 0.0);
    const Index count = segment.is_shared ? std::min<Index>(sample_count, 1) : sample_count;
    for (Index sample = 0; sample < count; ++sample) {
      const double* row = segment.row(sample * row_count / sample_count);
      for (Index k = 0; k < segment.column_count; ++k)
        means[first_column + k] += transform(row[k]) / count;
    }
  }
  return means;
}

std::vector<double> compute_mean_values(const ScenarioTable& table, Index row_count) {
  return compute_sampled_means(table, row_count, [](double value) { return value; });
}

// Infinite values count as zero.
std::vector<double> compute_mean_magnitudes(const ScenarioTable& table, Index row_count) {
  return compute_sampled_means(
      table, row_count, [](double value) { return std::isfinite(value) ? std::abs(value) : 0.0; });
}

// Collects the equations of the block groups, and then those of the links.
class ScalingSystemBuilder {
 public:
  ScalingSystemBuilder(const Layout& layout, const ScalingUnknowns& unknowns,
                       ParallelContext& context)
      : layout_(layout),
        unknowns_(unknowns),
        context_(context),
        system_{{},
                std::vector<bool>(unknowns.objective_index),
                std::vector<bool>(unknowns.objective_index)},
        block_offset_magnitudes_(layout.links.size()) {}

  ScalingSystem build_system() && {
    for (std::size_t g = 0; g < layout_.groups.size(); ++g) add_group_equations(g);
    add_link_equations();
    return std::move(system_);
  }

 private:
  // Skips a datum that is zero or infinite, or whose link no block has.
  void add_equation(int i, int j, double sign, double magnitude, double weight) {
    context_.check_interrupt_periodically(std::ssize(system_.equations) + 1);
    if (i >= 0 && j >= 0 && magnitude > 0 && magnitude < kInfinity)
      system_.equations.push_back({i, j, sign, std::log(magnitude), weight, weight});
  }

  void add_variable_equations(int unknown, double offset_magnitude, double lower, double upper,
                              double weight) {
    add_equation(unknown, unknowns_.objective_index, 1, offset_magnitude, weight);
    for (const double bound : {lower, upper})
      add_equation(unknown, unknowns_.objective_index, -1, 1 / std::abs(bound),
                   kBoundWeight * weight);
  }

  // A group contributes one set of equations, with the mean data of its blocks.
  void add_group_equations(std::size_t g) {
    const BlockGroup& group = layout_.groups[g];
    const int n = group.entries.block_size;
    const auto get_unknown = [&](int i) {
      if (i < n) return unknowns_.group_offsets[g] + i;
      const int link = unknowns_.representative_links[g][i - n];
      return link < 0 ? -1 : unknowns_.link_unknowns[link];
    };
    const auto value_magnitudes = compute_mean_magnitudes(group.values, group.block_count);
    for (std::size_t k = 0; k < value_magnitudes.size(); ++k)
      add_equation(get_unknown(group.entries.rows[k]), get_unknown(group.entries.cols[k]), 1,
                   value_magnitudes[k], 1);

    const auto offset_magnitudes = compute_mean_magnitudes(group.offsets, group.block_count);
    const auto lower_magnitudes = compute_mean_magnitudes(group.lower, group.block_count);
    const auto upper_magnitudes = compute_mean_magnitudes(group.upper, group.block_count);
    const auto mean_offsets = compute_mean_values(group.offsets, group.block_count);
    const auto mean_lower = compute_mean_values(group.lower, group.block_count);
    const auto mean_upper = compute_mean_values(group.upper, group.block_count);
    for (int i = 0; i < n; ++i) {
      const int unknown = get_unknown(i);
      add_variable_equations(unknown, offset_magnitudes[i], lower_magnitudes[i],
                             upper_magnitudes[i], 1);
      system_.is_pushed_to_bound[unknown] =
          std::isfinite(mean_offsets[i] > 0 ? mean_lower[i] : mean_upper[i]);
      system_.has_cost[unknown] = !group.is_dual.empty() && !group.is_dual[i];
    }
    for (std::size_t k = 0; k < group.shared_links.size(); ++k)
      block_offset_magnitudes_[group.shared_links[k]] +=
          offset_magnitudes[n + group.private_link_count + k];
  }

  // A shared link has the weight of a whole group. Any other link has the weight of one block of
  // the largest group, so that such links count in proportion to their number.
  void add_link_equations() {
    const LinkingRows& links = layout_.links;
    double max_block_count = 1;
    std::vector<char> is_shared(links.size());
    for (const BlockGroup& group : layout_.groups) {
      max_block_count = std::max(max_block_count, static_cast<double>(group.block_count));
      for (const int i : group.shared_links) is_shared[i] = true;
    }
    // Returns 0 for a datum outside the sample, which is chosen by hashing `sample_key`.
    const auto compute_weight = [&](int i, Index sample_key) {
      const double link_count = unknowns_.link_counts[unknowns_.link_unknowns[i]];
      const Index stride = 1 + static_cast<Index>(link_count) / kSampledLinkCount;
      if (stride > 1 && hash_mix(sample_key) % stride != 0) return 0.0;
      return static_cast<double>(stride) /
             (is_shared[i] ? link_count : std::max(link_count, max_block_count));
    };

    system_.equations.reserve(system_.equations.size() + links.H.size() / 2 + links.size());
    for (Index k = 0; k < std::ssize(links.H); ++k) {
      const int i = links.pattern.rows[k], j = links.pattern.cols[k];
      const double magnitude = std::abs(links.H[k]) / links.weights[i];
      // An off-diagonal entry and its transpose are both listed, so each has half the weight.
      double weight = compute_weight(i, k) / (i == j ? 1 : 2);
      // The two entries of a skew-symmetric term are adjacent, and usually give the same equation.
      if (const Index next = k + 1;
          i != j && next < std::ssize(links.H) && links.pattern.rows[next] == j &&
          links.pattern.cols[next] == i && std::abs(links.H[next]) / links.weights[j] == magnitude)
        weight += compute_weight(j, ++k) / 2;
      if (weight > 0)
        add_equation(unknowns_.link_unknowns[i], unknowns_.link_unknowns[j], 1, magnitude, weight);
    }

    std::vector<double> offsets = links.g;
    for (int k = 0; k < links.global_count; ++k)
      offsets[links.scenario_link_count() + k] += links.global_g[k];
    for (int i = 0; i < links.size(); ++i) {
      const int unknown = unknowns_.link_unknowns[i];
      const double magnitude =
          block_offset_magnitudes_[i] + std::abs(offsets[i]) / links.weights[i];
      if (const double weight = compute_weight(i, i); weight > 0)
        add_variable_equations(unknown, magnitude, links.lower[i], links.upper[i], weight);
      system_.is_pushed_to_bound[unknown] =
          std::isfinite(offsets[i] > 0 ? links.lower[i] : links.upper[i]);
      system_.has_cost[unknown] = !links.is_dual.empty() && !links.is_dual[i];
    }
  }

  const Layout& layout_;
  const ScalingUnknowns& unknowns_;
  ParallelContext& context_;
  ScalingSystem system_;
  std::vector<double> block_offset_magnitudes_;  // The blocks' mean |r| in each linking row.
};

}  // namespace

ScalingUnknowns::ScalingUnknowns(const Layout& layout) {
  int unknown_count = 0;
  DisjointSets equivalent_links(layout.links.size());
  for (const BlockGroup& group : layout.groups) {
    group_offsets.push_back(unknown_count);
    unknown_count += group.entries.block_size;
    std::vector<int>& representatives =
        representative_links.emplace_back(group.private_link_count, -1);
    for (std::size_t k = 0; k < group.private_links.size(); ++k) {
      const int link = group.private_links[k];
      if (link < 0) continue;
      int& representative = representatives[k % group.private_link_count];
      if (representative < 0) representative = link;
      equivalent_links.merge(link, representative);
    }
    representatives.insert(representatives.end(), group.shared_links.begin(),
                           group.shared_links.end());
  }
  for (int i = 0; i < layout.links.size(); ++i) {
    const int root = equivalent_links.find_root(i);
    link_unknowns.push_back(root == i ? unknown_count++ : link_unknowns[root]);
  }
  objective_index = unknown_count;
  link_counts.assign(unknown_count, 0.0);
  for (const int unknown : link_unknowns) ++link_counts[unknown];
}

ScalingSystem build_scaling_system(const Layout& layout, const ScalingUnknowns& unknowns,
                                   ParallelContext& context) {
  return ScalingSystemBuilder(layout, unknowns, context).build_system();
}

}  // namespace bvi
