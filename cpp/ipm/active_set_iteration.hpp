// Primal-dual active-set steps on the whole problem, which are Newton steps without a barrier.
//
// Where a slack and its dual are both small, an interior-point iteration reduces the residual only
// by a factor of about 3, and among thousands of scenarios there are always such pairs. Once the
// active set can be estimated, a few of these steps, of one pass each, reach the exact solution.
//
// The steps move a trial point and leave the interior-point iterate unchanged. The trial point uses
// the storage of f, and its diagonal uses that of du.
#pragma once

#include <utility>
#include <vector>

#include "ipm/iterate.hpp"
#include "ipm/iteration_info.hpp"

namespace bvi {

class ActiveSetIteration {
 public:
  using V = SimdDouble;
  using Vector = std::vector<double>;

  explicit ActiveSetIteration(Iterate& iterate) : iterate_(iterate), links_(iterate.links) {}

  // The linking variables of the trial point.
  const Vector& trial_y() const { return trial_y_; }

  // Moves the trial point by one step or, if `is_first`, copies it from the iterate. Then evaluates
  // it and estimates its active set. The Schur complement is formed only if `update_schur`.
  TrialInfo update_trial_point(bool is_first, bool update_schur) {
    enum { kBlockCount, kChangedCount, kSumCount };
    enum { kResidual, kMaxCount };
    trial_y_ = is_first ? links_.y : compute_next_y();
    const PassOptions options{
        .sum_count = kSumCount,
        .max_count = kMaxCount,
        .link_vector_count = 2,
        .y = trial_y_.data(),
        .kind = update_schur ? PassOptions::kFormSchur : PassOptions::kDefault};
    ReductionResult total =
        iterate_.run_pass(options, [&](BatchWorkspace<V>& batch, ReductionResult& result) {
          if (is_first) std::copy_n(batch.barrier.u, batch.pattern.block_size, batch.stored_f);
          batch.barrier.u = batch.stored_f;
          if (!is_first) take_block_step(batch);
          batch.evaluate_operator();
          result.update_max(kResidual, horizontal_max(batch.barrier.compute_natural_residual()));
          batch.add_link_operator(kOperatorVector);
          result.sums[kBlockCount] += horizontal_sum(batch.lane_mask);
          result.sums[kChangedCount] +=
              horizontal_sum<V>(batch.lane_mask * prepare_next_step(batch, is_first));
          if (update_schur && batch.pattern.link_count > 0)
            batch.system.add_schur_complement(batch.weight, batch.schur_complement.data());
        });
    links_.evaluate_operator(trial_y_, total.link_vectors[kOperatorVector]);
    eliminated_rhs_ = std::move(total.link_vectors[kEliminatedVector]);
    links_.system.reduce_rows(eliminated_rhs_);
    links_.barrier.u = trial_y_.data();
    total.update_max(kResidual, links_.barrier.compute_natural_residual());
    links_.barrier.u = links_.y.data();
    iterate_.reduce_over_processes(total);
    return {.residual = total.maxima[kResidual],
            .changed_fraction = total.sums[kChangedCount] / std::max(total.sums[kBlockCount], 1.0)};
  }

 private:
  // The limit on block-local steps that correct the first active set. They need no extra pass.
  static constexpr int kMaxLocalStepCount = 3;
  // A local step is skipped if its squared scaled norm reaches this. The block is then nearly
  // singular for the current y, and only a step in y can correct that.
  static constexpr double kMaxLocalStepSquaredNorm = 0.1;

  // Factors the active-set system, unless the stored factors are those of the same system.
  void ensure_factors(BatchWorkspace<V>& batch, bool is_active_set_unchanged) const {
    if (is_active_set_unchanged && batch.cache->has_active_set_factors)
      return batch.system.attach_factors(batch.factors);
    batch.factor_blocks();
    batch.cache->has_active_set_factors = true;
  }

  // Computes the Newton step of the free variables for the current y, and leaves it in barrier.rhs.
  void compute_block_step(BatchWorkspace<V>& batch) const {
    batch.evaluate_operator();
    batch.barrier.set_active_set_rhs(batch.system.diagonal.data());
    batch.system.solve_unrefined(batch.barrier.rhs.data());
  }

  void take_block_step(BatchWorkspace<V>& batch) const {
    std::copy_n(batch.du, batch.pattern.block_size, batch.system.diagonal.begin());
    ensure_factors(batch, /*is_active_set_unchanged=*/true);
    compute_block_step(batch);
    for (int i = 0; i < batch.pattern.block_size; ++i) batch.barrier.u[i] += batch.barrier.rhs[i];
  }

  // Estimates the active set from f, and factors its system. Returns 1 in each lane whose active
  // set has changed, and 0 in the others.
  V update_active_set(BatchWorkspace<V>& batch, bool is_first) const {
    const V* diagonal = batch.system.diagonal.data();
    batch.barrier.fix_active_variables(batch.system.diagonal.data());
    V changed_mask = broadcast<V>(is_first);
    for (int i = 0; i < batch.pattern.block_size; ++i) {
      if (!is_first) changed_mask = diagonal[i] == batch.du[i] ? changed_mask : broadcast<V>(1);
      batch.du[i] = diagonal[i];
    }
    ensure_factors(batch, horizontal_max(changed_mask) == 0);
    return changed_mask;
  }

  // Updates the active set, and adds the effect of the blocks' next steps on the linking rows to
  // kEliminatedVector. Returns as update_active_set() does.
  //
  // Only the first active set is corrected by local steps. Doing so again after y has moved makes
  // the iteration cycle.
  V prepare_next_step(BatchWorkspace<V>& batch, bool is_first) const {
    const int n = batch.pattern.block_size;
    V* u = batch.barrier.u;
    std::vector<V>& displacement = batch.scratch;  // It stores the initial u until the end.
    std::copy_n(u, n, displacement.begin());
    const V changed_mask = update_active_set(batch, is_first);
    bool needs_local_step = is_first && iterate_.layout.is_arrow;
    for (int step = 0; needs_local_step && step < kMaxLocalStepCount; ++step) {
      compute_block_step(batch);
      const auto is_small = batch.barrier.compute_squared_norm(batch.barrier.rhs.data()) <
                            broadcast<V>(kMaxLocalStepSquaredNorm);
      for (int i = 0; i < n; ++i) u[i] += is_small ? batch.barrier.rhs[i] : V{};
      batch.evaluate_operator();
      needs_local_step = horizontal_max(update_active_set(batch, /*is_first=*/false)) > 0;
    }
    if (batch.pattern.link_count == 0) return changed_mask;
    compute_block_step(batch);
    for (int i = 0; i < n; ++i) displacement[i] = u[i] - displacement[i] + batch.barrier.rhs[i];
    batch.add_link_product(displacement.data(), kEliminatedVector);
    return changed_mask;
  }

  // Returns the linking variables of the next trial point.
  Vector compute_next_y() {
    BarrierState<double>& barrier = links_.barrier;
    Vector next_y = trial_y_, dy;
    barrier.u = next_y.data();
    barrier.fix_active_variables(links_.diagonal.data());
    barrier.u = links_.y.data();
    barrier.set_active_set_rhs(links_.diagonal.data());
    for (int i = 0; i < links_.size; ++i)
      barrier.rhs[i] += links_.diagonal[i] * (next_y[i] - trial_y_[i]);
    links_.factor_matrix();
    links_.solve_reduced_system(eliminated_rhs_, dy);
    for (int i = 0; i < links_.size; ++i)
      if (!barrier.is_fixed(i, links_.diagonal[i])) next_y[i] += dy[i];
    return next_y;
  }

  Iterate& iterate_;
  LinkingState& links_;
  Vector trial_y_;
  Vector eliminated_rhs_;  // The change of the linking rows that the blocks' next steps cause.
};

}  // namespace bvi
