#include "ipm/kernel_analysis.hpp"

#include "ipm/block_group_state.hpp"

namespace bvi {
namespace {

// The estimate allows a thread's workspace this many arrays for the border of the factors, and this
// many vectors of the block size.
constexpr double kWorkspaceBorderCount = 4;
constexpr double kWorkspaceVectorCount = 24;
// It allows a group this many dense matrices on its links, for partial Schur complements.
constexpr double kSchurCopyCount = 6;

double count_varying_columns(const ScenarioTable& table) {
  double count = 0;
  for (const TableSegment& segment : table)
    if (!segment.is_shared) count += static_cast<double>(segment.column_count);
  return count;
}

double estimate_group_bytes(const BlockGroup& group, const BlockPattern& pattern,
                            int thread_count) {
  const double n = pattern.block_size, m = pattern.link_count;
  const double lu_size = static_cast<double>(get_factor_storage_size(pattern, false));
  const std::vector<double> unit_scale(pattern.block_size, 1.0);
  const int bound_count = build_barrier_data(group.lower, group.upper, group.block_count, {},
                                             pattern.inverse_permutation, unit_scale.data(), 1)
                              .bound_count();

  // Each bound has a dual and its step. Each private link has a row and a column of the Schur
  // complement, and two sums.
  double values_per_block = int{BlockGroupState::kArrayCount} * n + 2.0 * bound_count +
                            2 * (m + 1) * group.private_link_count;
  for (const ScenarioTable* table : {&group.values, &group.offsets, &group.lower, &group.upper})
    values_per_block += count_varying_columns(*table);
  if (should_store_factors(pattern, /*is_symmetric=*/false, group.block_count)) {
    values_per_block += lu_size;
  } else if (should_store_factors(pattern, /*is_symmetric=*/true, group.block_count)) {
    values_per_block += lu_size / 2;
  }
  const double values_per_workspace_lane =
      lu_size + static_cast<double>(group.entries.rows.size()) + m * m +
      kWorkspaceBorderCount * static_cast<double>(pattern.border_fill.items.size()) +
      kWorkspaceVectorCount * n;

  constexpr Index kLanes = kLaneCount<SimdDouble>;
  const auto block_count = static_cast<double>(std::max(group.block_count, kLanes));
  const auto workspace_lane_count = static_cast<double>(
      std::min<Index>(count_batches<SimdDouble>(group.block_count), thread_count) * kLanes);
  return sizeof(double) *
         (block_count * values_per_block + workspace_lane_count * values_per_workspace_lane +
          kSchurCopyCount * m * m);
}

}  // namespace

KernelAnalysis::KernelAnalysis(const Layout& problem_layout, const ProcessGroup& process_group,
                               SymbolicCache& cache, ParallelContext& context)
    : layout(problem_layout), schur_system(layout, process_group, cache, context) {
  for (const BlockGroup& group : layout.groups)
    block_patterns.emplace_back(group.entries, /*will_factor=*/true, context,
                                group.eliminate_first);
}

double KernelAnalysis::estimate_bytes(int thread_count) const {
  double bytes = schur_system.estimate_bytes();
  for (std::size_t g = 0; g < block_patterns.size(); ++g)
    bytes += estimate_group_bytes(layout.groups[g], block_patterns[g], thread_count);
  return bytes;
}

}  // namespace bvi
