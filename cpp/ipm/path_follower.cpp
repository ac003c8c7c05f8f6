#include "ipm/path_follower.hpp"

#include <utility>

namespace bvi {
namespace {

// An iterate is on the path if its corrector is at most this long.
constexpr double kMaxPathDistance = 2.0;
// A more distant one takes Newton steps, with new factors, if its corrector is shorter than this.
constexpr double kMaxRecoverableDistance = 30.0;
// The limit on these steps, after which a shorter predictor is cheaper.
constexpr int kMaxNewtonStepCount = 4;
// They also end if one multiplies the corrector's length by more than this.
constexpr double kMaxNewtonGrowth = 1.5;

// The length of the first predictor.
constexpr double kInitialArcLength = 1.0;
// The factor on that length after a predictor that needed Newton steps, and after one that lost the
// path.
constexpr double kNewtonArcReduction = 0.75;
constexpr double kFailureArcReduction = 0.25;

// If even a predictor this short fails, the last accepted point was too far from the path. The
// continuation then starts anew from the current point, which moves it past the singularity.
constexpr double kMinArcLength = 0.01;

// An iterate is extrapolated to theta = 0 if the barrier parameter is below this,
constexpr double kExtrapolationBarrierParameter = 1e-5;
// and the tangent is shorter than this. Its norm tends to 1 once the active set has settled.
constexpr double kMaxSettledTangentNorm = 3.0;
// Below this barrier parameter, round-off may keep the tangent long, so its norm is ignored.
constexpr double kFinalBarrierParameter = 1e-9;
// Below this barrier parameter, the steps are round-off error.
constexpr double kMinBarrierParameter = 1e-20;
// The continuation fails after this many iterations in which theta has not halved.
constexpr int kMaxStallIterations = 300;

}  // namespace

PathFollower::PathFollower(BlockArrowSystem& system, const HomotopyStart& start,
                           double regularization)
    : homotopy_(system, start, regularization),
      arc_length_(kInitialArcLength),
      best_x_(homotopy_.initial_point().x) {}

std::optional<PathIterate> PathFollower::compute_next_iterate() {
  if (stall_count_ >= kMaxStallIterations) return std::nullopt;
  std::optional<PathVector> point =
      current_model_ ? choose_next_point() : homotopy_.initial_point();
  if (!point) return std::nullopt;
  const double theta = point->theta;
  const double barrier_parameter = homotopy_.compute_barrier_parameter(theta);
  if (!(barrier_parameter > kMinBarrierParameter)) return std::nullopt;

  const PathModel& model = current_model_.emplace(homotopy_, std::move(*point));
  ++stall_count_;
  if (theta < reference_theta_ / 2) {
    stall_count_ = 0;
    reference_theta_ = theta;
  }
  if (model.residual() <= best_residual_) {
    best_residual_ = model.residual();
    best_x_ = model.point().x;
  }
  const bool is_near_end = barrier_parameter < (model.tangent_norm() < kMaxSettledTangentNorm
                                                    ? kExtrapolationBarrierParameter
                                                    : kFinalBarrierParameter);
  return PathIterate{model.residual(), theta, is_near_end && model.distance() < kInfinity};
}

// Returns nothing if the start itself is not on the path.
std::optional<PathVector> PathFollower::choose_next_point() {
  const double distance = current_model_->distance();
  const bool is_stalled = arc_length_ < kMinArcLength && distance < kInfinity;
  if (is_stalled) arc_length_ = kInitialArcLength;
  if (distance <= kMaxPathDistance || is_stalled) {
    if (accepted_model_ && current_model_->has_turned_since(*accepted_model_))
      direction_ = -direction_;
    if (current_model_->point().theta >= 1) direction_ = -1;
    accepted_model_ = std::move(current_model_);
    if (newton_step_count_ > 0) arc_length_ *= kNewtonArcReduction;
  } else if (newton_step_count_ < kMaxNewtonStepCount && distance < max_distance_) {
    ++newton_step_count_;
    max_distance_ = kMaxNewtonGrowth * distance;
    return current_model_->take_corrector();
  } else if (accepted_model_) {
    arc_length_ *= kFailureArcReduction;
    homotopy_.load_newton_matrix(accepted_model_->point());
  } else {
    return std::nullopt;
  }
  newton_step_count_ = 0;
  max_distance_ = kMaxRecoverableDistance;
  return accepted_model_->take_predictor(direction_, arc_length_, workspace_);
}

Homotopy::Vector PathFollower::extrapolate_solution() const {
  return current_model_.value().extrapolate_solution();
}

}  // namespace bvi
