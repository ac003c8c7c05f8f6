// A homotopy that joins a known point to a solution of a system that is not monotone.
//
// One parameter theta, which runs from 1 to 0, controls the barrier, the infeasibility and the
// weight of the tail indicators' rows. In scaled units, with a slack s and a dual d for each bound:
//
//     m F(x) + theta (rho (x - x0) + d0 - r) = d_lower - d_upper,        s d = theta t0
//
// In the row of a tail indicator, m = 1 - theta and r = 0. In any other row, m = 1 and r = F(x0).
// The start (x0, d0) solves these equations at theta = 1, where the indicators do not respond to
// the costs. If the risk-neutral system is monotone, that solution is unique, so a path of
// solutions cannot return to theta = 1.
//
// Vectors are stored in the problem's units. The links come first, followed by the scenarios of
// this process, so that all processes round the entries of the links alike.
#pragma once

#include <Eigen/Core>
#include <vector>

#include "ipm/block_arrow_system.hpp"
#include "ipm/predictor_corrector.hpp"

namespace bvi {

// A point (x, s, d, theta) of the homotopy, or a step from one.
struct PathVector {
  Eigen::ArrayXd x, slack, dual;
  double theta = 0;

  // Adds `factor` times `other`.
  void add_multiple(double factor, const PathVector& other);
  // Sets this vector to first_factor * first + second_factor * second. Either may be this vector.
  void assign_sum(double first_factor, const PathVector& first, double second_factor,
                  const PathVector& second);
  // Sets s, d and theta to the relative changes that `step` makes in `point`. Leaves x empty.
  void assign_relative_change(const PathVector& step, const PathVector& point);
};

struct HomotopyStart {
  Eigen::ArrayXd x;          // Its tail indicators are those at which every risk density is 1.
  double barrier_parameter;  // t0
  std::vector<char> is_indicator;  // A mask over the variables of a block.
};

// The equations above, and their Newton systems. A parameter `f` is F at the point next to it.
class Homotopy {
 public:
  using Vector = Eigen::ArrayXd;

  // `system` must be allocated, and must outlive this object.
  Homotopy(BlockArrowSystem& system, const HomotopyStart& start, double regularization);

  BlockArrowSystem& system() const { return system_; }
  const PathVector& initial_point() const { return initial_point_; }
  // Returns the scaled product s d on the path at `theta`.
  double compute_barrier_parameter(double theta) const { return theta * barrier_parameter_; }

  void evaluate_operator(const Vector& x, Vector& f) const;
  Vector clip_to_bounds(const Vector& x) const { return x.max(lower_).min(upper_); }
  // Returns the largest entry of the natural residual of F, in the problem's units.
  double compute_residual(const Vector& x, const Vector& f) const;

  // Returns an inner product of two results of assign_relative_change(), over all processes.
  double compute_inner_product(const PathVector& first, const PathVector& second) const;

  // Makes the Newton matrix at `point` that of the following solves. Returns false if the Jacobian
  // is not finite.
  bool load_newton_matrix(const PathVector& point);

  // Factors the matrix, which must be that of `point`, and writes the derivative of the path in
  // log(theta). Returns the sign of the determinant.
  int compute_tangent(const PathVector& point, const Vector& f, PathVector& tangent);

  // Writes a step at fixed theta from `point` toward the path, with the matrix of `origin`.
  void compute_chord_step(const PathVector& origin, const PathVector& point, const Vector& f,
                          PathVector& step);

 private:
  void collect_pairs();
  // Adds the sum of sign * pair_values over the pairs of each variable to `values`.
  template <class PairValues>
  void add_signed_pair_values(const PairValues& pair_values, Vector& values) const;
  // Writes the derivative of the rows in theta.
  void differentiate_rows(const Vector& x, const Vector& f, Vector& derivative) const;
  void divide_by_row_weights(double theta, Vector& values) const;
  void load_diagonal(const PathVector& point);
  // On entry, step.x is the change of the rows that the step should make, and step.dual is the
  // change of the products s d.
  LinearSolveInfo solve_newton_system(const PathVector& origin, PathVector& step);
  double compute_error_scale(double theta) const;

  BlockArrowSystem& system_;
  PredictorCorrector regularization_control_;
  double barrier_parameter_;
  double initial_product_;  // t0 in the problem's units.
  Index link_count_;
  Vector lower_, upper_;
  Vector diagonal_scale_;  // The typical magnitude of each diagonal entry of the Jacobian.
  Vector row_shift_;       // d0 - r
  std::vector<Index> indicator_indices_, fixed_indices_;
  // For each pair (s, d): its variable, and 1 for a lower bound or -1 for an upper bound.
  std::vector<Index> pair_variables_;
  Vector pair_signs_;
  Index link_pair_count_ = 0;
  double theta_weight_ = 0;  // In the inner product.
  PathVector initial_point_;
};

}  // namespace bvi
