#include "structure/layout.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <string>
#include <unordered_map>

#include "linalg/ordering/graph.hpp"
#include "util/hash.hpp"

namespace bvi {
namespace {

// Scenario links have rows that are multiplied by the scenario's weight, so it must not be zero.
constexpr double kMinScenarioWeight = 1e-30;

// The rows of a block are eliminated before the links in them, which violates `eliminate_first`.
// The speed of SIMD batches justifies that loss of accuracy only if the links, which are not
// batched, are at most this fraction of the variables.
constexpr double kMaxLinkFraction = 1.0 / 9;

// Batching pays for larger blocks as the scenarios become more numerous. These two counts separate
// few scenarios, a moderate number, and many.
constexpr Index kModerateScenarioCount = 8;
constexpr Index kLargeScenarioCount = 64;
// The largest scenario that is used as a block without a search, in each of the three ranges.
constexpr int kMaxBlockSizeFewScenarios = 300;
constexpr int kMaxBlockSizeModerateScenarios = 1000;
constexpr int kMaxBlockSizeManyScenarios = 4000;
// The Schur complement on up to this many links is cheap enough to treat as dense.
constexpr int kMaxDenseLinkCount = 300;
// Many scenarios amortize a dense Schur complement of up to this size.
constexpr int kMaxLinkCountManyScenarios = 3000;

// A problem with fewer variables is too small to gain from block detection.
constexpr Index kMinDetectionVariableCount = 600;

// The symbolic analysis uses 32-bit indices of up to twice the link count.
constexpr Index kMaxLinkCount = Index{1} << 30;

// The row of a link that all blocks of a scenario share is divided by the block count to this
// power, if the problem is a linear program. Those take fewer iterations than with the exact mean.
constexpr double kLinearProgramRowExponent = 0.75;

// Block detection matches only vertices that have the same label.
enum VertexLabel : Hash { kPrimalLabel, kMultiplierLabel, kIndicatorLabel };

// Returns true if the scenarios are good enough blocks to skip block detection.
bool should_batch_scenarios(const BlockArrowProblem& problem) {
  const Index count = problem.scenario_count;
  const int max_block_size = count < kModerateScenarioCount ? kMaxBlockSizeFewScenarios
                             : count < kLargeScenarioCount  ? kMaxBlockSizeModerateScenarios
                                                            : kMaxBlockSizeManyScenarios;
  return count > 1 && problem.entries.link_count <= kMaxDenseLinkCount &&
         problem.entries.block_size <= max_block_size;
}

// Returns true if using the scenarios as blocks is better than having no blocks.
bool can_batch_scenarios(const BlockArrowProblem& problem) {
  const Index count = problem.scenario_count;
  const int max_link_count =
      count < kLargeScenarioCount ? kMaxDenseLinkCount : kMaxLinkCountManyScenarios;
  return count >= kModerateScenarioCount && problem.entries.link_count <= max_link_count;
}

// Returns the repeated blocks within one scenario, or none if they would not pay.
std::vector<BlockGroupShape> find_block_shapes(const BlockArrowProblem& problem,
                                               ParallelContext& context) {
  const BlockEntries& entries = problem.entries;
  if (problem.scenario_count * entries.block_size < kMinDetectionVariableCount) return {};
  const int vertex_count = entries.block_size + entries.link_count;
  const auto generate_edges = [&](auto add_edge) {
    for (std::size_t k = 0; k < entries.rows.size(); ++k)
      add_edge(entries.rows[k], entries.cols[k]);
  };
  RepeatedGraph graph{build_graph(vertex_count, generate_edges, context),
                      std::vector<Hash>(vertex_count, kPrimalLabel), entries.block_size,
                      problem.scenario_count};
  for (Index k = entries.first_skew_index; k < std::ssize(entries.cols); ++k)
    graph.labels[entries.cols[k]] = kMultiplierLabel;
  for (std::size_t i = 0; i < problem.is_indicator.size(); ++i)
    if (problem.is_indicator[i]) graph.labels[i] = kIndicatorLabel;

  const double min_coverage = problem.eliminate_first.empty() ? 0 : 1 - kMaxLinkFraction;
  return detect_blocks(graph, min_coverage * entries.block_size, context);
}

// Returns the cache key of find_block_shapes(), which covers everything that it reads.
HashBuilder compute_pattern_hash(const BlockArrowProblem& problem) {
  const BlockEntries& entries = problem.entries;
  return HashBuilder()
      .add(problem.scenario_count)
      .add(entries.block_size)
      .add(entries.link_count)
      .add(entries.first_skew_index)
      .add(entries.rows)
      .add(entries.cols)
      .add(problem.is_indicator)
      .add(problem.eliminate_first.empty());
}

// Calls visit(column, value) for each entry in the row of `scenario`.
template <class Visitor>
void for_each_column(const ScenarioTable& table, Index scenario, Visitor visit) {
  Index column = 0;
  for (const TableSegment& segment : table) {
    const double* row = segment.row(scenario);
    for (Index k = 0; k < segment.column_count; ++k) visit(column++, row[k]);
  }
}

}  // namespace

Layout::Layout(const BlockArrowProblem& problem, BlockDetection detection, SymbolicCache& cache,
               ParallelContext& context)
    : scenario_count(problem.scenario_count),
      scenario_size(problem.entries.block_size),
      context_(context),
      scenario_weights_(problem.weights) {
  links.pattern = problem.link_pattern;
  links.global_count = problem.entries.link_count;
  links.replicated_entry_count = std::ssize(links.pattern.rows);

  const bool should_detect = detection == BlockDetection::kAuto && !should_batch_scenarios(problem);
  std::vector<BlockGroupShape> shapes;
  if (should_detect)
    shapes = cache.block_groups.get_or_compute(scenario_size, compute_pattern_hash(problem),
                                               [&] { return find_block_shapes(problem, context); });
  is_regrouped = detection == BlockDetection::kNone ||
                 (should_detect && !(shapes.empty() && can_batch_scenarios(problem)));
  if (is_regrouped) {
    build_detected_groups(problem, shapes);
  } else {
    build_scenario_group(problem);
  }

  links.lower.resize(links.scenario_link_count());
  links.upper.resize(links.scenario_link_count());
  links.lower.insert(links.lower.end(), problem.link_lower.begin(), problem.link_lower.end());
  links.upper.insert(links.upper.end(), problem.link_upper.begin(), problem.link_upper.end());
  if (is_regrouped) {
    scatter_table(problem.lower, &GroupStorage::lower, &BlockGroup::lower, links.lower,
                  /*apply_weights=*/false);
    scatter_table(problem.upper, &GroupStorage::upper, &BlockGroup::upper, links.upper,
                  /*apply_weights=*/false);
  }
  compute_link_weights(/*is_linear_program=*/!problem.is_dual.empty());
  is_arrow = !groups.empty() && (!is_regrouped || links.size() < kMaxDenseLinkCount);
  scatter_mask(problem.is_dual, &BlockGroup::is_dual, links.is_dual);
  scatter_mask(problem.is_indicator, &BlockGroup::is_indicator, links.is_indicator);
  scatter_mask(problem.eliminate_first, &BlockGroup::eliminate_first, links.eliminate_first);
}

void Layout::scatter_mask(const std::vector<char>& mask, std::vector<char> BlockGroup::* group_mask,
                          std::vector<char>& link_mask) {
  if (mask.empty()) return;
  for (BlockGroup& group : groups)
    for (int k = 0; k < group.entries.block_size; ++k)
      (group.*group_mask).push_back(mask[group.vertices[k]]);
  const int first_global = links.scenario_link_count();
  for (int i = 0; i < links.size(); ++i)
    link_mask.push_back(mask[i < first_global ? get_source_index(i) % scenario_size
                                              : scenario_size + i - first_global]);
}

// Creates a single group, in which each scenario is a block.
void Layout::build_scenario_group(const BlockArrowProblem& problem) {
  BlockGroup& group = groups.emplace_back();
  group.entries = problem.entries;
  group.block_count = scenario_count;
  group.vertices.resize(scenario_size);
  group.shared_links.resize(links.global_count);
  std::iota(group.vertices.begin(), group.vertices.end(), 0);
  std::iota(group.shared_links.begin(), group.shared_links.end(), 0);
  group.lower = problem.lower;
  group.upper = problem.upper;
  group.weights = scenario_weights_;
}

// Returns the index among the links of `vertex`, a variable of `scenario` that is in no block.
int Layout::get_link_index(Index scenario, int vertex) const {
  if (vertex >= scenario_size) return links.scenario_link_count() + vertex - scenario_size;
  return static_cast<int>(scenario * std::ssize(scenario_link_vertices_) +
                          vertex_locations_[vertex].index);
}

// Creates a group for each of `shapes`, and makes all other variables links.
void Layout::build_detected_groups(const BlockArrowProblem& problem,
                                   const std::vector<BlockGroupShape>& shapes) {
  for (double& weight : scenario_weights_) weight = std::max(weight, kMinScenarioWeight);
  vertex_locations_.assign(scenario_size, {kNoGroup, 0});
  for (int g = 0; g < std::ssize(shapes); ++g)
    for (int k = 0; k < std::ssize(shapes[g].vertices); ++k)
      vertex_locations_[shapes[g].vertices[k]] = {g, k};
  for (int i = 0; i < scenario_size; ++i) {
    if (vertex_locations_[i].group != kNoGroup) continue;
    vertex_locations_[i].index = static_cast<int>(scenario_link_vertices_.size());
    scenario_link_vertices_.push_back(i);
  }

  const Index link_count =
      scenario_count * std::ssize(scenario_link_vertices_) + links.global_count;
  if (link_count >= kMaxLinkCount)
    throw std::length_error("the number of linking variables must be less than 2^30, got " +
                            std::to_string(link_count));
  links.pattern.size = static_cast<int>(link_count);
  for (auto* indices : {&links.pattern.rows, &links.pattern.cols})
    for (int& i : *indices) i += links.scenario_link_count();

  storage_.resize(shapes.size());
  for (const BlockGroupShape& shape : shapes) {
    BlockGroup& group = groups.emplace_back();
    group.entries.block_size = shape.block_size;
    group.entries.link_count =
        shape.private_link_count + static_cast<int>(shape.shared_links.size());
    group.blocks_per_scenario = shape.block_count();
    group.block_count = scenario_count * group.blocks_per_scenario;
    group.private_link_count = shape.private_link_count;
    group.vertices = shape.vertices;
    for (const int vertex : shape.shared_links)
      group.shared_links.push_back(get_link_index(0, vertex));
    for (Index w = 0; w < scenario_count; ++w) {
      group.weights.insert(group.weights.end(), group.blocks_per_scenario, scenario_weights_[w]);
      for (const int vertex : shape.private_links)
        group.private_links.push_back(vertex < 0 ? -1 : get_link_index(w, vertex));
    }
  }
  assign_entry_locations(problem, shapes);
}

// Sets the pattern of each group to the union of its blocks' patterns, appends the entries between
// two links to the link pattern, and records the destination of each entry of the problem.
void Layout::assign_entry_locations(const BlockArrowProblem& problem,
                                    const std::vector<BlockGroupShape>& shapes) {
  const BlockEntries& entries = problem.entries;
  first_skew_index_ = entries.first_skew_index;
  const Index entry_count = std::ssize(entries.rows);
  std::vector<Index> link_entry_indices;
  std::vector<std::unordered_map<std::uint64_t, int>> index_by_key(shapes.size());
  std::vector<int> entry_blocks(entry_count);
  entry_locations_.resize(entry_count);
  const auto locate_vertex = [&](int vertex) {
    return vertex < scenario_size ? vertex_locations_[vertex] : Location{kNoGroup, 0};
  };

  for (Index k = 0; k < entry_count; ++k) {
    context_.check_interrupt_periodically(k);
    const bool is_skew = k >= first_skew_index_;
    const int row = entries.rows[k], col = entries.cols[k];
    const Location row_location = locate_vertex(row), col_location = locate_vertex(col);
    const auto [g, index] = row_location.group != kNoGroup ? row_location : col_location;
    if (g == kNoGroup) {
      entry_locations_[k] = {kNoGroup, static_cast<int>(link_entries_per_scenario_)};
      link_entries_per_scenario_ += 1 + is_skew;
      link_entry_indices.push_back(k);
      continue;
    }
    const BlockGroupShape& shape = shapes[g];
    const int block = entry_blocks[k] = index / shape.block_size;
    // Local indices run over the block's variables, its private links, and the shared links.
    const auto get_local_index = [&](int vertex, Location location) {
      if (location.group != kNoGroup) return location.index - block * shape.block_size;
      const int private_count = shape.private_link_count;
      const int* private_links = shape.private_links.data() + Index{block} * private_count;
      const auto private_index =
          std::find(private_links, private_links + private_count, vertex) - private_links;
      if (private_index < private_count) return shape.block_size + static_cast<int>(private_index);
      const auto shared_index =
          std::ranges::lower_bound(shape.shared_links, vertex) - shape.shared_links.begin();
      return shape.block_size + private_count + static_cast<int>(shared_index);
    };
    const int i = get_local_index(row, row_location), j = get_local_index(col, col_location);
    BlockEntries& group_entries = groups[g].entries;
    const std::uint64_t local_size = group_entries.block_size + group_entries.link_count;
    const std::uint64_t key = (std::uint64_t{2} * i + is_skew) * local_size + j;
    const auto [item, is_new] =
        index_by_key[g].try_emplace(key, static_cast<int>(group_entries.rows.size()));
    if (is_new) {
      group_entries.rows.push_back(i);
      group_entries.cols.push_back(j);
      group_entries.first_skew_index += !is_skew;
    }
    entry_locations_[k] = {g, item->second};
  }

  for (Index k = 0; k < entry_count; ++k)
    if (auto& [g, index] = entry_locations_[k]; g != kNoGroup)
      index += entry_blocks[k] * static_cast<int>(groups[g].entries.rows.size());
  for (auto* indices : {&links.pattern.rows, &links.pattern.cols})
    indices->reserve(indices->size() + scenario_count * link_entries_per_scenario_);
  const auto append_link_entry = [&](int row, int col) {
    links.pattern.rows.push_back(row);
    links.pattern.cols.push_back(col);
  };
  for (Index w = 0; w < scenario_count; ++w)
    for (const Index k : link_entry_indices) {
      const int i = get_link_index(w, entries.rows[k]), j = get_link_index(w, entries.cols[k]);
      append_link_entry(i, j);
      if (k >= first_skew_index_) append_link_entry(j, i);
    }
}

void Layout::compute_link_weights(bool is_linear_program) {
  const int first_global = links.scenario_link_count();
  for (int i = 0; i < first_global; ++i)
    links.weights.push_back(scenario_weights_[get_source_index(i) / scenario_size]);
  links.weights.resize(links.size(), 1.0);
  links.barrier_weights.assign(first_global, 1.0);
  links.barrier_weights.resize(links.size(), static_cast<double>(scenario_count));

  // The row of a shared scenario link sums over its blocks, as a first-stage row sums over the
  // scenarios. Dividing it by the block count gives it a comparable scale and barrier weight.
  const double exponent = is_linear_program ? kLinearProgramRowExponent : 1.0;
  links.row_multiples.assign(links.size(), 1.0);
  for (const BlockGroup& group : groups)
    for (const int i : group.shared_links)
      if (i < first_global)
        links.row_multiples[i] =
            std::max(links.row_multiples[i], std::pow(group.blocks_per_scenario, exponent));
  for (int i = 0; i < links.size(); ++i) {
    links.weights[i] *= links.row_multiples[i];
    links.barrier_weights[i] *= links.row_multiples[i];
  }
}

// Distributes `table`, which has one column for each variable. The columns of block variables go to
// each group's `group_array`, which its `group_table` then views. The other columns are added to
// `link_values`, multiplied by the scenario weights if `apply_weights`.
void Layout::scatter_table(const ScenarioTable& table,
                           std::vector<double> GroupStorage::* group_array,
                           ScenarioTable BlockGroup::* group_table,
                           std::vector<double>& link_values, bool apply_weights) {
  for (std::size_t g = 0; g < groups.size(); ++g) {
    std::vector<double>& array = storage_[g].*group_array;
    array.resize(groups[g].block_count * groups[g].entries.block_size);
    groups[g].*group_table = {{array.data(), groups[g].entries.block_size, /*is_shared=*/false}};
  }
  for (Index w = 0; w < scenario_count; ++w)
    for_each_column(table, w, [&](Index i, double value) {
      if (i < scenario_size && vertex_locations_[i].group != kNoGroup) {
        const auto [g, index] = vertex_locations_[i];
        (storage_[g].*group_array)[w * std::ssize(groups[g].vertices) + index] = value;
      } else {
        link_values[get_link_index(w, static_cast<int>(i))] +=
            apply_weights ? scenario_weights_[w] * value : value;
      }
    });
}

void Layout::scatter_matrix_values(const ScenarioTable& values) {
  std::vector<Index> scenario_strides;
  for (std::size_t g = 0; g < groups.size(); ++g) {
    const Index entry_count = std::ssize(groups[g].entries.rows);
    scenario_strides.push_back(entry_count * groups[g].blocks_per_scenario);
    storage_[g].values.assign(entry_count * groups[g].block_count, 0.0);
    groups[g].values = {{storage_[g].values.data(), entry_count, /*is_shared=*/false}};
  }
  for (Index w = 0; w < scenario_count; ++w) {
    double* H = links.H.data() + links.replicated_entry_count + w * link_entries_per_scenario_;
    for_each_column(values, w, [&](Index k, double value) {
      context_.check_interrupt_periodically(k + 1);
      const auto [g, index] = entry_locations_[k];
      if (g != kNoGroup) {
        storage_[g].values[w * scenario_strides[g] + index] += value;
      } else {
        H[index] = scenario_weights_[w] * value;
        if (k >= first_skew_index_) H[index + 1] = -H[index];
      }
    });
  }
}

void Layout::load_coefficients(const Coefficients& coefficients) {
  are_values_unchanged = coefficients.are_values_unchanged;
  links.H.resize(links.pattern.rows.size());
  std::ranges::copy(coefficients.H, links.H.begin());
  links.global_g = coefficients.g;
  links.g.assign(links.size(), 0.0);
  if (!is_regrouped) {
    groups[0].values = coefficients.values;
    groups[0].offsets = coefficients.offsets;
    return;
  }
  if (!are_values_unchanged) scatter_matrix_values(coefficients.values);
  scatter_table(coefficients.offsets, &GroupStorage::offsets, &BlockGroup::offsets, links.g,
                /*apply_weights=*/true);
  // The offsets of the linking rows are now in `links.g`, so each block's r is zero.
  for (std::size_t g = 0; g < groups.size(); ++g) {
    const int link_count = groups[g].entries.link_count;
    storage_[g].zeros.resize(link_count, 0.0);
    groups[g].offsets.push_back({storage_[g].zeros.data(), link_count, /*is_shared=*/true});
  }
}

void Layout::gather_links(const double* u, const double* y, double* link_values) const {
  for (int i = 0; i < links.scenario_link_count(); ++i) link_values[i] = u[get_source_index(i)];
  std::copy_n(y, links.global_count, link_values + links.scenario_link_count());
}

void Layout::scatter_links(const double* link_values, double* u, double* y) const {
  for (int i = 0; i < links.scenario_link_count(); ++i) u[get_source_index(i)] = link_values[i];
  std::copy_n(link_values + links.scenario_link_count(), links.global_count, y);
}

}  // namespace bvi
