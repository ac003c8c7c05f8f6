// The smoothings s of max(t, 0), of width tau: their values, and the inverses of their derivatives.
#pragma once

#include <utility>

#include "util/simd.hpp"

namespace bvi {

class ExpressionGraph;

enum class Smoothing { kSqrt, kSoftplus, kHuber, kQuadratic };

// The Huber smoothing is the quadratic one at t - tau / 2. Returns that shift of t, divided by tau.
double get_smoothing_shift(Smoothing smoothing);

// Returns the maximum of |s(t) - max(t, 0)| / tau.
double compute_max_smoothing_error(Smoothing smoothing);

// The most points of one call of evaluate_smoothing(), whose temporary arrays are on the stack.
inline constexpr Index kSmoothingTileSize = 256;

// Writes s'(t), tau s''(t) and, unless `excess` is null, (s(t) - max(t, 0)) / tau, for `count`
// points t from which the shift has been subtracted.
void evaluate_smoothing(Smoothing smoothing, double tau, const double* t, Index count,
                        double* first_derivative, double* second_derivative, double* excess);

// Returns the nodes of psi / tau and S / tau at the node `eta`, which lies in [0, 1]. S is the
// convex conjugate of s, and psi = S' is the inverse of s'.
std::pair<int, int> build_smoothing_conjugate(Smoothing smoothing, ExpressionGraph& graph, int eta);

}  // namespace bvi
