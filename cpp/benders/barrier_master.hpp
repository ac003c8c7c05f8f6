// The master of Benders decomposition on the central path. It finds the step dz of
//
//     g + G dz + ExpectedOutput(dz) = sum(sign * bound_dual),        slack * bound_dual = t
//
// by damped primal-dual Newton steps. The unknown is the step rather than z, because near a
// nonsmooth point the last digit of z is too coarse. All processes compute the same steps.
#pragma once

#include "benders/expected_output.hpp"

namespace bvi {

// The first-stage operator, linearized at z. The matrix is row-major.
struct FirstStageModel {
  const double *z, *g, *G;
  double barrier_parameter;
};

class BarrierMaster {
 public:
  using Vector = std::vector<double>;

  // `scale` is the typical magnitude of each entry of z.
  BarrierMaster(ExpectedOutput expected_output, const Vector& lower, const Vector& upper,
                Vector scale);

  ExpectedOutput& expected_output() { return expected_output_; }
  const Vector& step() const { return dz_; }

  // Sets step() to the last Newton iterate. The first is the previous step if `is_warm_start`,
  // which requires the same z, and otherwise zero.
  void solve_step(const FirstStageModel& model, bool is_warm_start);

 private:
  struct Bound {
    int variable;
    double sign, value;
    double dual = 0;
  };

  double compute_slack(const Bound& bound, const Vector& dz) const;
  Vector compute_residual(const Vector& dz);
  Vector compute_jacobian();
  bool compute_direction(const Vector& residual, Vector& direction);
  double search_line(const Vector& direction, double slope, double max_step);

  ExpectedOutput expected_output_;
  std::vector<Bound> bounds_;
  std::vector<int> fixed_variables_;
  Vector scale_, dz_;
  Index size_;
  FirstStageModel model_{};
};

}  // namespace bvi
