// The step rule of a game whose risk-averse players share rows.
//
// The central path has a turning point where a scenario has several equilibria for the same z and
// v. Such a scenario gets a proximal term on its tail indicators eta, which lets it move to its
// other branch while the remaining scenarios proceed. This is pseudo-transient continuation,
// applied to each scenario separately. psi is the inverse of the smoothing's derivative.
#pragma once

#include "ipm/nonlinear_step_rules.hpp"

namespace bvi {

// Chooses a step length and a proximal weight for each scenario.
class PseudoTransientStep final : public NonlinearStepRule {
 public:
  // The tail indicator of one risk-averse player.
  struct Indicator {
    Index index;     // In u_w.
    double kappa;    // The derivative of the risk density in eta.
    bool has_poles;  // True if psi grows like distance^(-1/2) at 0 and 1.
  };

  PseudoTransientStep(double regularization, std::vector<Indicator> indicators)
      : NonlinearStepRule(regularization), indicators_(std::move(indicators)) {}

  void prepare_system(BlockArrowSystem& system) override;
  int max_stall_iterations() const override;
  double measure_infeasibility(const IterationInfo& info) override;
  Step compute_step(BlockArrowSystem& system, const IterationInfo& info) override;

 private:
  double compute_mean(BlockArrowSystem& system, const std::vector<double>& values) const;
  void estimate_unit_errors(BlockArrowSystem& system);
  double limit_steps(BlockArrowSystem& system, double step, double max_error);
  void update_infeasibilities(BlockArrowSystem& system, double step);
  void update_damping(BlockArrowSystem& system, double barrier_parameter);
  void correct_near_poles(Index block_size);

  std::vector<Indicator> indicators_;
  double total_scenario_count_ = 0;  // Of all processes.
  bool has_started_ = false;
  // These have an entry for each scenario. The kernel's infeasibility is dominated by psi, so the
  // rule keeps its own estimates.
  std::vector<double> infeasibilities_, scenario_steps_, unit_errors_, damping_;
  ScenarioArray previous_moves_;  // The previous direction in eta.
};

}  // namespace bvi
