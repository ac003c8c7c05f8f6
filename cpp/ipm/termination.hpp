// The tests that stop the interior-point method without a solution. The caller tests convergence.
#pragma once

#include "ipm/iteration_info.hpp"
#include "util/simd.hpp"

namespace bvi {

// A monotone problem seldom resumes its progress after this many iterations without any.
inline constexpr int kDefaultMaxStallIterations = 15;

// Returns true if the iterate is not finite, or is too large to have significant digits.
inline bool has_diverged(const IterationInfo& info) {
  // Beyond these scaled limits, the iterates have no significant digits left.
  constexpr double kMaxVariable = 1e14;
  constexpr double kMaxMerit = 1e30;
  return !(info.merit() < kMaxMerit && info.max_variable <= kMaxVariable);
}

// Accumulates a weighted count of the iterations since the last one that made progress. V is
// `double`, or `SimdDouble` for an independent problem in each lane.
template <class V = double>
class StallCounter {
 public:
  void record_iteration(const IterationInfo& info) {
    record_iteration(info.residual, info.infeasibility, info.barrier_parameter);
  }

  // The arguments are as in `IterationInfo`.
  void record_iteration(V residual, V infeasibility, V barrier_parameter) {
    const V merit = simd_max(barrier_parameter, infeasibility);
    const auto has_residual_improved =
        merit < kSmallMerit && residual < kProgressRatio * best_residual_;
    // The barrier parameter stays constant while the iterates travel toward a distant solution.
    const auto has_infeasibility_halved =
        infeasibility > kRoundoffMerit && infeasibility < reference_infeasibility_ / 2;
    const auto has_merit_improved =
        merit <
        simd_max<V>(kProgressRatio * best_merit_, kCumulativeProgressRatio * reference_merit_);
    const auto has_error_improved = has_residual_improved || has_infeasibility_halved;
    const auto has_progress = has_error_improved || has_merit_improved;

    const auto is_at_roundoff =
        best_merit_ <= kRoundoffMerit && barrier_parameter < kNegligibleBarrierParameter;
    const V weight = is_at_roundoff                           ? broadcast<V>(kRoundoffStallWeight)
                     : merit < kRecoveryRatio * latest_merit_ ? broadcast<V>(kRecoveryStallWeight)
                                                              : broadcast<V>(1);
    stall_count_ = has_progress ? V{} : stall_count_ + weight;
    best_residual_ = simd_min(residual, best_residual_);
    best_merit_ = simd_min(merit, best_merit_);
    latest_merit_ = merit;
    reference_merit_ = has_progress ? best_merit_ : reference_merit_;
    reference_infeasibility_ = has_error_improved ? infeasibility : reference_infeasibility_;
  }

  // Returns true once the count reaches `max_stall_iterations`, or the merit cannot fall further.
  auto is_stalled(double max_stall_iterations) const {
    return stall_count_ >= max_stall_iterations || latest_merit_ <= kMinMerit;
  }

 private:
  // Below this scaled merit, the iterates have no significant digits left.
  static constexpr double kMinMerit = 1e-40;
  // A measure makes progress if it falls below this multiple of its best value.
  static constexpr double kProgressRatio = 0.9;
  // The merit also makes progress if several steps together reduce it to this multiple. With a
  // million pairs, a long sequence of short steps is normal.
  static constexpr double kCumulativeProgressRatio = 0.7;
  // Below this merit, a decreasing residual is progress even if the merit does not decrease.
  static constexpr double kSmallMerit = 1e-7;
  // A merit or infeasibility below this may be round-off error.
  static constexpr double kRoundoffMerit = 1e-11;
  // If the barrier parameter is also below this, progress seldom resumes, so an iteration without
  // progress counts kRoundoffStallWeight times.
  static constexpr double kNegligibleBarrierParameter = 1e-24;
  static constexpr double kRoundoffStallWeight = 4;
  // An iteration that reduces the merit below this multiple of the previous one may be recovering
  // from an increase, so it counts only kRecoveryStallWeight times.
  static constexpr double kRecoveryRatio = 0.95;
  static constexpr double kRecoveryStallWeight = 0.25;

  V stall_count_{};
  V latest_merit_ = broadcast<V>(kInfinity);
  V best_merit_ = broadcast<V>(kInfinity);
  V reference_merit_ = broadcast<V>(kInfinity);  // The best merit when progress was last made.
  V best_residual_ = broadcast<V>(kInfinity);
  // The infeasibility when it or the residual last improved.
  V reference_infeasibility_ = broadcast<V>(kInfinity);
};

}  // namespace bvi
