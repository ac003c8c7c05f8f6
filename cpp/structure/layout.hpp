// Rearranges a `BlockArrowProblem` as an elimination tree: groups of diagonal blocks that have the
// same pattern, and the linking variables above them.
//
// If the scenarios are many and small, they form a single block group. Otherwise the problem is
// "regrouped": blocks are detected within a scenario, and the scenario's remaining variables become
// additional linking variables, which are called scenario links.
#pragma once

#include <vector>

#include "parallel/parallel_for.hpp"
#include "structure/block_arrow_problem.hpp"
#include "structure/block_detection.hpp"
#include "structure/symbolic_cache.hpp"

namespace bvi {

// Diagonal blocks with a common pattern. Block k of scenario w has the index
// w * blocks_per_scenario + k. The local links of a block are its private links, which differ from
// block to block, followed by the shared links, which are the same for all blocks of the group.
struct BlockGroup {
  BlockEntries entries;
  Index block_count = 0;
  Index blocks_per_scenario = 1;
  int private_link_count = 0;  // For each block.
  std::vector<int> vertices;   // For each block of a scenario, its variables' indices in u_w.
  // For each block, the indices of its private links, with -1 for a link that the block lacks.
  std::vector<int> private_links;
  std::vector<int> shared_links;
  ScenarioTable values, offsets, lower, upper;  // One row for each block.
  std::vector<double> weights;                  // One entry for each block.
  std::vector<char> is_dual, is_indicator, eliminate_first;
};

// The rows of the linking variables. Row i is
//
//     (H y + g + the weighted sum of the blocks' contributions)[i] / weights[i].
//
// The scenario links come first. The last `global_count` variables are the linking variables of the
// original problem, which every process stores.
struct LinkingRows {
  SparsePattern pattern;
  int global_count = 0;
  // The number of leading entries of H that every process stores, as it does `global_g`.
  Index replicated_entry_count = 0;
  std::vector<double> H, g, global_g, lower, upper, weights;
  // The weight of each variable in the mean complementarity, relative to a block variable.
  std::vector<double> barrier_weights;
  // The ratio of each row of the original problem to the corresponding row here.
  std::vector<double> row_multiples;
  std::vector<char> is_dual, is_indicator, eliminate_first;

  int size() const { return pattern.size; }
  int scenario_link_count() const { return size() - global_count; }
};

// Selects the diagonal blocks of a `Layout`.
enum class BlockDetection {
  kScenarios,  // Each scenario is a block.
  kAuto,       // The scenarios if they suit SIMD batches, and otherwise any repeated structure.
  kNone,       // There are no blocks, so every variable is a linking variable.
};

// The block groups and linking rows of a problem, and the maps to and from the problem's indices.
class Layout {
 public:
  // `context` must outlive the layout.
  Layout(const BlockArrowProblem& problem, BlockDetection detection, SymbolicCache& cache,
         ParallelContext& context);

  // Distributes `coefficients` to the groups and links. The groups may refer to its tables.
  void load_coefficients(const Coefficients& coefficients);

  // Returns the index of a scenario link in the problem's row-major array u.
  Index get_source_index(int link) const {
    const Index count = std::ssize(scenario_link_vertices_);
    return link / count * scenario_size + scenario_link_vertices_[link % count];
  }

  // Copy the values of all links from, and to, the problem's row-major u and y.
  void gather_links(const double* u, const double* y, double* link_values) const;
  void scatter_links(const double* link_values, double* u, double* y) const;

  Index scenario_count;
  int scenario_size;  // The number of variables of one scenario.
  // True if there are blocks, and few linking variables other than the shared ones.
  bool is_arrow = true;
  bool is_regrouped = false;
  bool are_values_unchanged = false;  // As in the most recently loaded `Coefficients`.
  std::vector<BlockGroup> groups;
  LinkingRows links;

 private:
  static constexpr int kNoGroup = -1;

  // The destination of a variable or matrix entry: an index into one scenario's part of a group's
  // table or, if `group` is kNoGroup, into its part of the linking rows.
  struct Location {
    int group, index;
  };

  // The arrays that the tables of a group refer to, if the problem is regrouped.
  struct GroupStorage {
    std::vector<double> values, offsets, lower, upper, zeros;
  };

  void build_scenario_group(const BlockArrowProblem& problem);
  void build_detected_groups(const BlockArrowProblem& problem,
                             const std::vector<BlockGroupShape>& shapes);
  void assign_entry_locations(const BlockArrowProblem& problem,
                              const std::vector<BlockGroupShape>& shapes);
  void compute_link_weights(bool is_linear_program);
  int get_link_index(Index scenario, int vertex) const;
  void scatter_mask(const std::vector<char>& mask, std::vector<char> BlockGroup::* group_mask,
                    std::vector<char>& link_mask);
  void scatter_table(const ScenarioTable& table, std::vector<double> GroupStorage::* group_array,
                     ScenarioTable BlockGroup::* group_table, std::vector<double>& link_values,
                     bool apply_weights);
  void scatter_matrix_values(const ScenarioTable& values);

  ParallelContext& context_;
  std::vector<double> scenario_weights_;
  std::vector<int> scenario_link_vertices_;  // The variables of a scenario that are in no block.
  std::vector<Location> vertex_locations_, entry_locations_;
  Index first_skew_index_ = 0;
  Index link_entries_per_scenario_ = 0;
  std::vector<GroupStorage> storage_;
};

}  // namespace bvi
