#include "ipm/predictor_corrector.hpp"

namespace bvi {
namespace {

// A larger regularization would dominate the barrier terms long before convergence.
constexpr double kMaxRegularization = 1e-5;
// A smaller regularization is lost in the round-off error of double, or double-double, factors.
constexpr double kMinRegularization = 1e-15;
constexpr double kMinExtendedRegularization = 1e-24;
// The regularization changes by one of these factors. It is compared with its limits only within a
// factor of 2, because repeated multiplication is inexact.
constexpr double kSmallRegularizationFactor = 10;
constexpr double kLargeRegularizationFactor = 100;
// Where extended precision is slow, this many requests for it are declined. Each wastes about one
// factorization in double precision, and together they cost as much as one in extended precision.
constexpr int kMaxDeferredExtensionCount = 10;
// The regularization is increased if a larger fraction of the blocks needs the slow pivoting LU.
constexpr double kMaxPivotedFraction = 0.05;

// Mean steps leave some blocks infeasible. These limit the growth, since the start, of the ratio of
// the infeasibility to the barrier parameter. Above the first, the worst block sets the step. At
// the second, the barrier parameter stops decreasing.
constexpr double kMaxRatioGrowthForMeanStep = 100;
constexpr double kMaxRatioGrowth = 300;
// A smaller infeasibility does not restrict the barrier parameter.
constexpr double kNegligibleInfeasibility = 1e-8;
// A step is slow if it leaves the merit above this multiple of its previous value.
constexpr double kSlowStepMeritRatio = 0.9;
// Mean steps are abandoned after this many slow steps.
constexpr int kMaxSlowStepCount = 3;

// A longer step should at least halve the infeasibility.
constexpr double kLongStep = 0.7;
// The proximal term can explain an infeasibility of up to this multiple of regularization times the
// largest variable.
constexpr double kProximalErrorFactor = 10;

// This many consecutive steps below kShortStep, while the infeasibility exceeds
// kRestartInfeasibility, indicate a solution that is much larger than the starting point.
constexpr int kRestartShortStepCount = 2;
constexpr double kShortStep = 0.06;
constexpr double kRestartInfeasibility = 1e-2;
// The method then restarts with the barrier parameter multiplied by this, a limited number of
// times.
constexpr double kRestartBarrierFactor = 1e5;
constexpr int kMaxRestartCount = 2;

}  // namespace

Step PredictorCorrector::compute_step(IpmKernel& kernel, const IterationInfo& info) {
  short_step_count_ = previous_info_ && info.step < kShortStep ? short_step_count_ + 1 : 0;
  if (should_restart(info)) {
    kernel.recenter_iterate(kRestartBarrierFactor * info.barrier_parameter);
    previous_info_.reset();
    short_step_count_ = 0;
    ++restart_count_;
    return {0, 0};
  }
  const double length = compute_direction(kernel, info, /*min_barrier_parameter=*/0);
  return {length, length};
}

double PredictorCorrector::compute_direction(IpmKernel& kernel, const IterationInfo& info,
                                             double min_barrier_parameter) {
  const double infeasibility_ratio =
      info.barrier_parameter > 0 ? info.infeasibility / info.barrier_parameter : 0;
  if (previous_info_) {
    slow_step_count_ += info.merit() > kSlowStepMeritRatio * previous_info_->merit();
  } else {
    initial_infeasibility_ratio_ = std::max(infeasibility_ratio, 1.0);
  }
  const bool is_too_infeasible =
      infeasibility_ratio > kMaxRatioGrowthForMeanStep * initial_infeasibility_ratio_;
  const bool use_mean_step =
      use_mean_step_ && slow_step_count_ < kMaxSlowStepCount && !is_too_infeasible;
  if (use_mean_step_ && info.infeasibility > kNegligibleInfeasibility) {
    const double limit = info.infeasibility / (kMaxRatioGrowth * initial_infeasibility_ratio_);
    min_barrier_parameter =
        std::max(min_barrier_parameter, std::min(info.barrier_parameter, limit));
  }

  DirectionInfo direction = kernel.compute_direction(min_barrier_parameter, use_mean_step);
  is_extended_precision_slow_ = direction.is_extended_precision_slow;
  const bool was_first_solve_accurate = direction.is_accurate && !direction.needs_krylov_steps;
  while (!direction.is_accurate && try_improve_accuracy(kernel)) {
    kernel.evaluate_iterate(0);
    direction = kernel.compute_direction(min_barrier_parameter, use_mean_step);
  }

  // A regularization that started below the default returns toward its initial value.
  const bool can_revert_increase =
      2 * initial_regularization_ < regularization && regularization < 2 * kDefaultRegularization;
  if (direction.pivoted_fraction > kMaxPivotedFraction) {
    try_increase_regularization(kernel);
  } else if (is_overregularized(info)) {
    decrease_regularization(kernel);
  } else if (was_first_solve_accurate && can_revert_increase) {
    set_regularization(kernel, regularization / kSmallRegularizationFactor);
  }
  previous_info_ = info;
  return direction.step;
}

bool PredictorCorrector::should_restart(const IterationInfo& info) const {
  return short_step_count_ >= kRestartShortStepCount && restart_count_ < kMaxRestartCount &&
         info.infeasibility > kRestartInfeasibility * std::max(info.barrier_parameter, 1.0);
}

// Returns true if a long step left an infeasibility that the proximal term can explain.
bool PredictorCorrector::is_overregularized(const IterationInfo& info) const {
  if (!previous_info_ || info.step <= kLongStep) return false;
  const double expected_infeasibility =
      std::max({previous_info_->infeasibility / 2, info.barrier_parameter,
                kMinRegularization * info.max_variable});
  return expected_infeasibility < info.infeasibility &&
         info.infeasibility < kProximalErrorFactor * regularization * info.max_variable;
}

// A regularization below the default is increased first, because extended precision costs about ten
// times as much. Returns false if neither remedy is available.
bool PredictorCorrector::try_improve_accuracy(IpmKernel& kernel) {
  if (regularization < kDefaultRegularization / 2 && !kernel.has_extended_precision())
    return try_increase_regularization(kernel);
  return try_extend_precision(kernel) || try_increase_regularization(kernel) ||
         kernel.extend_precision();
}

bool PredictorCorrector::try_extend_precision(IpmKernel& kernel) {
  if (is_extended_precision_slow_ && ++deferred_extension_count_ <= kMaxDeferredExtensionCount)
    return false;
  return kernel.extend_precision();
}

bool PredictorCorrector::try_increase_regularization(IpmKernel& kernel) {
  if (regularization > kMaxRegularization / 2) return false;
  insufficient_regularization_ = regularization;
  const bool is_far_below_default =
      regularization < kDefaultRegularization / (2 * kSmallRegularizationFactor);
  set_regularization(kernel, regularization * (is_far_below_default ? kLargeRegularizationFactor
                                                                    : kSmallRegularizationFactor));
  return true;
}

// A value that has been insufficient before requires extended precision, if that is available.
void PredictorCorrector::decrease_regularization(IpmKernel& kernel) {
  const double decreased = regularization / kLargeRegularizationFactor;
  if (decreased <=
      insufficient_regularization_.value_or(kMinRegularization / kLargeRegularizationFactor))
    try_extend_precision(kernel);
  const double minimum =
      kernel.has_extended_precision() ? kMinExtendedRegularization : kMinRegularization;
  set_regularization(kernel, std::max(decreased, minimum));
}

void PredictorCorrector::set_regularization(IpmKernel& kernel, double value) {
  regularization = value;
  kernel.set_regularization(value);
}

}  // namespace bvi
