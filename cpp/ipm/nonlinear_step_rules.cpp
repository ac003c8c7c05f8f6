#include "ipm/nonlinear_step_rules.hpp"

namespace bvi {
namespace {

// Centering moves a start away from its bounds. If the operator is not finite at the centered
// point, the barrier parameter is divided by this, which keeps the point closer to the start.
constexpr double kCenteringReductionFactor = 100;
// The number of barrier parameters that are tried before the start is rejected.
constexpr int kMaxCenteringAttemptCount = 8;

// The error of a row is weighted by this multiple of its variable's distance from a bound, up to
// the variable's scale.
constexpr double kBoundDistanceWeight = 3;
// That weight is at least this fraction of the variable's scale, so no error is ignored entirely.
constexpr double kMinErrorWeight = 1e-8;

// The linearization error of a step may be this fraction of the predicted decrease, so that a net
// decrease remains.
constexpr double kMaxErrorFraction = 0.9;
// The weight of the barrier parameter in the predicted decrease. It permits steps from a feasible
// iterate.
constexpr double kBarrierDecreaseWeight = 10;
// The scaled linearization error that is attributed to round-off.
constexpr double kErrorRoundoffTolerance = 1e-13;
// The line search fails once it has halved the step to this length.
constexpr double kMinLineSearchStep = 1e-9;

// The line search targets a barrier parameter of at least this fraction of the infeasibility, so
// that the iterates do not reach the bounds while they are far from feasible.
constexpr double kMinBarrierInfeasibilityRatio = 0.01;
// That lower limit is at most this fraction of the current barrier parameter, which thus decreases.
constexpr double kMaxBarrierRatio = 0.9;
// Below this infeasibility, the barrier parameter has no lower limit.
constexpr double kNegligibleInfeasibility = 1e-9;

// Full Newton steps have no line search, so they fail as soon as the bounds limit one to this.
constexpr double kMinNewtonStep = 0.1;
// Undamped steps that converge do so within a few iterations.
constexpr int kMaxNewtonStallIterations = 4;

// Calls process_variable(j, lower, upper) for each variable j of the block of scenario w.
template <class Function>
void for_each_block_variable(const BlockArrowProblem& problem, Index w, Function process_variable) {
  Index first_column = 0;
  for (std::size_t s = 0; s < problem.lower.size(); ++s) {
    const double *lower = problem.lower[s].row(w), *upper = problem.upper[s].row(w);
    const Index column_count = problem.lower[s].column_count;
    for (Index k = 0; k < column_count; ++k) process_variable(first_column + k, lower[k], upper[k]);
    first_column += column_count;
  }
}

// Near a bound, an error in a row can move its variable only slightly, so it has a lower weight.
// This lets a step approach a pole of the operator at the bound.
double compute_weighted_error(double error, double x, double lower, double upper, double scale) {
  const double bound_distance = std::min(x - lower, upper - x);
  return abs_nan_to_inf(
      error * std::min(scale, kBoundDistanceWeight * bound_distance + kMinErrorWeight * scale));
}

double project_onto_bounds(double x, double lower, double upper) {
  return std::min(std::max(x, lower), upper);
}

}  // namespace

bool start_and_linearize(BlockArrowSystem& system, const double* u, const double* y,
                         double barrier_parameter) {
  if (system.block_operator().is_affine()) {
    system.kernel().start_at(u, y, barrier_parameter);
    return true;
  }
  BlockPoint centered;
  centered.resize(system.problem());
  for (int attempt = 0; attempt < kMaxCenteringAttemptCount; ++attempt) {
    system.kernel().start_at(u, y, barrier_parameter);
    system.kernel().write_point(/*best=*/false, centered.u.data(), centered.y.data());
    const LinearizationStatus status = system.linearize(centered.u.data(), centered.y.data());
    if (status == LinearizationStatus::kSamePattern) return true;
    if (status == LinearizationStatus::kNewPattern &&
        start_and_linearize(system, centered.u.data(), centered.y.data(), barrier_parameter))
      return true;
    barrier_parameter /= kCenteringReductionFactor;
  }
  return false;
}

void NonlinearStepRule::read_point(BlockArrowSystem& system, BlockPoint& point) {
  point.resize(system.problem());
  system.kernel().write_point(/*best=*/false, point.u.data(), point.y.data());
}

bool NonlinearStepRule::read_direction(BlockArrowSystem& system) {
  read_point(system, point_);
  direction_.resize(system.problem());
  system.kernel().write_direction(direction_.u.data(), direction_.y.data());
  return system.process_group().reduce_min(is_finite(direction_.u) && is_finite(direction_.y)) > 0;
}

void NonlinearStepRule::set_trial_point(BlockArrowSystem& system,
                                        const std::vector<double>& scenario_steps,
                                        double link_step) {
  const BlockArrowProblem& problem = system.problem();
  const Index n = problem.entries.block_size;
  trial_.resize(problem);
  for_each_scenario(system.context(), problem.scenario_count, n, [&](Index w) {
    const double *u = point_.u.data() + w * n, *du = direction_.u.data() + w * n;
    double* out = trial_.u.data() + w * n;
    for_each_block_variable(problem, w,
                            [=, step = scenario_steps[w]](Index j, double lower, double upper) {
                              out[j] = project_onto_bounds(u[j] + step * du[j], lower, upper);
                            });
  });
  for (std::size_t i = 0; i < trial_.y.size(); ++i)
    trial_.y[i] = project_onto_bounds(point_.y[i] + link_step * direction_.y[i],
                                      problem.link_lower[i], problem.link_upper[i]);
}

double NonlinearStepRule::compute_trial_errors(BlockArrowSystem& system,
                                               const std::vector<double>& variable_scale,
                                               std::vector<double>& scenario_errors) {
  const BlockArrowProblem& problem = system.problem();
  const Index n = problem.entries.block_size, m = problem.entries.link_count;
  const double objective_scale = system.scaling().objective_scale;
  system.block_operator().write_model_errors(trial_.u.data(), trial_.y.data(), block_errors_,
                                             link_errors_);
  const auto compute_link_error = [&](const double* errors) {
    double max_error = 0;
    for (Index i = 0; i < m; ++i)
      max_error =
          std::max(max_error, compute_weighted_error(errors[i], trial_.y[i], problem.link_lower[i],
                                                     problem.link_upper[i], variable_scale[n + i]));
    return max_error;
  };
  scenario_errors.resize(problem.scenario_count);
  for_each_scenario(system.context(), problem.scenario_count, n + m, [&](Index w) {
    const double *errors = block_errors_.row(w), *u = trial_.u.data() + w * n;
    double max_error = compute_link_error(errors + n);
    for_each_block_variable(problem, w, [&](Index j, double lower, double upper) {
      if (errors[j] == 0) return;
      max_error = std::max(
          max_error, compute_weighted_error(errors[j], u[j], lower, upper, variable_scale[j]));
    });
    scenario_errors[w] = max_error / objective_scale;
  });
  return compute_link_error(link_errors_.row(0)) / objective_scale;
}

double NonlinearStepRule::find_acceptable_step(BlockArrowSystem& system, const IterationInfo& info,
                                               const std::vector<double>& variable_scale,
                                               double step) {
  const double predicted_decrease =
      info.infeasibility + kBarrierDecreaseWeight * info.barrier_parameter;
  const double max_unit_error = kMaxErrorFraction * predicted_decrease + kErrorRoundoffTolerance;
  std::vector<double> scenario_errors;
  for (; step > kMinLineSearchStep; step /= 2) {
    set_trial_point(system, std::vector<double>(system.problem().scenario_count, step), step);
    double error = compute_trial_errors(system, variable_scale, scenario_errors);
    for (const double scenario_error : scenario_errors) error = std::max(error, scenario_error);
    trial_error_ = system.process_group().reduce_max(error);
    if (trial_error_ <= step * max_unit_error) return step;
  }
  return 0;
}

Step NonlinearStepRule::finish_step(BlockArrowSystem& system, double step,
                                    double barrier_parameter) {
  const LinearizationStatus status = system.linearize(trial_.u.data(), trial_.y.data());
  if (status == LinearizationStatus::kSamePattern) return {step, 0};
  return status == LinearizationStatus::kNewPattern ? restart_at_trial(system, barrier_parameter)
                                                    : kFailedStep;
}

Step NonlinearStepRule::restart_at_trial(BlockArrowSystem& system, double barrier_parameter) {
  const bool has_started =
      start_and_linearize(system, trial_.u.data(), trial_.y.data(), barrier_parameter);
  system.kernel().set_regularization(predictor_corrector.regularization);
  return has_started ? Step{0, 0} : kFailedStep;
}

double LineSearch::measure_infeasibility(const IterationInfo& info) {
  return infeasibility_ = std::min(infeasibility_, info.infeasibility);
}

Step LineSearch::compute_step(BlockArrowSystem& system, const IterationInfo& info) {
  const double min_barrier_parameter =
      infeasibility_ < kNegligibleInfeasibility
          ? 0
          : std::min(kMinBarrierInfeasibilityRatio * infeasibility_,
                     kMaxBarrierRatio * info.barrier_parameter);
  IterationInfo measured_info = info;
  measured_info.infeasibility = infeasibility_;
  double step =
      predictor_corrector.compute_direction(system.kernel(), measured_info, min_barrier_parameter);
  if (!read_direction(system)) return kFailedStep;

  // The Jacobian can be infinite at a point whose value is acceptable.
  for (; (step = find_acceptable_step(system, info, system.scaling().variable_scale, step)) > 0;
       step /= 2) {
    const LinearizationStatus status = system.linearize(trial_.u.data(), trial_.y.data());
    if (status == LinearizationStatus::kSamePattern) {
      infeasibility_ = (1 - step) * infeasibility_ + trial_error_;
      return {step, step};
    }
    if (status == LinearizationStatus::kNewPattern) {
      infeasibility_ = kInfinity;
      return restart_at_trial(system, info.barrier_parameter);
    }
  }
  return kFailedStep;
}

int FullNewtonStep::max_stall_iterations() const { return kMaxNewtonStallIterations; }

Step FullNewtonStep::compute_step(BlockArrowSystem& system, const IterationInfo& info) {
  const double step = system.kernel().compute_direction(0, /*use_mean_step=*/false).step;
  if (!(step > kMinNewtonStep)) return kFailedStep;
  system.kernel().take_step(step);
  read_point(system, trial_);
  return finish_step(system, step, info.barrier_parameter);
}

}  // namespace bvi
