#include "ipm/path_model.hpp"

#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

#include "linalg/pivoting_lu.hpp"

namespace bvi {
namespace {

using Vector = Homotopy::Vector;

// At a turning point the determinant changes sign, and the tangent changes by more than this. A
// change of sign alone is a bifurcation or round-off, and the direction is then kept.
constexpr double kMinTangentChange = 1.0;
// A damped corrector reduces no positive entry by more than this fraction.
constexpr double kMaxCorrectorDecrease = 0.8;

// A predictor changes theta by at most this fraction, so that theta stays positive.
constexpr double kMaxThetaChange = 0.9;
// A predictor whose chord steps do not converge is multiplied by this.
constexpr double kBacktrackingFactor = 0.7;
// The limit on such reductions, after which the predictor is negligible.
constexpr int kMaxBacktrackingCount = 16;
// The next predictor is longer by the first factor if this one needed few chord steps, and by the
// second if it needed a moderate number or was shortened.
constexpr double kFastArcGrowth = 2.0;
constexpr double kSlowArcGrowth = 1.35;
constexpr int kFewChordStepCount = 2;
constexpr int kModerateChordStepCount = 4;

// The limit on chord steps, which are correctors that reuse the factors.
constexpr int kMaxChordStepCount = 8;
// They have converged when one is shorter than this.
constexpr double kChordTolerance = 1.0;
// They have diverged when one is longer than this multiple of the previous one.
constexpr double kMaxChordGrowth = 2.0;
// Each positive entry must keep this fraction of what it keeps if it is proportional to theta.
constexpr double kMinRetainedFraction = 0.003;
// After the first chord step, an entry may be negative by this multiple of its old value. The
// limit then falls at the next rate, below which a shorter predictor is cheaper than more steps.
constexpr double kMaxInitialOvershoot = 1.5;
constexpr double kOvershootDecayRate = 0.6;
// Regularizes the Gram matrix of Anderson acceleration, whose vectors become nearly dependent.
constexpr double kAndersonRegularization = 1e-10;

// Returns the largest entry of the two arrays and `theta_value` over all processes, or infinity if
// one is not finite.
template <class SlackValues, class DualValues>
double compute_max_entry(const Homotopy& homotopy, const SlackValues& slack_values,
                         const DualValues& dual_values, double theta_value) {
  double maximum = theta_value;
  if (slack_values.size() > 0) {
    maximum = std::max(slack_values.template max<Eigen::PropagateNaN>(dual_values)
                           .template maxCoeff<Eigen::PropagateNaN>(),
                       maximum);
  }
  return homotopy.system().process_group().reduce_max(std::isfinite(maximum) ? maximum : kInfinity);
}

double compute_max_abs(const Homotopy& homotopy, const PathVector& change) {
  return compute_max_entry(homotopy, change.slack.abs(), change.dual.abs(), std::abs(change.theta));
}

double compute_step_norm(const Homotopy& homotopy, const PathVector& step,
                         const PathVector& point) {
  return compute_max_entry(homotopy, (step.slack / point.slack).abs(),
                           (step.dual / point.dual).abs(), std::abs(step.theta / point.theta));
}

// Returns the largest fraction by which a positive entry of `origin` is smaller in `point`.
double compute_max_decrease(const Homotopy& homotopy, const PathVector& origin,
                            const PathVector& point) {
  return compute_max_entry(homotopy, 1 - point.slack / origin.slack, 1 - point.dual / origin.dual,
                           1 - point.theta / origin.theta);
}

// Returns the weights, of sum 1, of the shortest combination of vectors with this Gram matrix.
std::vector<double> compute_anderson_weights(const Eigen::MatrixXd& gram,
                                             ParallelContext& context) {
  const Index size = gram.rows();
  const double scale = std::max(gram.diagonal().maxCoeff(), std::numeric_limits<double>::min());
  Eigen::MatrixXd matrix = gram / scale;
  matrix.diagonal().array() += kAndersonRegularization;
  DenseLu factors;
  factors.factor({matrix.data(), matrix.data() + matrix.size()}, size, context);
  std::vector<double> weights(size, 1.0);
  factors.solve(weights.data());
  const double sum = std::accumulate(weights.begin(), weights.end(), 0.0);
  for (double& weight : weights) weight /= sum;
  return weights;
}

}  // namespace

PathModel::PathModel(Homotopy& homotopy, PathVector point)
    : homotopy_(&homotopy), point_(std::move(point)) {
  Vector f;
  homotopy.evaluate_operator(point_.x, f);
  residual_ = homotopy.compute_residual(point_.x, f);
  if (!homotopy.load_newton_matrix(point_)) return;
  determinant_sign_ = homotopy.compute_tangent(point_, f, tangent_);
  relative_tangent_.assign_relative_change(tangent_, point_);
  tangent_norm_ = compute_max_abs(homotopy, relative_tangent_);
  squared_tangent_length_ = homotopy.compute_inner_product(relative_tangent_, relative_tangent_);
  PathVector change;
  compute_corrector(point_, f, corrector_, change);
  distance_ = compute_max_abs(homotopy, change);
}

bool PathModel::has_turned_since(const PathModel& previous) const {
  if (determinant_sign_ == previous.determinant_sign_) return false;
  PathVector difference;
  difference.assign_sum(1, relative_tangent_, -1, previous.relative_tangent_);
  return compute_max_abs(*homotopy_, difference) > kMinTangentChange;
}

PathVector PathModel::take_corrector() const {
  PathVector point;
  point.assign_sum(1, point_, 1, corrector_);
  const double decrease = compute_max_decrease(*homotopy_, point_, point);
  if (decrease > kMaxCorrectorDecrease)
    point.assign_sum(1, point_, kMaxCorrectorDecrease / decrease, corrector_);
  return point;
}

PathVector PathModel::take_predictor(int direction, double& arc_length,
                                     std::vector<PathVector>& workspace) const {
  const PathVector corrected_point = take_corrector();
  double theta_change = std::min(arc_length / tangent_norm_, kMaxThetaChange);
  PathVector point;
  point.assign_sum(1, corrected_point, direction * theta_change, tangent_);
  for (int attempt = 0; attempt < kMaxBacktrackingCount; ++attempt) {
    int step_count = 0;
    const ChordStatus status = run_chord_steps(theta_change, point, step_count, workspace);
    arc_length = theta_change * tangent_norm_;
    if (status == ChordStatus::kConverged) {
      if (attempt == 0 && step_count <= kFewChordStepCount) {
        arc_length *= kFastArcGrowth;
      } else if (attempt > 0 || step_count <= kModerateChordStepCount) {
        arc_length *= kSlowArcGrowth;
      }
      return point;
    }
    // The chord steps' correction is about quadratic in the predictor, so part of it is kept.
    if (status == ChordStatus::kDiverged)
      point.assign_sum(1, corrected_point, direction * theta_change, tangent_);
    const double kept_fraction = kBacktrackingFactor * kBacktrackingFactor;
    point.assign_sum(kept_fraction, point, 1 - kept_fraction, corrected_point);
    point.add_multiple(direction * theta_change * (kBacktrackingFactor - kept_fraction), tangent_);
    theta_change *= kBacktrackingFactor;
  }
  return corrected_point;
}

// Corrects `point` with Anderson acceleration.
PathModel::ChordStatus PathModel::run_chord_steps(double theta_change, PathVector& point,
                                                  int& step_count,
                                                  std::vector<PathVector>& workspace) const {
  // For each chord step: the point after it, and its relative change.
  workspace.resize(2 * kMaxChordStepCount + 1);
  PathVector* const images = workspace.data();
  PathVector* const changes = images + kMaxChordStepCount;
  PathVector& step = workspace.back();
  Eigen::MatrixXd gram(kMaxChordStepCount, kMaxChordStepCount);
  Vector f;
  double previous_norm = kInfinity, max_overshoot = kMaxInitialOvershoot;
  for (int k = 0; k < kMaxChordStepCount; ++k) {
    step_count = k + 1;
    homotopy_->evaluate_operator(point.x, f);
    compute_corrector(point, f, step, changes[k]);
    const double norm = compute_max_abs(*homotopy_, changes[k]);
    if (!(norm < kMaxChordGrowth * previous_norm)) return ChordStatus::kDiverged;
    previous_norm = norm;

    images[k].assign_sum(1, point, 1, step);
    for (int j = 0; j <= k; ++j)
      gram(j, k) = gram(k, j) = homotopy_->compute_inner_product(changes[j], changes[k]);
    const std::vector<double> weights =
        compute_anderson_weights(gram.topLeftCorner(k + 1, k + 1), homotopy_->system().context());
    point.assign_sum(weights[k], images[k], k > 0 ? weights[0] : 0.0, images[0]);
    for (int j = 1; j < k; ++j) point.add_multiple(weights[j], images[j]);

    const double decrease = compute_max_decrease(*homotopy_, point_, point);
    if (decrease < 1 - kMinRetainedFraction * (1 - theta_change) &&
        compute_step_norm(*homotopy_, step, point) < kChordTolerance)
      return ChordStatus::kConverged;
    if (decrease > 1 + max_overshoot) break;
    max_overshoot *= kOvershootDecayRate;
  }
  return ChordStatus::kTooSlow;
}

void PathModel::compute_corrector(const PathVector& point, const Vector& f, PathVector& step,
                                  PathVector& change) const {
  homotopy_->compute_chord_step(point_, point, f, step);
  change.assign_relative_change(step, point_);
  const double tangent_component =
      homotopy_->compute_inner_product(change, relative_tangent_) / squared_tangent_length_;
  step.add_multiple(-tangent_component, tangent_);
  change.add_multiple(-tangent_component, relative_tangent_);
}

Vector PathModel::extrapolate_solution() const {
  PathVector point, step;
  point.assign_sum(1, point_, 1, corrector_);
  point.add_multiple(-point.theta / point_.theta, tangent_);
  point.theta = 0;
  Vector f;
  homotopy_->evaluate_operator(point.x, f);
  homotopy_->compute_chord_step(point_, point, f, step);

  // The chord step helps only if the active set has settled.
  Vector estimates[] = {homotopy_->clip_to_bounds(point.x),
                        homotopy_->clip_to_bounds(point.x + step.x)};
  const auto compute_residual = [&](const Vector& x) {
    homotopy_->evaluate_operator(x, f);
    return homotopy_->compute_residual(x, f);
  };
  const double unrefined_residual = compute_residual(estimates[0]);
  return std::move(estimates[compute_residual(estimates[1]) < unrefined_residual]);
}

}  // namespace bvi
