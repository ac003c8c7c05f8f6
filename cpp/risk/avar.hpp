// Evaluates the smoothed average value at risk (AVaR, also called CVaR) of the costs f, mixed with
// their expectation:
//
//     (1 - weight) E[f] + weight * min over v of (v + E[s(f - v)] / (1 - level))
//
// Here s is a smoothing of max(t, 0) of width tau. These are equations (43) to (45) of Luna,
// Sagastizabal and Solodov (2019).
//
// With p the probabilities, the gradient in f is p * density. The Jacobian of the density is
// diagonal plus rank one: diag(c) - c (p * c)' / (p' c), where c is the `curvature`.
#pragma once

#include "parallel/parallel_for.hpp"
#include "parallel/process_group.hpp"
#include "risk/quantile.hpp"
#include "risk/smoothing.hpp"

namespace bvi {

struct AvarParameters {
  double level, weight, tau;
  Smoothing smoothing;
};

struct AvarResult {
  double value;
  double value_at_risk;  // The minimizer v.
};

// The tail of probability 1 - level, without smoothing.
struct ExactTail {
  double value_at_risk;  // The lowest minimizer v.
  double mean;
  double tied_fraction;  // The part of the probability of the cost v that is in the tail.
};

// Its members are NaN if a cost is not finite. `all_reduce` is empty for one process.
ExactTail evaluate_exact_tail(double level, const CostDistribution& distribution,
                              ParallelContext& context, const AllReduceFunction& all_reduce);

// Returns the risk measure, and writes the `density` and the `curvature` of each scenario. A finite
// `initial_value_at_risk` near the minimizer saves passes.
AvarResult evaluate_avar(const AvarParameters& parameters, const CostDistribution& distribution,
                         double initial_value_at_risk, double* density, double* curvature,
                         ParallelContext& context, const AllReduceFunction& all_reduce);

// Writes to `out` the product of the density's Jacobian with `direction`, a change of the costs.
void multiply_density_jacobian(const double* curvature, const double* probabilities,
                               const double* direction, Index scenario_count, double* out,
                               ParallelContext& context);

}  // namespace bvi
