#include "ipm/solver.hpp"

#include "ipm/polish.hpp"
#include "ipm/termination.hpp"

namespace bvi {

IpmStatus run_interior_point(BlockArrowSystem& system, IpmStepRule& rule,
                             std::optional<double> polish_tolerance,
                             const std::function<bool(const IterationInfo&)>& is_done) {
  StallCounter stall_counter;
  PolishSchedule polish_schedule(polish_tolerance.value_or(0), system.block_operator().is_affine());
  Step step{0, 0};
  system.kernel().set_regularization(rule.predictor_corrector.regularization);
  while (true) {
    IterationInfo info = system.kernel().evaluate_iterate(step.pending_length);
    info.step = step.length;
    if (is_done(info)) return IpmStatus::kConverged;

    IterationInfo measured_info = info;
    measured_info.infeasibility = rule.measure_infeasibility(info);
    if (has_diverged(measured_info)) return IpmStatus::kDiverged;
    stall_counter.record_iteration(measured_info);
    if (stall_counter.is_stalled(rule.max_stall_iterations())) return IpmStatus::kStalled;

    step = rule.compute_step(system, info);
    if (!(step.length >= 0)) return IpmStatus::kStepFailed;
    if (step.length == 0) stall_counter = {};  // The rule has restarted.
    if (!polish_tolerance || !polish_schedule.should_polish(measured_info, step.length)) continue;

    polish_schedule.record_attempt(measured_info);
    const auto is_trial_done = [&](int, double residual) {
      info.residual = residual;
      info.step = 1;
      info.is_trial = true;
      return is_done(info);
    };
    if (take_active_set_steps(system.kernel(), step.pending_length,
                              rule.predictor_corrector.regularization,
                              /*is_cold_start=*/false, is_trial_done))
      return IpmStatus::kConverged;
    step = {0, 0};  // Polishing has taken the pending step.
  }
}

}  // namespace bvi
