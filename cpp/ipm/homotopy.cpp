#include "ipm/homotopy.hpp"

#include <cmath>

namespace bvi {
namespace {

using Vector = Homotopy::Vector;

// The weight rho of the proximal term, which bounds the variables that have no bounds.
constexpr double kProximalWeight = 1e-2;
// The start moves at most this fraction of the way between two bounds, so the margins are disjoint.
constexpr double kMaxMarginFraction = 0.4;
// The Newton system divides a row by m, which therefore counts as at least this.
constexpr double kMinRowWeight = 1e-10;
// A scaled diagonal entry this large makes the step of a fixed variable zero.
constexpr double kFixedDiagonal = 1e60;
// The inner product gives theta the weight of this fraction of the pairs. Correctors are orthogonal
// to the tangent, so they change theta little except near a turning point.
constexpr double kThetaWeightFraction = 0.1;

// A linear solve may leave an error of this fraction of the barrier parameter.
constexpr double kSolveAccuracyRatio = 1e-3;
// Factors that cannot reach this fraction are inaccurate,
constexpr double kMaxSolveErrorRatio = 1e-2;
// unless the error is below this, which round-off explains.
constexpr double kSolveRoundoffTolerance = 1e-11;
// A block that needs pivoting is slow, and the signs of its other pivots are unreliable. Below this
// value, more regularization is the smaller loss.
constexpr double kMaxAntiPivotingRegularization = 5e-8;

// Returns `link_values`, followed by the row of `table` for each scenario.
Vector concatenate_scenarios(const BlockArrowProblem& problem, const double* link_values,
                             const ScenarioTable& table) {
  const Index link_count = problem.entries.link_count;
  Vector values(link_count + problem.scenario_count * problem.entries.block_size);
  double* output = std::copy_n(link_values, link_count, values.data());
  for (Index scenario = 0; scenario < problem.scenario_count; ++scenario)
    for (const TableSegment& segment : table)
      output = std::copy_n(segment.row(scenario), segment.column_count, output);
  return values;
}

}  // namespace

void PathVector::add_multiple(double factor, const PathVector& other) {
  assign_sum(1, *this, factor, other);
}

void PathVector::assign_sum(double first_factor, const PathVector& first, double second_factor,
                            const PathVector& second) {
  x = first_factor * first.x + second_factor * second.x;
  slack = first_factor * first.slack + second_factor * second.slack;
  dual = first_factor * first.dual + second_factor * second.dual;
  theta = first_factor * first.theta + second_factor * second.theta;
}

void PathVector::assign_relative_change(const PathVector& step, const PathVector& point) {
  slack = step.slack / point.slack;
  dual = step.dual / point.dual;
  theta = step.theta / point.theta;
}

Homotopy::Homotopy(BlockArrowSystem& system, const HomotopyStart& start, double regularization)
    : system_(system),
      regularization_control_(regularization, /*use_mean_step=*/false),
      barrier_parameter_(start.barrier_parameter),
      initial_product_(start.barrier_parameter * system.scaling().objective_scale),
      link_count_(system.problem().entries.link_count) {
  const BlockArrowProblem& problem = system.problem();
  const Index block_size = problem.entries.block_size;
  lower_ = concatenate_scenarios(problem, problem.link_lower.data(), problem.lower);
  upper_ = concatenate_scenarios(problem, problem.link_upper.data(), problem.upper);
  const double* block_scale = system.scaling().variable_scale.data();
  const Vector scale = concatenate_scenarios(problem, block_scale + block_size,
                                             {{block_scale, block_size, /*is_shared=*/true}});
  diagonal_scale_ = system.scaling().objective_scale / scale.square();
  for (Index i = link_count_; i < scale.size(); ++i)
    if (start.is_indicator[(i - link_count_) % block_size]) indicator_indices_.push_back(i);
  collect_pairs();

  auto& [x, slack, dual, theta] = initial_point_;
  const Vector margin =
      (std::sqrt(barrier_parameter_) * scale).min(kMaxMarginFraction * (upper_ - lower_));
  x = start.x.max(lower_ + margin).min(upper_ - margin);
  x(indicator_indices_) = start.x(indicator_indices_);
  slack = (pair_signs_ > 0).select((x - lower_)(pair_variables_), (upper_ - x)(pair_variables_));
  dual = initial_product_ / slack;
  theta = 1;
  evaluate_operator(x, row_shift_);
  row_shift_ = -row_shift_;
  row_shift_(indicator_indices_) = 0;
  add_signed_pair_values(dual, row_shift_);
}

void Homotopy::collect_pairs() {
  std::vector<double> signs;
  for (Index i = 0; i < lower_.size(); ++i) {
    if (lower_[i] == upper_[i]) {
      fixed_indices_.push_back(i);
      continue;
    }
    for (const auto& [sign, bound] : {std::pair{1.0, lower_[i]}, std::pair{-1.0, upper_[i]}}) {
      if (std::isinf(bound)) continue;
      pair_variables_.push_back(i);
      signs.push_back(sign);
      link_pair_count_ += i < link_count_;
    }
  }
  pair_signs_ = Vector::Map(signs.data(), std::ssize(signs));
  const double block_pair_count =
      system_.process_group().reduce_sum(static_cast<double>(std::ssize(signs) - link_pair_count_));
  theta_weight_ = kThetaWeightFraction *
                  std::max(block_pair_count + static_cast<double>(link_pair_count_), 1.0);
}

template <class PairValues>
void Homotopy::add_signed_pair_values(const PairValues& pair_values, Vector& values) const {
  for (Index k = 0; k < pair_signs_.size(); ++k)
    values[pair_variables_[k]] += pair_signs_[k] * pair_values[k];
}

void Homotopy::evaluate_operator(const Vector& x, Vector& f) const {
  f.resize(x.size());
  system_.evaluate_operator(x.data() + link_count_, x.data(), f.data() + link_count_, f.data());
}

double Homotopy::compute_residual(const Vector& x, const Vector& f) const {
  double residual = f.allFinite() ? 0 : kInfinity;
  if (x.size() > 0 && residual == 0) residual = f.max(x - upper_).min(x - lower_).abs().maxCoeff();
  return system_.process_group().reduce_max(residual);
}

double Homotopy::compute_inner_product(const PathVector& first, const PathVector& second) const {
  const auto products = first.slack * second.slack + first.dual * second.dual;
  const double block_sum = products.tail(products.size() - link_pair_count_).sum();
  return system_.process_group().reduce_sum(block_sum) + products.head(link_pair_count_).sum() +
         theta_weight_ * first.theta * second.theta;
}

bool Homotopy::load_newton_matrix(const PathVector& point) {
  const Vector x = clip_to_bounds(point.x);
  if (system_.linearize(x.data() + link_count_, x.data()) == LinearizationStatus::kNonFinite)
    return false;
  load_diagonal(point);
  return true;
}

void Homotopy::load_diagonal(const PathVector& point) {
  Vector diagonal = point.theta * kProximalWeight * diagonal_scale_;
  add_signed_pair_values(pair_signs_ * point.dual / point.slack, diagonal);
  divide_by_row_weights(point.theta, diagonal);
  diagonal += regularization_control_.regularization * diagonal_scale_;
  diagonal(fixed_indices_) = kFixedDiagonal * diagonal_scale_(fixed_indices_);
  system_.kernel().set_diagonal(diagonal.data() + link_count_, diagonal.data());
}

int Homotopy::compute_tangent(const PathVector& point, const Vector& f, PathVector& tangent) {
  IpmKernel& kernel = system_.kernel();
  const double max_residual =
      std::max(kMaxSolveErrorRatio * compute_error_scale(point.theta), kSolveRoundoffTolerance);
  while (true) {
    differentiate_rows(point.x, f, tangent.x);
    tangent.x *= -point.theta;
    tangent.dual = point.slack * point.dual;
    const Index pivoted_count = kernel.count_pivoted_lanes();
    const LinearSolveInfo info = solve_newton_system(point, tangent);
    tangent.theta = point.theta;
    const bool should_avoid_pivoting =
        regularization_control_.regularization < kMaxAntiPivotingRegularization &&
        system_.process_group().reduce_max(kernel.count_pivoted_lanes() > pivoted_count) > 0;
    const bool is_accurate = info.residual <= max_residual && !should_avoid_pivoting;
    if (is_accurate || !regularization_control_.try_improve_accuracy(kernel))
      return info.determinant_sign;
    load_diagonal(point);
  }
}

void Homotopy::compute_chord_step(const PathVector& origin, const PathVector& point,
                                  const Vector& f, PathVector& step) {
  differentiate_rows(point.x, f, step.x);
  step.x = -f - point.theta * step.x;
  add_signed_pair_values(point.dual, step.x);
  if (point.theta <= 0) {
    step.dual = -point.slack * point.dual;
  } else {
    // With a = s / s_origin and b = d / d_origin, the old matrix models a b by a + b, which fails
    // once either is far from 1. So the step asks for the change of a + b that restores the product
    // if a and b share it equally. That is the smoothing function of Chen, Harker, Kanzow and
    // Smale.
    const auto first = point.slack * origin.dual, second = point.dual * origin.slack;
    const auto target = (point.theta * initial_product_) * origin.slack * origin.dual;
    step.dual = ((first - second).square() + 4 * target).sqrt() - first - second;
  }
  solve_newton_system(origin, step);
  step.theta = 0;
}

LinearSolveInfo Homotopy::solve_newton_system(const PathVector& origin, PathVector& step) {
  step.dual /= origin.slack;
  add_signed_pair_values(step.dual, step.x);
  divide_by_row_weights(origin.theta, step.x);
  step.x(fixed_indices_) = 0;
  const LinearSolveInfo info =
      system_.kernel().solve_linear_system(kSolveAccuracyRatio * compute_error_scale(origin.theta),
                                           step.x.data() + link_count_, step.x.data());
  step.slack = pair_signs_ * step.x(pair_variables_);
  step.dual -= origin.dual * step.slack / origin.slack;
  return info;
}

void Homotopy::differentiate_rows(const Vector& x, const Vector& f, Vector& derivative) const {
  derivative = kProximalWeight * diagonal_scale_ * (x - initial_point_.x) + row_shift_;
  derivative(indicator_indices_) -= f(indicator_indices_);
}

void Homotopy::divide_by_row_weights(double theta, Vector& values) const {
  values(indicator_indices_) /= std::max(1 - theta, kMinRowWeight);
}

double Homotopy::compute_error_scale(double theta) const {
  return std::min(compute_barrier_parameter(theta), 1.0);
}

}  // namespace bvi
