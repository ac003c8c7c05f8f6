// Arclength continuation along the path of a `Homotopy`, through its turning points.
#pragma once

#include <optional>
#include <vector>

#include "ipm/path_model.hpp"

namespace bvi {

// The outcome of one factorization.
struct PathIterate {
  double residual;  // The natural residual of the original system.
  double theta;
  bool is_near_end;  // If true, PathFollower::extrapolate_solution() may return a solution.
};

class PathFollower {
 public:
  // See `Homotopy` for the arguments.
  PathFollower(BlockArrowSystem& system, const HomotopyStart& start, double regularization);
  PathFollower(const PathFollower&) = delete;

  // Returns the next iterate from theta = 1 toward 0, or nothing if the iterates have stalled or
  // reached round-off.
  std::optional<PathIterate> compute_next_iterate();

  // Returns an estimate of x at theta = 0, from the last iterate.
  Homotopy::Vector extrapolate_solution() const;
  // Returns the x of the iterate with the smallest residual.
  Homotopy::Vector get_best_point() const { return homotopy_.clip_to_bounds(best_x_); }
  const BlockArrowProblem& problem() const { return homotopy_.system().problem(); }

 private:
  std::optional<PathVector> choose_next_point();

  Homotopy homotopy_;
  std::optional<PathModel> current_model_;
  std::optional<PathModel> accepted_model_;  // The last one on the path.
  std::vector<PathVector> workspace_;
  int direction_ = -1;  // The sign of the change of theta.
  double arc_length_;
  int newton_step_count_ = 0;  // Since the last predictor.
  double max_distance_ = 0;    // From which another Newton step is tried.
  int stall_count_ = 0;        // The iterations since theta fell to `reference_theta_`.
  double reference_theta_ = 1;
  Homotopy::Vector best_x_;
  double best_residual_ = kInfinity;
};

}  // namespace bvi
