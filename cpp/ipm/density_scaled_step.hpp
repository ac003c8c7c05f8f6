// The step rule of a game whose players' rows are divided by their risk densities.
//
// The kernel gives each tail indicator a separate step length, and its duals absorb the
// linearization error of the costs. The rows of the risk measures therefore need no line search.
// The first-stage rows are sigmoids in z, on which Newton steps can oscillate, so z gets an
// adaptive proximal term.
#pragma once

#include "ipm/nonlinear_step_rules.hpp"

namespace bvi {

class DensityScaledStep final : public NonlinearStepRule {
 public:
  // `line_search_mask` selects the rows of (u_w, y) outside the risk measures. It is empty if those
  // are affine, and there is then no line search. The last `threshold_count` linking variables are
  // the players' thresholds v, which are not damped.
  DensityScaledStep(double regularization, std::vector<char> line_search_mask, int threshold_count);

  void prepare_system(BlockArrowSystem& system) override;
  int max_stall_iterations() const override;
  double measure_infeasibility(const IterationInfo& info) override;
  Step compute_step(BlockArrowSystem& system, const IterationInfo& info) override;

 private:
  bool is_too_slow(double barrier_parameter);
  double compute_step_length(BlockArrowSystem& system, const IterationInfo& info);
  void update_damping(BlockArrowSystem& system, double barrier_parameter);

  std::vector<char> line_search_mask_;
  int threshold_count_;
  Index window_length_ = 0;
  std::vector<double> barrier_history_;  // The lowest barrier parameter up to each iteration.
  double previous_step_;
  int short_step_count_ = 0;
  double damping_ = 0;
  std::vector<double> previous_move_;
  double previous_barrier_parameter_ = 0;
};

}  // namespace bvi
