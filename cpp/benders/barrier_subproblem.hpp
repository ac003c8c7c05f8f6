// The Benders subproblem (32) on the central path, and the derivatives of its solution.
//
// Each block of the kernel is one scenario, whose last variables s make its rows elastic. With p
// its probability and y the parameters, which are the kernel's linking variables:
//
//     f(u) + E (y + sqrt(p) s) = sum(sign * bound_dual),     slack * bound_dual = t
//     H s + sqrt(p) (C u - b_M) = 0
//
// So a scenario is solved at its own parameters y + sqrt(p) s, which equal y if its output C u is
// the master's prediction b_M. The caller loads H with the other coefficients.
//
// An iteration calls compute_columns(), then predict_step() for the master's solution, and then
// compute_centering_step() a few times. A computed step is pending: the caller may shorten it
// through the kernel, and the next call other than predict_step() takes it. Nothing here
// communicates between processes.
#pragma once

#include <memory>

#include "ipm/kernel.hpp"

namespace bvi {

// A column has a row for each output. These entries come first, and the derivatives in y follow.
enum ColumnEntry {
  kOutputValue,      // C u at the iterate.
  kCenteringChange,  // Its change by a full Newton step at the same t and y.
  kBarrierSlope,     // The derivative of that change in t, multiplied by t.
  kFirstDerivative,
};

class BarrierSubproblem {
 public:
  // The blocks of `kernel` must be the scenarios, and end with `elastic_count` free variables s,
  // one for each of the first parameters. `kernel` must have a centered iterate, and must outlive
  // this object.
  BarrierSubproblem(IpmKernel& kernel, int elastic_count);
  ~BarrierSubproblem();

  Index scenario_count() const;
  int parameter_count() const;
  int elastic_count() const;

  // Computes a Newton step toward the central point for `t`, in the scenarios whose last step was
  // short. Returns the number of scenarios in which this step is short too.
  double compute_centering_step(const double* y, double t);
  void take_pending_step();

  // Factors the scenarios, and writes their row-major columns. With `is_averaged`, it writes only
  // the probability-weighted sum. Otherwise `centers` receives each scenario's own parameters.
  // Returns the probability-weighted sum of the numbers of finite bounds.
  double compute_columns(const double* y, double t, bool is_averaged, double* columns,
                         double* centers);

  // Computes the Newton step to the parameters y + `dy` and to `t`, on the factors of
  // compute_columns(), and sets b_M to its output. Returns the probability-weighted sum of the
  // step's errors in the complementarity products.
  double predict_step(const double* y, const TableSegment& dy, double t);

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace bvi
