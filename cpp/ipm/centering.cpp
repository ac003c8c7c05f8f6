#include "ipm/centering.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "ipm/step_parameters.hpp"

namespace bvi {
namespace {

using Vector = CenteringSolver::Vector;

// The steps end with one whose relative norm is below this. It leaves an error of about its square
// in the center, and of its own size in the factors, from which the derivatives are computed.
constexpr double kCenteringTolerance = 2e-3;
// In that norm, the scaled change of x has this weight, which covers the variables without bounds.
constexpr double kVariableChangeWeight = 10;
// The scaled diagonal entry that fixes a variable, and the smallest one of any other.
constexpr double kFixedDiagonal = 1e60;
constexpr double kMinDiagonal = 1e-13;

// From another center, more steps than this cost more than a restart,
constexpr int kMaxWarmStepCount = 15;
// and so do the steps that follow a first one shorter than this.
constexpr double kMinFirstStep = 0.1;
// A restart needs about as many steps as a solve.
constexpr int kMaxRestartStepCount = 50;
// The first restart raises the barrier parameter by at least this factor, and to this range.
constexpr double kRestartBarrierFactor = 100;
constexpr double kMinRestartBarrierParameter = 1e-4;
constexpr double kMaxRestartBarrierParameter = 1;
// The second restart uses this barrier parameter, at which the start hardly matters.
constexpr double kColdBarrierParameter = 10;
// The products of a restart exceed its barrier parameter by at most this factor.
constexpr double kMaxProductRatio = 100;
// A start moves at most this fraction of the way between two bounds, so the margins are disjoint.
constexpr double kMaxMarginFraction = 0.4;
// When a bound moves, an inactive one may reduce its slack to this fraction.
constexpr double kMinSlackFraction = 0.1;

// The fraction of the way to the boundary that a step may go.
constexpr double kBoundaryFraction = 0.99;
// A step shorter than this is also multiplied by it, so that its blocking pair stays central.
constexpr double kShortStep = 0.9;
// A step is halved while F is not finite, down to this length.
constexpr double kMinStep = 1e-9;

std::vector<BarrierPair> list_pairs(const CenteringProblem& problem) {
  std::vector<BarrierPair> pairs;
  for (Index i = 0; i < std::ssize(problem.lower); ++i) {
    const double lower = problem.lower[i], upper = problem.upper[i];
    if (lower == upper) continue;
    if (std::isfinite(lower)) pairs.push_back({i, 1, lower});
    if (std::isfinite(upper)) pairs.push_back({i, -1, upper});
  }
  return pairs;
}

void clip_to_bounds(const CenteringProblem& problem, Vector& x) {
  for (Index i = 0; i < std::ssize(x); ++i)
    x[i] = std::clamp(x[i], problem.lower[i], problem.upper[i]);
}

// Moves x until each slack is at least the value that its pair has on entry, and updates the
// slacks.
void enforce_margins(const CenteringProblem& problem, Center& center) {
  clip_to_bounds(problem, center.x);
  for (BarrierPair& pair : center.pairs) {
    const Index i = pair.variable;
    pair.slack = std::min(pair.slack, kMaxMarginFraction * (problem.upper[i] - problem.lower[i]));
    if (pair.sign * (center.x[i] - pair.bound) < pair.slack)
      center.x[i] = pair.bound + pair.sign * pair.slack;
  }
  for (BarrierPair& pair : center.pairs)
    pair.slack = std::max(pair.slack, pair.sign * (center.x[pair.variable] - pair.bound));
}

bool are_finite(const Vector& values) {
  return std::ranges::all_of(values, [](double value) { return std::isfinite(value); });
}

}  // namespace

CenteringSolver::CenteringSolver(IpmKernel& kernel, Index link_start, Vector anchor,
                                 Vector variable_scale, double objective_scale)
    : kernel_(kernel),
      link_start_(link_start),
      anchor_(std::move(anchor)),
      variable_scale_(std::move(variable_scale)),
      objective_scale_(objective_scale) {
  for (const double scale : variable_scale_)
    diagonal_scale_.push_back(objective_scale / (scale * scale));
}

std::optional<Center> CenteringSolver::find_center(const CenteringProblem& problem,
                                                   const Center* previous) {
  if (previous) {
    std::optional<Center> center = transfer_center(problem, *previous);
    if (center && run_newton(problem, *center, /*is_warm=*/true)) return center;
  }
  Vector x = previous ? previous->x : anchor_, values;
  clip_to_bounds(problem, x);
  problem.evaluate_operator(x, values);
  std::ranges::replace_if(values, [](double value) { return !std::isfinite(value); }, 0.0);
  const double min_barrier_parameter =
      problem.barrier_parameter * (previous ? kRestartBarrierFactor : 1);
  const double restart_barrier_parameter =
      std::clamp(std::max(compute_mean_squared_residual(problem, x, values), min_barrier_parameter),
                 kMinRestartBarrierParameter, kMaxRestartBarrierParameter);
  for (const double barrier_parameter : {restart_barrier_parameter, kColdBarrierParameter}) {
    Center center = build_start(problem, x, values, barrier_parameter);
    if (run_newton(problem, center, /*is_warm=*/false)) return center;
  }
  return std::nullopt;
}

std::optional<Center> CenteringSolver::transfer_center(const CenteringProblem& problem,
                                                       const Center& previous) const {
  Center center{previous.x, list_pairs(problem), {}};
  const auto is_same_pair = [](const BarrierPair& left, const BarrierPair& right) {
    return left.variable == right.variable && left.sign == right.sign;
  };
  if (!std::ranges::equal(center.pairs, previous.pairs, is_same_pair)) return std::nullopt;
  for (Index k = 0; k < std::ssize(center.pairs); ++k) {
    BarrierPair& pair = center.pairs[k];
    const BarrierPair& old_pair = previous.pairs[k];
    const Index i = pair.variable;
    // A variable follows a bound to the extent that this bound dominates its row.
    const double weight =
        old_pair.dual / old_pair.slack / (previous.diagonal[i] + diagonal_scale_[i]);
    center.x[i] += weight * (pair.bound - old_pair.bound);
    pair.slack = old_pair.slack * std::max(weight, kMinSlackFraction);
    pair.dual = old_pair.dual;
  }
  enforce_margins(problem, center);
  return center;
}

Center CenteringSolver::build_start(const CenteringProblem& problem, const Vector& x,
                                    const Vector& values, double barrier_parameter) const {
  const double product = barrier_parameter * objective_scale_;
  Center center{x, list_pairs(problem), {}};
  for (BarrierPair& pair : center.pairs) {
    const double row_scale = objective_scale_ / variable_scale_[pair.variable];
    pair.dual = std::max(pair.sign * values[pair.variable], 0.0);
    pair.slack = product / (pair.dual + std::sqrt(barrier_parameter) * row_scale);
  }
  enforce_margins(problem, center);
  for (BarrierPair& pair : center.pairs)
    pair.dual =
        std::clamp(pair.dual, product / pair.slack, kMaxProductRatio * product / pair.slack);
  return center;
}

double CenteringSolver::compute_mean_squared_residual(const CenteringProblem& problem,
                                                      const Vector& x, const Vector& values) const {
  double sum = 0;
  for (Index i = 0; i < size(); ++i) {
    const double residual = std::clamp(values[i] / diagonal_scale_[i], x[i] - problem.upper[i],
                                       x[i] - problem.lower[i]);
    sum += std::pow(residual / variable_scale_[i], 2);
  }
  return sum / static_cast<double>(std::max<Index>(size(), 1));
}

bool CenteringSolver::run_newton(const CenteringProblem& problem, Center& center, bool is_warm) {
  const double final_product = problem.barrier_parameter * objective_scale_;
  const Index pair_count = std::ssize(center.pairs);
  product_changes_.resize(pair_count);
  problem.evaluate_operator(center.x, values_);
  for (int index = 0; index < (is_warm ? kMaxWarmStepCount : kMaxRestartStepCount); ++index) {
    load_newton_system(problem, center);
    double mean_product = 0;
    for (Index k = 0; k < pair_count; ++k) {
      const double product = center.pairs[k].slack * center.pairs[k].dual;
      product_changes_[k] = final_product - product;
      mean_product += product / static_cast<double>(pair_count);
    }
    const double accuracy =
        compute_solve_accuracy(problem.barrier_parameter, mean_product / objective_scale_);
    compute_direction(center, accuracy);
    if (!std::isfinite(direction_.norm)) return false;
    if (direction_.norm < kCenteringTolerance) return take_step(problem, center, 1);

    const double predictor_step = direction_.step;
    if (is_warm && index == 0 && predictor_step < kMinFirstStep) return false;
    // Mehrotra's corrector. Its second-order term counts less after a short predictor step.
    const double target = std::max(final_product, mean_product * std::pow(1 - predictor_step, 3));
    const double weight = std::min(1.0, 2 * predictor_step) * predictor_step;
    for (Index k = 0; k < pair_count; ++k)
      product_changes_[k] +=
          target - final_product - weight * direction_.slacks[k] * direction_.duals[k];
    if (pair_count > 0) compute_direction(center, accuracy);
    const double step = direction_.step * (direction_.step < kShortStep ? kShortStep : 1);
    if (!take_step(problem, center, step)) return false;
  }
  return false;
}

void CenteringSolver::load_newton_system(const CenteringProblem& problem, Center& center) {
  const double proximal_weight = kProximalRatio * problem.barrier_parameter;
  center.diagonal.resize(size());
  rhs_.resize(size());
  for (Index i = 0; i < size(); ++i) {
    const bool is_fixed = problem.lower[i] == problem.upper[i];
    const double proximal_term = proximal_weight * diagonal_scale_[i] * (center.x[i] - anchor_[i]);
    center.diagonal[i] =
        diagonal_scale_[i] * (is_fixed ? kFixedDiagonal : std::max(proximal_weight, kMinDiagonal));
    rhs_[i] = is_fixed ? 0 : -values_[i] - proximal_term;
  }
  for (const BarrierPair& pair : center.pairs) {
    center.diagonal[pair.variable] += pair.dual / pair.slack;
    rhs_[pair.variable] += pair.sign * pair.dual;
  }
  problem.load_jacobian(center.x);
  kernel_.set_diagonal(center.diagonal.data(), center.diagonal.data() + link_start_);
  ++factorization_count_;
}

void CenteringSolver::compute_direction(const Center& center, double accuracy) {
  const Index pair_count = std::ssize(center.pairs);
  Vector& dx = direction_.x = rhs_;
  for (Index k = 0; k < pair_count; ++k) {
    const BarrierPair& pair = center.pairs[k];
    dx[pair.variable] += pair.sign * product_changes_[k] / pair.slack;
  }
  kernel_.solve_linear_system(accuracy, dx.data(), dx.data() + link_start_);

  double max_change = 0, max_decrease = 0;
  for (Index i = 0; i < size(); ++i)
    max_change = std::max(max_change, kVariableChangeWeight * std::abs(dx[i]) / variable_scale_[i]);
  direction_.slacks.resize(pair_count);
  direction_.duals.resize(pair_count);
  for (Index k = 0; k < pair_count; ++k) {
    const BarrierPair& pair = center.pairs[k];
    const double ds = direction_.slacks[k] = pair.sign * dx[pair.variable];
    const double dd = direction_.duals[k] = (product_changes_[k] - pair.dual * ds) / pair.slack;
    const auto [smaller, larger] = std::minmax({ds / pair.slack, dd / pair.dual});
    max_decrease = std::max(max_decrease, -smaller);
    max_change = std::max(max_change, larger);
  }
  direction_.step = kBoundaryFraction / std::max(max_decrease, kBoundaryFraction);
  direction_.norm = are_finite(dx) ? std::max(max_change, max_decrease) : kInfinity;
}

bool CenteringSolver::take_step(const CenteringProblem& problem, Center& center, double step) {
  trial_x_.resize(size());
  for (; step >= kMinStep; step /= 2) {
    for (Index i = 0; i < size(); ++i) trial_x_[i] = center.x[i] + step * direction_.x[i];
    clip_to_bounds(problem, trial_x_);
    problem.evaluate_operator(trial_x_, values_);
    if (!are_finite(values_)) continue;
    std::swap(center.x, trial_x_);
    for (Index k = 0; k < std::ssize(center.pairs); ++k) {
      center.pairs[k].slack += step * direction_.slacks[k];
      center.pairs[k].dual += step * direction_.duals[k];
    }
    return true;
  }
  return false;
}

}  // namespace bvi
