// The interior-point kernel: the steps of Mehrotra's predictor-corrector method, and active-set
// steps, on a `BlockArrowProblem`.
//
// A caller sets a starting point, and then alternates evaluate_iterate() and compute_direction().
// It may change the coefficients before any evaluation, which is how nonlinear problems are solved.
// Arrays u and y are in the problem's order, and u is row-major with one row for each scenario.
#pragma once

#include <memory>

#include "ipm/iteration_info.hpp"
#include "ipm/kernel_analysis.hpp"
#include "ipm/scaling.hpp"

namespace bvi {

// The scaled weight of the proximal term that keeps the Newton systems definite.
inline constexpr double kDefaultRegularization = 1e-8;

struct SeparateSolveOptions {
  double tolerance;  // On the natural residual.
  int max_iter;
  // If positive, the solve starts from the current point with this barrier parameter.
  double barrier_parameter;
  int active_set_step_count;  // The steps to try from there before the interior-point method.
};

struct LinearSolveInfo {
  int determinant_sign;
  double residual;  // The largest scaled residual of the linking rows.
};

struct Iterate;

class IpmKernel {
 public:
  // All arguments but `scaling` must outlive the kernel.
  IpmKernel(KernelAnalysis& analysis, const LayoutScaling& scaling,
            const ProcessGroup& process_group, ParallelContext& context);
  ~IpmKernel();

  // Copies the coefficients that are now loaded in the layout.
  void reload_coefficients();

  // Sets the scaled weight of the proximal term that keeps the Newton systems definite.
  void set_regularization(double regularization);

  // Switches to double-double factors if there are no blocks and the cost is acceptable. Returns
  // true if this call changed the precision.
  bool extend_precision();
  bool has_extended_precision() const;

  // Starts from a proximal step from the origin.
  void start_cold();
  // Starts from (u, y), moved into the interior as far as `barrier_parameter` requires.
  void start_at(const double* u, const double* y, double barrier_parameter);
  // Like start_at(), from the current point.
  void recenter_iterate(double barrier_parameter);
  // Sets the current point without centering it, for solve_separately() or active-set steps.
  void set_iterate(const double* u, const double* y);

  // Moves by `step` along the last direction.
  void take_step(double step);
  // Moves by `step` along the last direction, evaluates the new point, and factors its blocks.
  IterationInfo evaluate_iterate(double step);

  // Computes a direction toward a barrier parameter of at least `min_barrier_parameter`.
  //
  // With `use_mean_step`, the step length is the mean of those that the blocks allow, and a block
  // that allows less takes its own. Otherwise the worst block limits all others, and the iteration
  // count grows with the number of blocks.
  DirectionInfo compute_direction(double min_barrier_parameter, bool use_mean_step);

  // Moves by `step` along the last direction, and makes that point the first active-set trial.
  // After the active-set steps, evaluate_iterate(0) resumes the interior-point method.
  TrialInfo begin_active_set(double step);
  TrialInfo step_active_set(bool update_schur);

  // Writes the longest step that each scenario will take along the last direction.
  void write_scenario_steps(double* steps) const;
  // Replaces those lengths by shorter ones.
  void limit_scenario_steps(const double* steps);

  // Solves each scenario to convergence, with the linking variables fixed.
  SeparateSolveInfo solve_separately(const SeparateSolveOptions& options);

  // Writes the blocks' Schur complement on the links as a row-major matrix, at (u, y) centered with
  // `barrier_parameter`. The blocks must be the scenarios. It is not summed over the processes.
  void compute_schur_complement(const double* u, const double* y, double barrier_parameter,
                                double* matrix);
  // Writes that matrix for the last pass that formed it. Its rows are `row_stride` entries apart.
  void write_schur_complement(double* matrix, Index row_stride) const;

  // Sets the diagonal that solve_linear_system() adds to the Jacobian. It must also be called after
  // the coefficients change. Both functions overwrite the iterate.
  void set_diagonal(const double* diagonal_u, const double* diagonal_y);
  // Replaces the right-hand side (u, y) by the solution, whose scaled residual should be at most
  // `accuracy`.
  LinearSolveInfo solve_linear_system(double accuracy, double* u, double* y);

  // Writes the iterate with the smallest residual if `best`, and otherwise the current one.
  void write_point(bool best, double* u, double* y) const;
  void write_trial_point(double* u, double* y) const;
  void write_direction(double* du, double* dy) const;

  // Returns true if the factors have the form L D L'.
  bool is_symmetric() const;
  // Returns how often a block has needed an LU factorization with pivoting.
  Index count_pivoted_lanes() const;

  // For a method that runs its own passes over the blocks.
  Iterate& iterate();

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace bvi
