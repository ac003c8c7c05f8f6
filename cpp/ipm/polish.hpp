// Solution polishing: Newton steps without a barrier, from an estimate of the active bounds.
#pragma once

#include <functional>

#include "ipm/kernel.hpp"

namespace bvi {

// Receives the index and the natural residual of a trial point, and returns true to accept it.
using TrialCallback = std::function<bool(int trial_index, double residual)>;

// Takes active-set steps until `is_done` returns true or they stop making progress, and returns the
// last result of `is_done`. Trial 0 lies at `step` along the kernel's direction.
//
// `is_cold_start` states that no interior-point iterations have led to the point. The steps then
// need not make steady progress, and each one forms a new Schur complement.
bool take_active_set_steps(IpmKernel& kernel, double step, double regularization,
                           bool is_cold_start, const TrialCallback& is_done);

// Decides when the interior-point iterates are close enough to a solution to try polishing.
class PolishSchedule {
 public:
  // `tolerance` is the natural residual that the solve must reach.
  PolishSchedule(double tolerance, bool is_affine);

  bool should_polish(const IterationInfo& info, double step) const;

  // Tightens the criteria, so that the next attempt waits for further progress.
  void record_attempt(const IterationInfo& info);

 private:
  double tolerance_;
  double identification_merit_;
  double degenerate_pair_threshold_;
  double merit_threshold_;
  int attempt_count_ = 0;
};

}  // namespace bvi
