// The complete interior-point iterate, of blocks and links, and the parallel pass over the blocks.
#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "ipm/block_group_state.hpp"
#include "ipm/kernel_analysis.hpp"
#include "ipm/linking_state.hpp"

namespace bvi {

struct Iterate {
  using Array = BlockGroupState::Array;

  Iterate(KernelAnalysis& analysis, const LayoutScaling& scaling, const ProcessGroup& processes,
          ParallelContext& parallel_context)
      : layout(analysis.layout),
        process_group(processes),
        context(parallel_context),
        links(layout.links, analysis.schur_system, scaling),
        objective_scale(scaling.objective_scale) {
    for (std::size_t g = 0; g < layout.groups.size(); ++g)
      groups.push_back(std::make_unique<BlockGroupState>(
          layout.groups[g], layout.scenario_size, analysis.block_patterns[g],
          scaling.group_scales[g], objective_scale, context));
    load_coefficients(/*are_values_unchanged=*/false);
  }

  const Layout& layout;
  const ProcessGroup& process_group;
  ParallelContext& context;
  std::vector<std::unique_ptr<BlockGroupState>> groups;
  LinkingState links;
  double objective_scale;
  double best_residual = kInfinity;
  Array current_point = Array::kFirstPoint;
  Array best_point = Array::kFirstPoint;

  // Copies the coefficients that are loaded in the layout.
  void load_coefficients(bool are_values_unchanged) {
    for (std::size_t g = 0; g < groups.size(); ++g)
      groups[g]->load_coefficients(are_values_unchanged, links.system.private_elements(g),
                                   links.system.shared_element(g));
    links.system.load_coefficients();
  }

  // Calls process_batch(workspace, result) for every batch of this process, and returns the
  // reduction of the results.
  template <class Function>
  ReductionResult run_pass(const PassOptions& options, Function process_batch) {
    std::vector<std::pair<BlockGroupState*, Index>> tasks;
    for (const auto& group : groups)
      for (Index chunk = 0, count = group->begin_pass(options); chunk < count; ++chunk)
        tasks.emplace_back(group.get(), chunk);
    context.parallel_for(std::ssize(tasks), [&](Index task_index, int thread_index) {
      const auto [group, chunk] = tasks[task_index];
      group->run_chunk(options, current_point, chunk, thread_index, process_batch);
    });
    ReductionResult result{
        std::vector<double>(options.sum_count), std::vector<double>(options.max_count), {}};
    for (int v = 0; v < options.link_vector_count; ++v)
      result.link_vectors.emplace_back(links.size, 0.0);
    for (const auto& group : groups) group->reduce_chunks(options, result);
    return result;
  }

  // Reduces the sums and maxima of `result`, but not its link vectors, over all processes.
  void reduce_over_processes(ReductionResult& result) const {
    if (process_group.is_distributed()) process_group.all_reduce(result.sums, result.maxima);
  }

  // Marks the current point as the best one.
  void update_best_point(double residual) {
    best_residual = residual;
    best_point = current_point;
    links.best_y = links.y;
  }

  // Sets the current point from the problem's row-major u and y.
  void set_point(const double* u, const double* y) {
    for (const auto& group : groups) group->gather_array(current_point, u);
    layout.gather_links(u, y, links.y.data());
  }

  // Writes the blocks' `array`, together with `link_values`, to the problem's row-major u and y.
  void write_vector(Array array, const std::vector<double>& link_values, double* u,
                    double* y) const {
    for (const auto& group : groups) group->scatter_array(array, u);
    layout.scatter_links(link_values.data(), u, y);
  }
};

}  // namespace bvi
