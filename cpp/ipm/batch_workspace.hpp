// One thread's workspace for a SIMD batch of blocks, and the block-local part of each
// interior-point step. A pass does all of its work on a batch while the batch is in the CPU cache.
#pragma once

#include <algorithm>
#include <vector>

#include "ipm/barrier_state.hpp"
#include "linalg/batched/block_system.hpp"

namespace bvi {

// The link vectors of a pass that evaluates the operator and eliminates the blocks.
inline constexpr int kOperatorVector = 0;    // The blocks' part of the linking rows.
inline constexpr int kEliminatedVector = 1;  // The change of those rows by the blocks' steps.

// The state of a batch that persists from one pass to the next.
template <class V>
struct BatchCache {
  StepLengths<V> max_step;  // The longest step that each lane may take along its direction.
  V mean_complementarity;   // The mean of the products s z in each lane.
  bool needs_refinement;    // True if solves with the stored factors must be checked and refined.
  // True if the stored factors are those of an active-set system, whose diagonal is stored in du.
  bool has_active_set_factors;
};

// `BlockGroupState` loads the data of a batch into this workspace and sets its pointers.
//
// A pass accumulates several vectors over the links. A parameter `link_vector` selects one of them.
// A parameter `accuracy` is the scaled error that a linear solve may have.
template <class V>
struct BatchWorkspace {
  BatchWorkspace(const BlockPattern& block_pattern, const BarrierData& group_barrier_data,
                 ParallelContext& context)
      : pattern(block_pattern),
        barrier_data(group_barrier_data),
        system(pattern, barrier_data.scale, context),
        barrier(barrier_data),
        y(pattern.link_count),
        dy(pattern.link_count),
        scratch(pattern.block_size),
        targets_(barrier_data.bound_count()),
        trial_targets_(targets_.size()),
        trial_dual_step_(targets_.size()) {}

  const BlockPattern& pattern;
  const BarrierData& barrier_data;
  BlockSystem<V> system;
  BarrierState<V> barrier;
  std::vector<V> y, dy, link_sums, schur_complement;  // These are indexed by local link.
  std::vector<V> offsets, scratch;
  std::vector<V> temporary_factors;  // The storage for `factors` unless `stores_factors`.
  Index batch_index = 0;
  bool stores_factors = false;  // True if the factors of every batch persist between passes.
  V weight{};                   // The weight of each block, and 0 in a padding lane.
  V lane_mask{};                // 1 for a block, and 0 in a padding lane.

  // These point to the persistent storage of the batch.
  V* du = nullptr;
  V* bound_dual_step = nullptr;
  V* factors = nullptr;
  V* stored_f = nullptr;
  V* alternate_u = nullptr;
  BatchCache<V>* cache = nullptr;

  // Returns true if solves need only the stored factors, and not the matrix K.
  bool has_reliable_factors() const { return stores_factors && !cache->needs_refinement; }

  void factor_blocks() { system.factor(factors, barrier_data.pivot_thresholds.data()); }

  // Takes `step`, or a lane's own limit if that is shorter. With `use_alternate_u`, the new point
  // goes to `alternate_u` and the previous point is preserved.
  void take_step(StepLengths<double> step, bool use_alternate_u) {
    if (!(step.minimum() > 0)) return;
    const StepLengths<V> lane_steps{simd_min(broadcast<V>(step.primal), cache->max_step.primal),
                                    simd_min(broadcast<V>(step.dual), cache->max_step.dual)};
    barrier.take_step([&lane_steps](int) { return lane_steps; }, du, bound_dual_step,
                      use_alternate_u ? alternate_u : barrier.u);
  }

  // Sets the slacks, f and the factors. Unless `is_new_point`, it reuses what has been stored.
  void prepare_newton_system(bool is_new_point) {
    barrier.update_slacks();
    if (is_new_point) {
      cache->has_active_set_factors = false;
      evaluate_operator();
      std::copy(barrier.f.begin(), barrier.f.end(), stored_f);
    } else {
      std::copy_n(stored_f, barrier.f.size(), barrier.f.begin());
    }
    if (is_new_point || !has_reliable_factors())
      barrier.write_newton_diagonal(system.diagonal.data());
    if (is_new_point || !stores_factors) {
      factor_blocks();
    } else {
      system.attach_factors(factors);
    }
  }

  // Sets f = K u + E y + q.
  void evaluate_operator() {
    std::copy_n(offsets.begin(), pattern.block_size, barrier.f.begin());
    const auto add_to_f = [f = barrier.f.data()](int i, V value) { f[i] += value; };
    system.multiply_block(barrier.u, add_to_f);
    pattern.schedule.E.multiply(system.values.data(), y.data(), add_to_f);
  }

  // Adds weight * (C block_values + D link_values) to a link vector. `link_values` may be null.
  void add_link_product(const V* block_values, int link_vector, const V* link_values = nullptr) {
    const V* values = system.values.data();
    V* sums = link_sums.data() + link_vector * pattern.link_count;
    pattern.schedule.C.multiply(values, block_values, [sums, lane_weight = weight](int i, V value) {
      sums[i] += lane_weight * value;
    });
    if (!link_values || pattern.D.terms.empty()) return;
    for (int i = 0; i < pattern.link_count; ++i)
      sums[i] += weight * pattern.D.dot(i, values, link_values, V{});
  }

  // Adds weight * (C u + D y + r) to a link vector.
  void add_link_operator(int link_vector) {
    add_link_product(barrier.u, link_vector, y.data());
    for (int i = 0; i < pattern.link_count; ++i)
      link_sums[link_vector * pattern.link_count + i] += weight * offsets[pattern.block_size + i];
  }

  // Adds the batch's part of the linking rows to link vector kOperatorVector, C K^-1 rhs to link
  // vector kEliminatedVector, and its Schur complement to `schur_complement`.
  void eliminate_blocks(double accuracy) {
    solve_refined(scratch.data(), broadcast<V>(accuracy));
    if (pattern.link_count == 0) return;
    add_link_operator(kOperatorVector);
    add_link_product(scratch.data(), kEliminatedVector);
    system.add_schur_complement(weight, schur_complement.data());
  }

  // Adds C K^-1 rhs to a link vector, for the part of `rhs` that is due to the targets.
  template <class TargetFunction>
  void eliminate_targets(TargetFunction get_target, double indicator_target, double accuracy,
                         int link_vector) {
    if (pattern.link_count == 0) return;
    std::fill(barrier.rhs.begin(), barrier.rhs.end(), V{});
    barrier.add_targets_to_rhs(get_target, broadcast<V>(indicator_target));
    solve_with_optional_refinement(scratch.data(), broadcast<V>(accuracy));
    add_link_product(scratch.data(), link_vector);
  }

  // Subtracts E dy from `rhs`.
  void subtract_link_step() {
    pattern.schedule.E.multiply(system.values.data(), dy.data(),
                                [rhs = barrier.rhs.data()](int i, V value) { rhs[i] -= value; });
  }

  // Solves the block systems for `rhs`, and refines the solution `x` until it is accurate.
  void solve_refined(V* x, V accuracy) {
    system.solve(barrier.rhs.data(), x, accuracy * barrier_data.objective_scale);
  }

  // Skips the refinement if an earlier solve with the same factors did not need it.
  void solve_with_optional_refinement(V* x, V accuracy) {
    if (cache->needs_refinement) return solve_refined(x, accuracy);
    std::copy(barrier.rhs.begin(), barrier.rhs.end(), x);
    system.solve_unrefined(x);
  }

  // Computes the predictor, whose targets are zero, and writes its length to `step`. Leaves the
  // second-order term in `bound_dual_step`, and returns the sum of the products after the step.
  V compute_predictor(V accuracy, V& step) {
    barrier.set_predictor_rhs();
    subtract_link_step();
    solve_with_optional_refinement(du, accuracy);
    const StepLengths<V> steps =
        limit_to_full_step(barrier.compute_dual_step(du, [](int) { return V{}; }, bound_dual_step));
    step = steps.minimum();
    return barrier.compute_second_order_term(du, bound_dual_step, steps);
  }

  // Computes the corrector, whose targets are `mean_target` minus the second-order term in
  // `bound_dual_step`. Returns the steps to the boundary.
  StepLengths<V> compute_corrector(V mean_target, V accuracy) {
    for (int k = 0; k < barrier_data.bound_count(); ++k)
      targets_[k] = mean_target - bound_dual_step[k];
    return solve_for_targets(targets_, mean_target, accuracy, du, bound_dual_step);
  }

  // Applies Gondzio's correctors, with dy fixed, in the lanes whose `max_step` is shorter than
  // `desired_step`. Returns the new steps to the boundary.
  StepLengths<V> apply_centrality_correctors(StepLengths<V> max_step, V desired_step, V mean_target,
                                             V accuracy) {
    const int max_corrector_count =
        horizontal_max(desired_step) > kAcceptableStep ? kLongStepCorrectorCount : kCorrectorCount;
    for (int corrector = 0; corrector < max_corrector_count &&
                            horizontal_max<V>(desired_step - max_step.minimum()) > 0;
         ++corrector) {
      barrier.compute_corrected_targets(du, bound_dual_step, compute_trial_steps(max_step),
                                        mean_target, targets_.data(), trial_targets_.data());
      const StepLengths<V> trial_step = solve_for_targets(trial_targets_, mean_target, accuracy,
                                                          scratch.data(), trial_dual_step_.data());
      const V improvement = max_step.minimum() < desired_step
                                ? trial_step.minimum() - kMinStepGrowth * max_step.minimum()
                                : V{};
      if (!(horizontal_max(improvement) > 0)) break;
      const auto is_accepted = improvement > V{};
      for (int i = 0; i < pattern.block_size; ++i) du[i] = is_accepted ? scratch[i] : du[i];
      for (int k = 0; k < barrier_data.bound_count(); ++k) {
        bound_dual_step[k] = is_accepted ? trial_dual_step_[k] : bound_dual_step[k];
        targets_[k] = is_accepted ? trial_targets_[k] : targets_[k];
      }
      max_step = {is_accepted ? trial_step.primal : max_step.primal,
                  is_accepted ? trial_step.dual : max_step.dual};
    }
    return max_step;
  }

 private:
  // The limit on centrality correctors, each of which costs one solve.
  static constexpr int kCorrectorCount = 3;
  // The limit if the desired step is longer than kAcceptableStep, which is harder to reach.
  static constexpr int kLongStepCorrectorCount = 6;
  // A corrector is accepted if it lengthens the step by more than this factor.
  static constexpr double kMinStepGrowth = 1.01;

  // Solves the Newton system for `targets`, and returns the steps to the boundary.
  StepLengths<V> solve_for_targets(const std::vector<V>& targets, V indicator_target, V accuracy,
                                   V* primal_step, V* dual_step) {
    const auto get_target = [&](int k) { return targets[k]; };
    barrier.set_predictor_rhs();
    barrier.add_targets_to_rhs(get_target, indicator_target);
    subtract_link_step();
    solve_with_optional_refinement(primal_step, accuracy);
    return barrier.compute_dual_step(primal_step, get_target, dual_step);
  }

  std::vector<V> targets_, trial_targets_, trial_dual_step_;  // These are indexed by bound.
};

}  // namespace bvi
