// Step lengths, and the scalar formulas that set the parameters of one interior-point step.
//
// V is `double` or `SimdDouble`. The "barrier parameter" is the mean product of slack and dual,
// divided by the objective scale.
#pragma once

#include "util/simd.hpp"

namespace bvi {

// A block whose step is shorter than this gets centrality correctors.
inline constexpr double kAcceptableStep = 0.5;

// The reciprocal of the longest step to the boundary, which applies if no bound limits the step.
inline constexpr double kMinInverseStep = 1e-3;

// Added to a denominator that may be zero.
inline constexpr double kTinyDenominator = 1e-300;

// The accuracy of the solves for a starting point, which only estimate its magnitude.
inline constexpr double kStartSolveAccuracy = 1e-3;

// A linear program takes one step in its primal variables and slacks, and another in its
// multipliers. For any other problem the two lengths are equal.
template <class V>
struct StepLengths {
  V primal, dual;

  V minimum() const { return simd_min(primal, dual); }
  V select_length(bool is_dual) const { return is_dual ? dual : primal; }

  template <class Function>
  StepLengths transform(Function function) const {
    return {function(primal), function(dual)};
  }
};

// Returns Mehrotra's ratio of the next barrier parameter to the current one, from the sums of the
// complementarity products after and before the predictor step.
template <class V>
V compute_centering_ratio(V predicted_complementarity, V complementarity) {
  const V ratio = simd_clamp(predicted_complementarity / (complementarity + kTinyDenominator), V{},
                             broadcast<V>(1));
  return ratio * ratio * ratio;
}

// Applies the fraction-to-the-boundary rule, and limits the result to a full step.
template <class V>
StepLengths<V> apply_step_fraction(StepLengths<V> step_to_boundary, V barrier_parameter) {
  // The margin equals the barrier parameter within these limits, so the last steps are nearly full.
  constexpr double kMinBoundaryMargin = 1e-4;
  constexpr double kMaxBoundaryMargin = 1e-2;
  const V fraction = 1.0 - simd_clamp(barrier_parameter, broadcast<V>(kMinBoundaryMargin),
                                      broadcast<V>(kMaxBoundaryMargin));
  return step_to_boundary.transform(
      [&](V step) { return simd_min(step * fraction, broadcast<V>(1)); });
}

template <class V>
StepLengths<V> limit_to_full_step(StepLengths<V> steps) {
  return steps.transform([](V step) { return simd_min(step, broadcast<V>(1)); });
}

// Returns the enlarged steps that a centrality corrector tries to make feasible.
template <class V>
StepLengths<V> compute_trial_steps(StepLengths<V> step_to_boundary) {
  // The factor enlarges long steps, and the increment enlarges steps that are near zero.
  constexpr double kTrialStepFactor = 1.5;
  constexpr double kTrialStepIncrement = 0.2;
  return limit_to_full_step(step_to_boundary.transform(
      [](V step) { return kTrialStepFactor * step + kTrialStepIncrement; }));
}

// Returns the change of a target by which a centrality corrector moves `product` toward the mean.
template <class V>
V compute_target_shift(V product, V mean_target) {
  // Products within this range of the mean target do not shorten the step.
  constexpr double kMinProductRatio = 0.1;
  constexpr double kMaxProductRatio = 10.0;
  const V max_product = kMaxProductRatio * mean_target;
  return simd_max(simd_clamp(product, kMinProductRatio * mean_target, max_product) - product,
                  -max_product);
}

// Returns the scaled error that a linear solve may leave in the next iterate.
template <class V>
V compute_solve_accuracy(V infeasibility, V barrier_parameter) {
  // The error must be small compared with the merit, so that it does not limit the progress.
  constexpr double kErrorToMeritRatio = 1e-3;
  // A larger merit does not loosen the accuracy further.
  constexpr double kMaxMerit = 1e-2;
  return kErrorToMeritRatio *
         simd_min(simd_max(infeasibility, barrier_parameter), broadcast<V>(kMaxMerit));
}

// Returns the first barrier parameter, from the mean square of a scaled proximal step.
template <class V>
V compute_initial_barrier_parameter(V mean_squared_step) {
  // These limits keep the start strictly interior and finite if the step is zero or huge.
  constexpr double kMinInitialBarrierParameter = 1e-8;
  constexpr double kMaxInitialBarrierParameter = 1e16;
  return simd_clamp(mean_squared_step, broadcast<V>(kMinInitialBarrierParameter),
                    broadcast<V>(kMaxInitialBarrierParameter));
}

}  // namespace bvi
