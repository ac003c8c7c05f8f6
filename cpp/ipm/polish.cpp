#include "ipm/polish.hpp"

#include <utility>

namespace bvi {
namespace {

// The limit on the steps of one attempt. From a good estimate, far fewer suffice.
constexpr int kMaxStepCount = 8;
// The system of a wrong active set is often singular. This regularization keeps its step short.
constexpr double kActiveSetRegularization = 1e-5;
// The Schur complement is formed again only if the active set changes in a larger fraction of the
// blocks than this.
constexpr double kMaxChangedFraction = 0.03;
// A wrong active set may increase the residual for one step. An increase by this factor over the
// first residual indicates a singular system.
constexpr double kMaxTotalResidualGrowth = 1e3;
// Progress requires that the residual halves in every two steps and, after the first
// kUnrestrictedTrialCount trials, that no step increases it by more than kMaxStepResidualGrowth.
constexpr int kUnrestrictedTrialCount = 2;
constexpr double kMaxStepResidualGrowth = 10;
// With an unchanged active set, a step should reduce the residual by at least this factor.
constexpr double kExpectedResidualReduction = 100;

// The limit on the attempts of one interior-point solve, because a failed attempt is wasted work.
constexpr int kMaxAttemptCount = 4;
// The active set counts as identified if the mean block has fewer degenerate pairs than this, the
// merit is below kIdentificationMerit, and the step is longer than kIdentificationStep.
constexpr double kMaxDegeneratePairCount = 0.35;
constexpr double kIdentificationMerit = 1e-4;
constexpr double kIdentificationStep = 0.8;
// The steps solve only one linearization of a nonlinear problem. Above this merit its error makes
// most attempts fail, and whether one succeeds depends on round-off and on the units.
constexpr double kNonlinearIdentificationMerit = 1e-7;
// Below this merit, interior-point steps gain little, so polishing is tried in any case.
constexpr double kFinalMerit = 1e-10;
// After a failed attempt, the merit must fall by this factor to trigger another.
constexpr double kRetryMeritReduction = 1e3;
// Within this multiple of the tolerance, the next interior-point step may converge without
// polishing, unless the barrier parameter has already reached round-off level.
constexpr double kNearConvergenceFactor = 10;
constexpr double kRoundoffBarrierParameter = 1e-14;

}  // namespace

bool take_active_set_steps(IpmKernel& kernel, double step, double regularization,
                           bool is_cold_start, const TrialCallback& is_done) {
  double trial_regularization = std::max(regularization, kActiveSetRegularization);
  kernel.set_regularization(trial_regularization);
  TrialInfo trial = kernel.begin_active_set(step);
  const double first_residual = trial.residual;
  double previous_residual = kInfinity, second_previous_residual = kInfinity;
  for (int index = 0; index < kMaxStepCount; ++index) {
    const double residual = trial.residual;
    if (is_done(index, residual)) return true;
    const bool has_progress =
        residual < second_previous_residual / 2 &&
        (index < kUnrestrictedTrialCount || residual <= kMaxStepResidualGrowth * previous_residual);
    if (!(residual < kMaxTotalResidualGrowth * first_residual && (has_progress || is_cold_start)))
      break;

    bool update_schur =
        is_cold_start || (index > 0 && trial.changed_fraction > kMaxChangedFraction);
    // Once the active set is stable, only the proximal term keeps a step from being exact.
    if (trial.changed_fraction == 0 && residual > previous_residual / kExpectedResidualReduction &&
        trial_regularization > regularization) {
      trial_regularization = regularization;
      kernel.set_regularization(trial_regularization);
      update_schur = true;
    }
    second_previous_residual = std::exchange(previous_residual, residual);
    trial = kernel.step_active_set(update_schur);
  }
  kernel.set_regularization(regularization);
  return false;
}

PolishSchedule::PolishSchedule(double tolerance, bool is_affine)
    : tolerance_(tolerance),
      identification_merit_(is_affine ? kIdentificationMerit : kNonlinearIdentificationMerit),
      degenerate_pair_threshold_(kMaxDegeneratePairCount),
      merit_threshold_(kFinalMerit) {}

bool PolishSchedule::should_polish(const IterationInfo& info, double step) const {
  const double merit = info.merit();
  const bool is_active_set_identified = info.degenerate_pair_count < degenerate_pair_threshold_ &&
                                        merit < identification_merit_ && step > kIdentificationStep;
  const bool is_needed = info.residual > kNearConvergenceFactor * tolerance_ ||
                         info.barrier_parameter < kRoundoffBarrierParameter;
  return attempt_count_ < kMaxAttemptCount && is_needed &&
         (is_active_set_identified || merit < merit_threshold_);
}

void PolishSchedule::record_attempt(const IterationInfo& info) {
  degenerate_pair_threshold_ = info.degenerate_pair_count / 2;
  merit_threshold_ = std::min(info.merit() / kRetryMeritReduction, kFinalMerit);
  ++attempt_count_;
}

}  // namespace bvi
