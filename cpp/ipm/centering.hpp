// Newton's method for one point of the central path, which is a smooth function of the data.
//
// The center x for the barrier parameter t has positive slacks s and duals d at its finite bounds:
//
//     F(x) + kProximalRatio t (x - anchor) = d_lower - d_upper,        s d = t
//
// in scaled units. The proximal term keeps the center finite where the problem has no interior, and
// even where it is infeasible. All vectors are flat, (u.ravel(), y), unscaled, and on one process.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "ipm/kernel.hpp"

namespace bvi {

// The proximal weight relative to t. Its bias is then small compared with that of the barrier.
inline constexpr double kProximalRatio = 1e-2;

// A finite bound of a variable whose bounds differ, with its slack and its dual.
struct BarrierPair {
  Index variable;
  double sign;  // 1 for a lower bound, and -1 for an upper bound.
  double bound;
  double slack = 0, dual = 0;
};

struct Center {
  std::vector<double> x;
  std::vector<BarrierPair> pairs;
  // What the last Newton matrix adds to the Jacobian of F. It is huge for a fixed variable.
  std::vector<double> diagonal;
};

struct CenteringProblem {
  std::vector<double> lower, upper;
  double barrier_parameter;
  // Writes F(x) to its second argument. It is called only within the bounds.
  std::function<void(const std::vector<double>&, std::vector<double>&)> evaluate_operator;
  // Loads the Jacobian of F at x into the kernel.
  std::function<void(const std::vector<double>&)> load_jacobian;
};

class CenteringSolver {
 public:
  using Vector = std::vector<double>;

  // `kernel` must outlive the solver. The linking variables begin at `link_start`.
  CenteringSolver(IpmKernel& kernel, Index link_start, Vector anchor, Vector variable_scale,
                  double objective_scale);

  // Starts from the center `previous` of a similar problem or, if that is null, from the anchor.
  // After a success, the kernel has the factors of the Newton matrix at the center.
  std::optional<Center> find_center(const CenteringProblem& problem, const Center* previous);

  Index size() const { return std::ssize(anchor_); }
  int factorization_count() const { return factorization_count_; }

 private:
  struct Direction {
    Vector x, slacks, duals;
    double step;  // The longest that keeps the slacks and duals positive, and at most 1.
    double norm;  // The largest relative change.
  };

  // Moves `previous` into the bounds of `problem`, unless the pairs differ.
  std::optional<Center> transfer_center(const CenteringProblem& problem,
                                        const Center& previous) const;
  // Returns `x`, moved into the interior, with duals that suit a larger barrier parameter.
  Center build_start(const CenteringProblem& problem, const Vector& x, const Vector& values,
                     double barrier_parameter) const;
  double compute_mean_squared_residual(const CenteringProblem& problem, const Vector& x,
                                       const Vector& values) const;

  // Returns true if the steps have moved `center` to the center of `problem`.
  bool run_newton(const CenteringProblem& problem, Center& center, bool is_warm);
  // Sets the kernel's matrix, and `rhs_` to the negated residual of the rows.
  void load_newton_system(const CenteringProblem& problem, Center& center);
  // Sets `direction_` to the step that changes the product of pair k by `product_changes_[k]`.
  void compute_direction(const Center& center, double accuracy);
  // Moves along `direction_` as far as F stays finite, and updates `values_`.
  bool take_step(const CenteringProblem& problem, Center& center, double step);

  IpmKernel& kernel_;
  Index link_start_;
  Vector anchor_, variable_scale_, diagonal_scale_;
  double objective_scale_;
  Vector values_, rhs_, product_changes_, trial_x_;
  Direction direction_{};
  int factorization_count_ = 0;
};

}  // namespace bvi
