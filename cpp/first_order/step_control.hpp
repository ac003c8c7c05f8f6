// The step size rule, the restart rule and the main loop of the projection methods.
//
// The functions are templates on a `Subproblem` and its `Scalar`. A subproblem is either one SIMD
// batch, with a separate step size in each lane, or the whole problem, with a single step size. It
// provides for_each_iterate(function), evaluate_operator(point), compute_trial_distances() and
// compute_residuals(point).
#pragma once

#include "first_order/first_order_iterate.hpp"
#include "first_order/first_order_solver.hpp"

namespace bvi {

template <class Scalar>
struct StepSizeState {
  Scalar step = broadcast<Scalar>(1);
  Scalar previous_step{};                                      // The last one that was accepted.
  Scalar step_sum{};                                           // Since the last restart.
  Scalar restart_squared_step = broadcast<Scalar>(kInfinity);  // The residual at that restart.
  Scalar restart_iteration{};
  double iteration_count = 0;
};

// Tries one step, and adapts the step size to the local Lipschitz constant L that it reveals.
template <class Subproblem, class Scalar>
void take_projection_step(Subproblem& subproblem, StepSizeState<Scalar>& state,
                          bool use_extragradient) {
  // The methods converge for step * L below 1 and 1 / 2. These limits leave a margin.
  constexpr double kExtragradientStepLimit = 0.9;
  constexpr double kProjectedStepLimit = 0.49;
  // The next step size is this fraction of the limit, so that it is likely to be accepted.
  constexpr double kStepSafetyFactor = 0.9;
  // The step size grows slowly, to avoid rejections, but may shrink quickly.
  constexpr double kMaxStepGrowth = 1.02;
  constexpr double kMinStepRatio = 0.1;
  // Keeps the step size finite if f is constant.
  constexpr double kMaxStep = 1e12;
  // Keeps the ratio of two squared distances defined if they are zero.
  constexpr double kTinyDistance = 1e-300;

  subproblem.for_each_iterate([&](const auto& iterate) {
    iterate.compute_trial_point(iterate.to_lanes(state.step), iterate.to_lanes(state.previous_step),
                                use_extragradient);
  });
  subproblem.evaluate_operator(kTrialPoint);
  const auto [point_distance, value_distance] = subproblem.compute_trial_distances();
  const Scalar max_step =
      (use_extragradient ? kExtragradientStepLimit : kProjectedStepLimit) *
      simd_sqrt<Scalar>((point_distance + kTinyDistance) / (value_distance + kTinyDistance));
  const auto is_stationary = point_distance + value_distance == Scalar{};
  const Scalar accepted_step = state.step <= max_step || is_stationary ? state.step : Scalar{};
  subproblem.for_each_iterate([&](const auto& iterate) {
    iterate.accept_step(iterate.to_lanes(accepted_step), use_extragradient);
  });
  if (use_extragradient) subproblem.evaluate_operator(kPoint);
  state.previous_step = accepted_step > Scalar{} ? accepted_step : state.previous_step;
  state.step_sum += accepted_step;
  // `max_step` is 0 or NaN if the trial point was not finite, and the lower limit then applies.
  const Scalar next_step =
      simd_max<Scalar>(simd_min<Scalar>(kMaxStepGrowth * state.step, kStepSafetyFactor * max_step),
                       kMinStepRatio * state.step);
  state.step = is_stationary ? state.step : simd_min(next_step, broadcast<Scalar>(kMaxStep));
}

// Restarts from the better of the point and the average, if that has improved enough or the last
// restart was long ago. Returns the natural residual of the resulting point.
template <class Subproblem, class Scalar>
Scalar apply_restart_rule(Subproblem& subproblem, StepSizeState<Scalar>& state) {
  // A restart follows once the squared step has fallen to this fraction of its value at the last.
  constexpr double kSufficientDecrease = 0.1;
  // It also follows once the last restart lies within this initial fraction of all iterations, so
  // that old points do not dominate the average.
  constexpr double kMinRestartIterationFraction = 0.6;

  subproblem.for_each_iterate([&](const auto& iterate) {
    iterate.compute_average_point(iterate.to_lanes(state.step_sum));
  });
  subproblem.evaluate_operator(kTrialPoint);
  const ProjectionResiduals<Scalar> current = subproblem.compute_residuals(kPoint);
  const ProjectionResiduals<Scalar> average = subproblem.compute_residuals(kTrialPoint);
  const Scalar best_squared_step = simd_min(average.squared_step, current.squared_step);
  const auto should_restart =
      best_squared_step < kSufficientDecrease * state.restart_squared_step ||
      state.restart_iteration <
          broadcast<Scalar>(kMinRestartIterationFraction * state.iteration_count);
  const Scalar restart_mask = should_restart ? broadcast<Scalar>(1) : Scalar{};
  const Scalar move_mask = average.squared_step < current.squared_step ? restart_mask : Scalar{};
  subproblem.for_each_iterate([&](const auto& iterate) {
    iterate.restart_average(iterate.to_lanes(restart_mask), iterate.to_lanes(move_mask));
  });
  state.restart_squared_step = should_restart ? best_squared_step : state.restart_squared_step;
  state.restart_iteration =
      should_restart ? broadcast<Scalar>(state.iteration_count) : state.restart_iteration;
  state.step_sum = should_restart ? Scalar{} : state.step_sum;
  return move_mask > Scalar{} ? average.natural_residual : current.natural_residual;
}

// Iterates until the natural residual is at most `tolerance` or is not finite, or `max_iter` times.
template <class Subproblem, class Scalar>
FirstOrderResult run_projection_method(Subproblem& subproblem, StepSizeState<Scalar>& state,
                                       bool use_extragradient, double tolerance, int max_iter,
                                       ParallelContext& context) {
  // The restart and convergence tests cost an evaluation, so they run once in this many steps.
  constexpr int kRestartCheckPeriod = 32;

  double residual = horizontal_max(subproblem.compute_residuals(kPoint).natural_residual);
  int iteration_count = 0;
  while (iteration_count < max_iter && residual > tolerance && residual < kInfinity) {
    context.check_interrupt();
    const int step_count = std::min(kRestartCheckPeriod, max_iter - iteration_count);
    for (int k = 0; k < step_count; ++k) take_projection_step(subproblem, state, use_extragradient);
    iteration_count += step_count;
    state.iteration_count += step_count;
    residual = horizontal_max(apply_restart_rule(subproblem, state));
  }
  return {residual, iteration_count};
}

}  // namespace bvi
