// The step rules for a general nonlinear problem, and the parts that those for games share.
#pragma once

#include <limits>
#include <vector>

#include "ipm/step_rule.hpp"

namespace bvi {

inline constexpr Step kFailedStep{std::numeric_limits<double>::quiet_NaN(), 0};

// Starts the kernel from (u, y), centered for at most `barrier_parameter`, and linearizes there.
// Returns false if the operator is not finite at any centered point that was tried.
bool start_and_linearize(BlockArrowSystem& system, const double* u, const double* y,
                         double barrier_parameter);

// A point or a direction in the problem's order. `u` is row-major, with one row for each scenario.
struct BlockPoint {
  std::vector<double> u, y;

  void resize(const BlockArrowProblem& problem) {
    u.resize(problem.scenario_count * problem.entries.block_size);
    y.resize(problem.entries.link_count);
  }
};

// The base of the rules that linearize the problem at the end of each step.
class NonlinearStepRule : public IpmStepRule {
 protected:
  using IpmStepRule::IpmStepRule;

  // Copies the kernel's iterate to `point`.
  static void read_point(BlockArrowSystem& system, BlockPoint& point);

  // Copies the kernel's iterate to `point_`, and its direction to `direction_`. Returns false if
  // the direction is not finite on some process.
  bool read_direction(BlockArrowSystem& system);

  // Sets `trial_` to the projection of `point_` plus a step along `direction_` onto the bounds.
  void set_trial_point(BlockArrowSystem& system, const std::vector<double>& scenario_steps,
                       double link_step);

  // Writes each scenario's largest scaled linearization error at `trial_`, or infinity where that
  // is undefined, and returns the error of the link terms. A zero in `variable_scale` excludes a
  // row.
  double compute_trial_errors(BlockArrowSystem& system, const std::vector<double>& variable_scale,
                              std::vector<double>& scenario_errors);

  // Halves `step` until the linearization error is smaller than the predicted decrease, and returns
  // it, or 0 if it becomes negligible. `trial_` and `trial_error_` then belong to that step.
  double find_acceptable_step(BlockArrowSystem& system, const IterationInfo& info,
                              const std::vector<double>& variable_scale, double step);

  // Linearizes at `trial_`, which the kernel has reached by `step`. If the pattern has grown, the
  // new kernel starts from there.
  Step finish_step(BlockArrowSystem& system, double step, double barrier_parameter);

  // Starts the kernel again from `trial_`. It fails if the operator is not finite near that point.
  Step restart_at_trial(BlockArrowSystem& system, double barrier_parameter);

  BlockPoint point_, direction_, trial_;
  double trial_error_ = 0;

 private:
  ScenarioArray block_errors_, link_errors_;
};

// Predictor-corrector steps, which are halved until the linearization is accurate enough.
class LineSearch final : public NonlinearStepRule {
 public:
  explicit LineSearch(double regularization) : NonlinearStepRule(regularization) {}

  double measure_infeasibility(const IterationInfo& info) override;
  Step compute_step(BlockArrowSystem& system, const IterationInfo& info) override;

 private:
  // A bound on the infeasibility. Like the linearization error, it weights rows less near a bound.
  double infeasibility_ = kInfinity;
};

// Newton steps without a line search, which fail as soon as the bounds shorten them much.
class FullNewtonStep final : public NonlinearStepRule {
 public:
  explicit FullNewtonStep(double regularization) : NonlinearStepRule(regularization) {}

  int max_stall_iterations() const override;
  Step compute_step(BlockArrowSystem& system, const IterationInfo& info) override;
};

}  // namespace bvi
