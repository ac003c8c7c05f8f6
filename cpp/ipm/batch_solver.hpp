// Solves one SIMD batch of scenarios to convergence, with the linking variables fixed, while the
// batch is in the CPU cache.
//
// From a good start, a few primal-dual active-set steps suffice, and a step whose active set is
// unchanged reuses the factors of the previous solve. Otherwise the interior-point method runs,
// with a separate step length and barrier parameter in each lane.
#pragma once

#include <cstring>
#include <vector>

#include "ipm/batch_workspace.hpp"
#include "ipm/kernel.hpp"
#include "ipm/termination.hpp"

namespace bvi {

template <class V>
class BatchSolver {
 public:
  BatchSolver(BatchWorkspace<V>& batch, const SeparateSolveOptions& options,
              ParallelContext& context)
      : batch_(batch),
        barrier_(batch.barrier),
        block_size_(batch.pattern.block_size),
        options_(options),
        context_(context) {
    std::fill(batch.dy.begin(), batch.dy.end(), V{});
  }

  int iteration_count() const { return iteration_count_; }
  int factorization_count() const { return factorization_count_; }

  // Returns the largest natural residual of the lanes.
  double solve_batch() {
    if (options_.barrier_parameter > 0) {
      double residual = try_active_set_steps(options_.active_set_step_count, options_.tolerance);
      if (residual <= options_.tolerance) return residual;
      start_warm(broadcast<V>(options_.barrier_parameter));
      residual = polish_solution(run_iterations(options_.max_iter / kWarmStartBudgetDivisor));
      if (residual <= options_.tolerance || max_merit_ <= kConvergedMerit) return residual;
    }
    start_cold();
    return polish_solution(run_iterations(options_.max_iter));
  }

 private:
  // A warm start gets the iteration limit divided by this. If it needs more, a cold start is
  // better.
  static constexpr int kWarmStartBudgetDivisor = 3;
  // Below this merit, the remaining residual is round-off error, which a cold start cannot reduce.
  static constexpr double kConvergedMerit = 1e-12;
  // A lane stops at this merit, because further steps cannot change its solution.
  static constexpr double kMinMerit = 1e-20;
  // The limit on active-set steps after the interior-point method, whose active set is nearly
  // right.
  static constexpr int kMaxPolishStepCount = 4;

  void factor_blocks() {
    context_.check_interrupt();
    batch_.cache->has_active_set_factors = false;
    batch_.factor_blocks();
    ++factorization_count_;
  }

  // Where a slack and its dual both vanish, the residual of the interior-point method falls only as
  // the square root of the barrier parameter. Active-set steps remove that error.
  double polish_solution(double residual) {
    if (residual <= options_.tolerance) return residual;
    batch_.cache->has_active_set_factors = false;
    return std::min(residual, try_active_set_steps(kMaxPolishStepCount, residual));
  }

  // Moves u to the best point whose residual is at most `max_residual`, and returns that residual.
  // If there is no such point, it restores u and returns infinity.
  double try_active_set_steps(int max_step_count, double max_residual) {
    if (max_step_count == 0) return kInfinity;
    std::vector<V> best_u(barrier_.u, barrier_.u + block_size_);
    double best_residual = kInfinity;
    for (int step = 0;; ++step) {
      batch_.evaluate_operator();
      const double residual = horizontal_max(barrier_.compute_natural_residual());
      if (residual <= std::min(max_residual, best_residual)) {
        best_residual = residual;
        best_u.assign(barrier_.u, barrier_.u + block_size_);
      }
      if (residual <= options_.tolerance || step == max_step_count || residual == kInfinity) break;
      take_active_set_step();
    }
    std::copy(best_u.begin(), best_u.end(), barrier_.u);
    barrier_.clip_to_bounds();
    return best_residual;
  }

  void take_active_set_step() {
    V* diagonal = batch_.system.diagonal.data();
    barrier_.fix_active_variables(diagonal);
    if (batch_.cache->has_active_set_factors &&
        std::memcmp(diagonal, batch_.du, block_size_ * sizeof(V)) == 0) {
      batch_.system.attach_factors(batch_.factors);
    } else {
      factor_blocks();
      std::copy_n(diagonal, block_size_, batch_.du);
      batch_.cache->has_active_set_factors = true;
    }
    batch_.evaluate_operator();
    barrier_.set_active_set_rhs(diagonal);
    batch_.system.solve_unrefined(barrier_.rhs.data());
    for (int i = 0; i < block_size_; ++i) barrier_.u[i] += barrier_.rhs[i];
    ++iteration_count_;
  }

  void start_warm(V barrier_parameter) {
    batch_.evaluate_operator();
    barrier_.clip_to_bounds();
    barrier_.center_iterate(barrier_parameter);
  }

  // Starts from a proximal step from the origin.
  void start_cold() {
    barrier_.move_to_origin();
    batch_.evaluate_operator();
    barrier_.build_proximal_system(batch_.system.diagonal.data());
    factor_blocks();
    batch_.solve_refined(batch_.du, broadcast<V>(kStartSolveAccuracy));
    for (int i = 0; i < block_size_; ++i) barrier_.u[i] += batch_.du[i];
    start_warm(compute_initial_barrier_parameter<V>(barrier_.compute_squared_norm(batch_.du) /
                                                    std::max(block_size_, 1)));
  }

  // Iterates until every lane has converged or stalled, and returns the largest residual.
  double run_iterations(int max_iter) {
    StallCounter<V> stall_counter;
    for (int iteration = 0;; ++iteration, ++iteration_count_) {
      barrier_.update_slacks();
      batch_.evaluate_operator();
      const Residuals<V> residuals = barrier_.compute_residuals();
      const V mean_product =
          residuals.complementarity / simd_max(residuals.pair_count, broadcast<V>(1));
      const V barrier_parameter = mean_product / batch_.barrier_data.objective_scale;
      const V merit = simd_max(residuals.infeasibility, barrier_parameter);
      stall_counter.record_iteration(residuals.natural_residual, residuals.infeasibility,
                                     barrier_parameter);
      const V running_mask = residuals.natural_residual > options_.tolerance &&
                                     !stall_counter.is_stalled(kDefaultMaxStallIterations) &&
                                     merit > kMinMerit
                                 ? batch_.lane_mask
                                 : V{};
      max_merit_ = horizontal_max(merit);
      if (iteration == max_iter || horizontal_max(running_mask) == 0)
        return horizontal_max(residuals.natural_residual);
      take_barrier_step(residuals, mean_product, running_mask);
    }
  }

  // Takes a predictor-corrector step in the lanes where `running_mask` is 1.
  void take_barrier_step(const Residuals<V>& residuals, V mean_product, V running_mask) {
    const V barrier_parameter = mean_product / batch_.barrier_data.objective_scale;
    const V accuracy = running_mask > 0
                           ? compute_solve_accuracy(residuals.infeasibility, barrier_parameter)
                           : broadcast<V>(kInfinity);
    barrier_.write_newton_diagonal(batch_.system.diagonal.data());
    factor_blocks();
    // The first solve is always checked, and shows whether the later ones need refinement.
    V predictor_step{};
    batch_.cache->needs_refinement = true;
    const V predicted_complementarity = batch_.compute_predictor(accuracy, predictor_step);
    batch_.cache->needs_refinement = batch_.system.needs_refinement;
    const V mean_target =
        compute_centering_ratio(predicted_complementarity, residuals.complementarity) *
        mean_product;
    StepLengths<V> max_step = batch_.compute_corrector(mean_target, accuracy);
    max_step = batch_.apply_centrality_correctors(max_step, kAcceptableStep * running_mask,
                                                  mean_target, accuracy);
    const V step = barrier_.compute_squared_norm(batch_.du) < kInfinity
                       ? apply_step_fraction(max_step, barrier_parameter).minimum()
                       : V{};
    barrier_.take_step(
        [&](int) { return StepLengths<V>{running_mask * step, running_mask * step}; }, batch_.du,
        batch_.bound_dual_step, barrier_.u);
  }

  BatchWorkspace<V>& batch_;
  BarrierState<V>& barrier_;
  int block_size_;
  const SeparateSolveOptions& options_;
  ParallelContext& context_;
  double max_merit_ = kInfinity;  // Over the lanes, at the last interior-point iterate.
  int iteration_count_ = 0;
  int factorization_count_ = 0;
};

}  // namespace bvi
