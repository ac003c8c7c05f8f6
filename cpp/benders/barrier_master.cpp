#include "benders/barrier_master.hpp"

#include <numeric>

#include "benders/dense_lu.hpp"

namespace bvi {
namespace {

using Vector = BarrierMaster::Vector;

// The limit on the Newton steps. A few suffice unless the path of equilibria folds.
constexpr int kMaxIterations = 40;
// The steps have converged if the Newton decrement is below this fraction of the barrier parameter,
constexpr double kDecrementTolerance = 1e-3;
// and no slack or dual changes by more than this fraction.
constexpr double kPairTolerance = 0.1;
// A decrement below this fraction of the barrier parameter is round-off, and its sign is ignored.
constexpr double kDecrementRoundoff = 1e-8;

// A step covers at most this fraction of the distance to a bound.
constexpr double kStepFraction = 0.99;
// A dual stays within this factor of its value on the central path.
constexpr double kMaxDualRatio = 30;
// These keep a slack positive after z has rounded to its bound: about one unit in the last place
// of the bound, and a tiny fraction of the variable's scale.
constexpr double kMinRelativeSlack = 2e-16;
constexpr double kMinScaledSlack = 1e-60;

// At a fold, the diagonal of the Jacobian is multiplied by 1 + damping. The search for the damping
// starts at the first value, multiplies by the second, and fails above the third.
constexpr double kMinDamping = 1e-6;
constexpr double kDampingGrowth = 4;
constexpr double kMaxDamping = 1e3;
// The damping that is used exceeds the smallest sufficient one by this factor, because the matrix
// is nearly singular at that one.
constexpr double kDampingMargin = 2;

// The limit on the trial points of one line search.
constexpr int kMaxTrialCount = 20;
// A trial is accepted if the slope along the direction lies between these multiples of its initial
// magnitude. The lower limit applies only once a longer trial has failed.
constexpr double kMinSlopeRatio = -0.5;
constexpr double kMaxSlopeRatio = 0.3;
// The secant's root stays this fraction of the bracket away from its ends.
constexpr double kBracketMargin = 0.3;

double compute_dot_product(const Vector& a, const Vector& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

Vector add_multiple(Vector x, double factor, const Vector& direction) {
  for (std::size_t k = 0; k < x.size(); ++k) x[k] += factor * direction[k];
  return x;
}

}  // namespace

BarrierMaster::BarrierMaster(ExpectedOutput expected_output, const Vector& lower,
                             const Vector& upper, Vector scale)
    : expected_output_(std::move(expected_output)),
      scale_(std::move(scale)),
      dz_(scale_.size()),
      size_(std::ssize(scale_)) {
  for (int k = 0; k < size_; ++k) {
    if (lower[k] == upper[k]) {
      fixed_variables_.push_back(k);
      continue;
    }
    if (lower[k] > -kInfinity) bounds_.push_back({k, 1, lower[k]});
    if (upper[k] < kInfinity) bounds_.push_back({k, -1, upper[k]});
  }
}

double BarrierMaster::compute_slack(const Bound& bound, const Vector& dz) const {
  const int k = bound.variable;
  const double min_slack = kMinRelativeSlack * std::abs(bound.value) + kMinScaledSlack * scale_[k];
  const double initial_slack = std::max(bound.sign * (model_.z[k] - bound.value), min_slack);
  return std::max(initial_slack + bound.sign * dz[k], kMinRelativeSlack * initial_slack);
}

Vector BarrierMaster::compute_residual(const Vector& dz) {
  Vector residual(size_);
  for (Index k = 0; k < size_; ++k)
    residual[k] = std::inner_product(dz.begin(), dz.end(), model_.G + k * size_, model_.g[k]);
  expected_output_.add_value(dz.data(), residual.data());
  for (const Bound& bound : bounds_)
    residual[bound.variable] -= bound.sign * model_.barrier_parameter / compute_slack(bound, dz);
  for (const int k : fixed_variables_) residual[k] = 0;
  return residual;
}

// Returns the column-major Jacobian at the point of the last residual, multiplied on both sides by
// `scale_`, on which the pivoting depends.
Vector BarrierMaster::compute_jacobian() {
  Vector jacobian(size_ * size_, 0.0);
  expected_output_.add_jacobian(jacobian.data(), size_);
  for (const Bound& bound : bounds_)
    jacobian[bound.variable * (size_ + 1)] += bound.dual / compute_slack(bound, dz_);
  for (Index j = 0; j < size_; ++j)
    for (Index i = 0; i < size_; ++i)
      jacobian[i + j * size_] =
          (jacobian[i + j * size_] + model_.G[i * size_ + j]) * scale_[i] * scale_[j];
  for (const int k : fixed_variables_)
    for (Index j = 0; j < size_; ++j) jacobian[k + j * size_] = jacobian[j + k * size_] = j == k;
  return jacobian;
}

// Writes the Newton direction, and returns true. Past a fold, that direction leads to an unstable
// equilibrium or to none. It then writes a damped one, which follows the market's own adjustment.
bool BarrierMaster::compute_direction(const Vector& residual, Vector& direction) {
  const Vector jacobian = compute_jacobian();
  // Returns whether the direction is a descent direction of a matrix with a positive determinant.
  const auto solve_damped = [&](double damping) {
    Vector matrix = jacobian;
    for (const Bound& bound : bounds_) {
      const Index diagonal = bound.variable * (size_ + 1);
      matrix[diagonal] = jacobian[diagonal] + damping * std::abs(jacobian[diagonal]);
    }
    for (Index k = 0; k < size_; ++k) direction[k] = -residual[k] * scale_[k];
    const int sign = solve_dense_system(size_, matrix.data(), direction.data(), 1);
    for (Index k = 0; k < size_; ++k) direction[k] = sign == 0 ? 0 : direction[k] * scale_[k];
    const double decrement = -compute_dot_product(direction, residual);
    return (sign > 0 && decrement > 0) ||
           std::abs(decrement) < kDecrementRoundoff * model_.barrier_parameter;
  };
  if (solve_damped(0) || expected_output_.structure().measures.empty()) return true;
  for (double damping = kMinDamping; damping < kMaxDamping; damping *= kDampingGrowth)
    if (solve_damped(damping)) {
      solve_damped(kDampingMargin * damping);
      return false;
    }
  solve_damped(0);
  return true;
}

// Returns a step at which the slope along `direction`, initially `slope`, has not turned too far.
double BarrierMaster::search_line(const Vector& direction, double slope, double max_step) {
  const double magnitude = std::abs(slope) + kDecrementRoundoff * model_.barrier_parameter;
  double step = max_step, lower = 0, upper = max_step, lower_slope = -magnitude, upper_slope = 0;
  for (int trial = 0; trial < kMaxTrialCount; ++trial) {
    const double trial_slope =
        compute_dot_product(direction, compute_residual(add_multiple(dz_, step, direction)));
    if (trial_slope <= kMaxSlopeRatio * magnitude &&
        (trial == 0 || trial_slope > kMinSlopeRatio * magnitude))
      break;
    if (trial_slope <= 0) {
      lower = step;
      lower_slope = trial_slope;
    } else {
      upper = step;
      upper_slope = trial_slope < kInfinity ? trial_slope : magnitude;
    }
    const double root = lower_slope / (lower_slope - upper_slope);
    step = lower + (upper - lower) * std::clamp(root, kBracketMargin, 1 - kBracketMargin);
  }
  return step;
}

void BarrierMaster::solve_step(const FirstStageModel& model, bool is_warm_start) {
  model_ = model;
  const double t = model.barrier_parameter;
  if (!is_warm_start) std::ranges::fill(dz_, 0.0);
  Vector direction(size_), dual_steps(bounds_.size());
  for (Bound& bound : bounds_)
    if (!is_warm_start) bound.dual = t / compute_slack(bound, dz_);
  for (int iteration = 0;; ++iteration) {
    const Vector residual = compute_residual(dz_);
    if (iteration == kMaxIterations) return;
    const bool is_newton_direction = compute_direction(residual, direction);
    double max_pair_change = 0, max_slack_rate = 0;
    for (std::size_t k = 0; k < bounds_.size(); ++k) {
      const Bound& bound = bounds_[k];
      const double slack = compute_slack(bound, dz_);
      const double slack_change = bound.sign * direction[bound.variable] / slack;
      dual_steps[k] = t / slack - bound.dual * (1 + slack_change);
      max_slack_rate = std::max(max_slack_rate, -slack_change);
      max_pair_change =
          std::max({max_pair_change, std::abs(slack_change), std::abs(dual_steps[k]) / bound.dual});
    }
    const double slope = compute_dot_product(direction, residual);
    if (!std::isfinite(slope)) return;
    const bool has_converged = is_newton_direction && max_pair_change < kPairTolerance &&
                               std::abs(slope) < kDecrementTolerance * t;
    const double max_step = kStepFraction / std::max(max_slack_rate, kStepFraction);
    const bool is_linear = has_converged || expected_output_.structure().measures.empty();
    const double step = is_linear ? max_step : search_line(direction, slope, max_step);
    dz_ = add_multiple(dz_, step, direction);
    for (std::size_t k = 0; k < bounds_.size(); ++k) {
      const double central_dual = t / compute_slack(bounds_[k], dz_);
      bounds_[k].dual =
          step < max_step ? central_dual
                          : std::clamp(bounds_[k].dual + step * dual_steps[k],
                                       central_dual / kMaxDualRatio, central_dual * kMaxDualRatio);
    }
    if (!has_converged) continue;
    // The densities take the last step linearly, so that the conditions of z hold to second order
    // even where the round-off in the costs is significant for the densities.
    expected_output_.extrapolate_densities(direction.data());
    return;
  }
}

}  // namespace bvi
