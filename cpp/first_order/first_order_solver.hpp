// Projection methods for a `BlockArrowProblem`, which need no Jacobian, factorization or Lipschitz
// constant. With P the projection, t the step size and D a diagonal metric, the iterations are
//
//   extragradient   v = P(u - t D f(u)),  u <- P(u - t D f(v))                    (Korpelevich)
//   projected       u <- P(u - t D f(u) - t_old D (f(u) - f(u_old)))      (Malitsky and Tam)
//
// The last term lets one projection per step converge even if f is only monotone. A step is
// accepted if t |f(v) - f(u)| is sufficiently smaller than |v - u|. Both methods restart from their
// running average when it has the smaller residual.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "first_order/projections.hpp"
#include "parallel/parallel_for.hpp"
#include "parallel/process_group.hpp"
#include "structure/block_arrow_problem.hpp"

namespace bvi {

struct FirstOrderOptions {
  bool use_extragradient;
  std::vector<double> metric;  // The diagonal of D, for a block and then for the links.
  std::vector<ProjectionSet> sets;
  // The nonlinear part of f, if there is one. It overwrites row-major u and y with its value there.
  std::function<void(double* u, double* y)> nonlinear_term;
};

struct FirstOrderResult {
  double residual;  // The natural residual.
  int iteration_count;
};

// Arrays u and y are in the problem's order, and u is row-major with one row for each scenario.
class FirstOrderSolver {
 public:
  virtual ~FirstOrderSolver() = default;

  virtual const BlockArrowProblem& problem() const = 0;

  virtual void start_at(const double* u, const double* y) = 0;

  // Iterates until the natural residual is at most `tolerance`, or `max_iter` times. If the problem
  // is affine and has no links, each scenario has its own step size and restarts.
  virtual FirstOrderResult run_iterations(double tolerance, int max_iter) = 0;

  // Takes one step with t = 1, without a test, a restart or the reflected term.
  virtual void take_fixed_step() = 0;

  virtual void write_point(double* u, double* y) const = 0;
};

// All arguments but `options` must outlive the result.
std::unique_ptr<FirstOrderSolver> create_first_order_solver(const BlockArrowProblem& problem,
                                                            const BlockPattern& pattern,
                                                            FirstOrderOptions options,
                                                            const ProcessGroup& process_group,
                                                            ParallelContext& context);

}  // namespace bvi
