// The steps along the path of a `Homotopy` that one factorization provides.
//
// The norm of a step is its largest relative change in a slack, a dual or theta, so it needs no
// units.
#pragma once

#include <vector>

#include "ipm/homotopy.hpp"

namespace bvi {

// The tangent and the corrector at one point. All methods but the accessors require that the
// homotopy's Newton matrix is that of point().
class PathModel {
 public:
  // Loads and factors the Newton matrix at `point`.
  PathModel(Homotopy& homotopy, PathVector point);

  const PathVector& point() const { return point_; }
  // The natural residual of the original system.
  double residual() const { return residual_; }
  // The norm of the Newton step toward the path that is orthogonal to the tangent. It is infinite
  // if the operator is not finite.
  double distance() const { return distance_; }
  // The norm of the derivative of the path in log(theta).
  double tangent_norm() const { return tangent_norm_; }

  // Returns whether theta passes an extremum on the path from `previous`.
  bool has_turned_since(const PathModel& previous) const;

  // Returns the point after the corrector, which is damped to stay in the interior.
  PathVector take_corrector() const;

  // Returns the next point along the path. `direction` is the sign of the change of theta.
  // `arc_length` is the norm of the predictor to try first, and is replaced by that for the next
  // point. `workspace` keeps its memory between calls.
  PathVector take_predictor(int direction, double& arc_length,
                            std::vector<PathVector>& workspace) const;

  // Returns an estimate of x at theta = 0, within the bounds.
  Homotopy::Vector extrapolate_solution() const;

 private:
  enum class ChordStatus { kConverged, kTooSlow, kDiverged };

  ChordStatus run_chord_steps(double theta_change, PathVector& point, int& step_count,
                              std::vector<PathVector>& workspace) const;
  // Writes the chord step from `point` that is orthogonal to the tangent, and its relative change.
  void compute_corrector(const PathVector& point, const Homotopy::Vector& f, PathVector& step,
                         PathVector& change) const;

  Homotopy* homotopy_;
  PathVector point_, tangent_, relative_tangent_, corrector_;
  double residual_;
  double distance_ = kInfinity;
  double tangent_norm_ = kInfinity;
  double squared_tangent_length_ = 0;  // In the homotopy's inner product.
  int determinant_sign_ = 1;
};

}  // namespace bvi
