// Computes the first iterate of the interior-point method.
#pragma once

#include "ipm/iterate.hpp"

namespace bvi {

// Moves the current point into the interior, and chooses bound duals for `barrier_parameter`.
inline void center_starting_point(Iterate& iterate, double barrier_parameter) {
  using V = SimdDouble;
  LinkingState& links = iterate.links;
  ReductionResult total =
      iterate.run_pass({.link_vector_count = 1, .y = links.y.data()},
                       [&](BatchWorkspace<V>& batch, ReductionResult&) {
                         batch.evaluate_operator();
                         batch.add_link_operator(kOperatorVector);
                         batch.barrier.clip_to_bounds();
                         batch.barrier.center_iterate(broadcast<V>(barrier_parameter));
                       });
  links.evaluate_operator(links.y, total.link_vectors[kOperatorVector]);
  links.barrier.clip_to_bounds();
  links.barrier.center_iterate(barrier_parameter);
  iterate.update_best_point(kInfinity);
}

// Sets the current point to a proximal step from the origin. Returns the barrier parameter that
// matches the length of that step.
inline double take_initial_proximal_step(Iterate& iterate) {
  using V = SimdDouble;
  LinkingState& links = iterate.links;
  const auto factor_proximal_system = [](BatchWorkspace<V>& batch) {
    batch.evaluate_operator();
    batch.barrier.build_proximal_system(batch.system.diagonal.data());
    batch.factor_blocks();
  };

  // Eliminate the blocks, and solve for the step of the links.
  links.barrier.move_to_origin();
  ReductionResult elimination = iterate.run_pass(
      {.link_vector_count = 2, .y = links.y.data(), .kind = PassOptions::kFormSchur},
      [&](BatchWorkspace<V>& batch, ReductionResult&) {
        batch.barrier.move_to_origin();
        factor_proximal_system(batch);
        batch.eliminate_blocks(kStartSolveAccuracy);
      });
  links.evaluate_operator(links.y, elimination.link_vectors[kOperatorVector]);
  links.system.reduce_rows(elimination.link_vectors[kEliminatedVector]);
  links.barrier.build_proximal_system(links.diagonal.data());
  links.factor_matrix();
  links.solve_reduced_system(elimination.link_vectors[kEliminatedVector], links.dy);

  // Solve for the steps of the blocks, and take the whole step.
  enum { kVariableCount, kSquaredNorm, kSumCount };
  ReductionResult total = iterate.run_pass(
      {.sum_count = kSumCount, .y = links.y.data(), .dy = links.dy.data()},
      [&](BatchWorkspace<V>& batch, ReductionResult& result) {
        factor_proximal_system(batch);
        batch.subtract_link_step();
        batch.solve_refined(batch.du, broadcast<V>(kStartSolveAccuracy));
        for (int i = 0; i < batch.pattern.block_size; ++i) batch.barrier.u[i] += batch.du[i];
        result.sums[kVariableCount] += horizontal_sum(batch.lane_mask) * batch.pattern.block_size;
        result.sums[kSquaredNorm] +=
            horizontal_sum<V>(batch.lane_mask * batch.barrier.compute_squared_norm(batch.du));
      });
  for (int i = 0; i < links.size; ++i) {
    const double scaled_step = links.dy[i] * links.barrier_data.inverse_scale[i];
    links.y[i] += links.dy[i];
    total.sums[kVariableCount] += links.barrier_data.barrier_weights[i];
    total.sums[kSquaredNorm] += links.barrier_data.barrier_weights[i] * scaled_step * scaled_step;
  }
  iterate.reduce_over_processes(total);
  return compute_initial_barrier_parameter(total.sums[kSquaredNorm] /
                                           std::max(total.sums[kVariableCount], 1.0));
}

}  // namespace bvi
