// The step rule for an affine problem: Mehrotra's predictor-corrector steps, with a regularization
// that is kept as small as the accuracy of the factors allows. The step rules for nonlinear
// problems may use its directions.
#pragma once

#include <optional>

#include "ipm/kernel.hpp"

namespace bvi {

struct Step {
  double length;          // It is 0 if the rule has restarted, and NaN if it found no step.
  double pending_length;  // The part of the step that the kernel has yet to take.
};

class PredictorCorrector {
 public:
  // See IpmKernel::compute_direction() for `use_mean_step`.
  PredictorCorrector(double initial_regularization, bool use_mean_step)
      : regularization(initial_regularization),
        initial_regularization_(initial_regularization),
        use_mean_step_(use_mean_step) {}

  double regularization;

  // Computes the next step, or restarts with a larger barrier parameter after repeated short steps.
  Step compute_step(IpmKernel& kernel, const IterationInfo& info);

  // Computes a direction in `kernel`, adapts the regularization, and returns the longest step.
  double compute_direction(IpmKernel& kernel, const IterationInfo& info,
                           double min_barrier_parameter);

  // Raises `regularization` or extends the precision. Returns false if neither is possible.
  bool try_improve_accuracy(IpmKernel& kernel);

 private:
  bool should_restart(const IterationInfo& info) const;
  bool is_overregularized(const IterationInfo& info) const;
  bool try_increase_regularization(IpmKernel& kernel);
  bool try_extend_precision(IpmKernel& kernel);
  void decrease_regularization(IpmKernel& kernel);
  void set_regularization(IpmKernel& kernel, double value);

  double initial_regularization_;
  double initial_infeasibility_ratio_ = 1;  // Infeasibility over barrier parameter, and at least 1.
  bool use_mean_step_;
  std::optional<double> insufficient_regularization_;  // The last value that had to be increased.
  std::optional<IterationInfo> previous_info_;
  int slow_step_count_ = 0;
  int short_step_count_ = 0;  // Consecutive ones.
  int restart_count_ = 0;
  int deferred_extension_count_ = 0;
  bool is_extended_precision_slow_ = false;
};

}  // namespace bvi
