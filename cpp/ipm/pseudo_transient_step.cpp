#include "ipm/pseudo_transient_step.hpp"

#include <numeric>
#include <stdexcept>

namespace bvi {
namespace {

// The solve ends after this many iterations without progress. A change of branch takes many.
constexpr int kMaxStallIterations = 80;
// One step reduces the barrier parameter to no less than this fraction of itself, and of the mean
// infeasibility.
constexpr double kMinBarrierRatio = 0.02;
// The initial infeasibility is capped at this multiple of the barrier parameter, since psi inflates
// the value that the kernel reports.
constexpr double kMaxInitialInfeasibilityRatio = 1e3;

// The linearization error that a scenario may incur, as a multiple of the barrier parameter.
constexpr double kMaxErrorRatio = 30;
// A scaled linearization error below this is round-off.
constexpr double kErrorRoundoffTolerance = 1e-14;
// The shortest step from which the error is extrapolated to a unit step.
constexpr double kMinExtrapolationStep = 1e-8;
// Avoids a division by zero in a scenario that has no linearization error.
constexpr double kMinError = 1e-300;
// A step to a point where a scenario's operator is not finite is divided by this.
constexpr double kBacktrackingDivisor = 4;
// The limit on such reductions, after which the step is negligible.
constexpr int kMaxBacktrackingCount = 30;
// The step of the linking variables is reduced if the mean scenario step is below this fraction of
// it, so that the scenarios do not lag behind.
constexpr double kMinMeanStepRatio = 0.98;
// It is then reduced to this multiple of the mean scenario step.
constexpr double kLinkStepFactor = 1.02;

// The pole correction moves eta at most to this distance from its bound. So small a change barely
// affects the other rows.
constexpr double kMaxPoleDistance = 1e-2;
// The correction multiplies the distance from the bound by at most this factor.
constexpr double kMaxPoleDistanceGrowth = 40;

// A scenario is blocked if its step is shorter than this, while its direction is long.
constexpr double kBlockedStep = 0.3;
// The direction is long if it would move eta by more than this.
constexpr double kBlockedMove = 0.1;
// A scenario oscillates if eta reverses by more than this fraction of its previous move.
constexpr double kOscillationMoveRatio = 0.7;
// The reversal must also exceed this absolute move.
constexpr double kOscillationMove = 0.02;
// Above this barrier parameter, reversals are normal and are ignored.
constexpr double kOscillationBarrierParameter = 1e-3;
// A scenario is converging if its step is longer than this, and its moves shrink or are negligible.
constexpr double kConvergingStep = 0.5;
// A move of eta below this is negligible.
constexpr double kConvergingMove = 1e-3;

// The scaled proximal weight with which a blocked or oscillating scenario starts.
constexpr double kMinDamping = 0.03;
// The upper limit on that weight, which keeps eta able to move.
constexpr double kMaxDamping = 1e3;
// The factor on the weight in each iteration in which the scenario is blocked or oscillates.
constexpr double kDampingGrowth = 4;
// The factor while it is converging, which quickly restores Newton's method.
constexpr double kFastDampingDecay = 0.3;
// The factor in every other iteration.
constexpr double kSlowDampingDecay = 0.9;

}  // namespace

void PseudoTransientStep::prepare_system(BlockArrowSystem& system) {
  const Index scenario_count = system.problem().scenario_count;
  std::vector<Index> indices;
  for (const Indicator& indicator : indicators_) {
    if (indicator.index < 0 || indicator.index >= system.problem().entries.block_size)
      throw std::invalid_argument("the index of a tail indicator is outside the block");
    indices.push_back(indicator.index);
  }
  system.block_operator().block_damping().assign_zero_diagonal(indices, scenario_count);
  total_scenario_count_ = system.process_group().reduce_sum(static_cast<double>(scenario_count));
  damping_.assign(scenario_count, 0.0);
  previous_moves_.assign_zeros(scenario_count, std::ssize(indicators_));
}

int PseudoTransientStep::max_stall_iterations() const { return kMaxStallIterations; }

double PseudoTransientStep::measure_infeasibility(const IterationInfo& info) {
  return std::min(info.infeasibility, info.barrier_parameter);
}

Step PseudoTransientStep::compute_step(BlockArrowSystem& system, const IterationInfo& info) {
  const double barrier_parameter = info.barrier_parameter;
  if (!std::exchange(has_started_, true))
    infeasibilities_.assign(
        damping_.size(),
        std::min(info.infeasibility, kMaxInitialInfeasibilityRatio * barrier_parameter));
  const double mean_infeasibility = compute_mean(system, infeasibilities_);
  const double min_barrier_parameter =
      std::max(kMinBarrierRatio * barrier_parameter,
               std::min(barrier_parameter, kMinBarrierRatio * mean_infeasibility));
  IpmKernel& kernel = system.kernel();
  double step = kernel.compute_direction(min_barrier_parameter, /*use_mean_step=*/true).step;
  if (!read_direction(system)) return kFailedStep;

  step = limit_steps(system, step, mean_infeasibility + kMaxErrorRatio * barrier_parameter);
  update_infeasibilities(system, step);
  update_damping(system, barrier_parameter);
  set_trial_point(system, scenario_steps_, step);
  correct_near_poles(system.problem().entries.block_size);
  kernel.take_step(step);
  kernel.set_iterate(trial_.u.data(), trial_.y.data());
  return finish_step(system, step, barrier_parameter);
}

// Returns the unweighted mean over the scenarios of all processes.
double PseudoTransientStep::compute_mean(BlockArrowSystem& system,
                                         const std::vector<double>& values) const {
  const double local_sum = std::accumulate(values.begin(), values.end(), 0.0);
  return system.process_group().reduce_sum(local_sum) / total_scenario_count_;
}

// Shortens each scenario's step until its operator is finite, and extrapolates its linearization
// error to a unit step.
void PseudoTransientStep::estimate_unit_errors(BlockArrowSystem& system) {
  for (int count = 0; count < kMaxBacktrackingCount; ++count) {
    set_trial_point(system, scenario_steps_, /*link_step=*/0);
    compute_trial_errors(system, system.scaling().variable_scale, unit_errors_);
    if (system.process_group().reduce_min(is_finite(unit_errors_)) > 0) break;
    for (std::size_t w = 0; w < unit_errors_.size(); ++w)
      if (unit_errors_[w] == kInfinity) scenario_steps_[w] /= kBacktrackingDivisor;
  }
  for (std::size_t w = 0; w < unit_errors_.size(); ++w) {
    const double step = std::max(scenario_steps_[w], kMinExtrapolationStep);
    unit_errors_[w] = std::max(unit_errors_[w] - kErrorRoundoffTolerance, 0.0) / (step * step);
  }
}

// Limits each scenario's step, so that its linearization error is at most its infeasibility plus
// `max_error`. Returns the step of the linking variables, which is limited by their mean.
double PseudoTransientStep::limit_steps(BlockArrowSystem& system, double step, double max_error) {
  scenario_steps_.resize(damping_.size());
  system.kernel().write_scenario_steps(scenario_steps_.data());
  for (double& scenario_step : scenario_steps_) scenario_step = std::min(scenario_step, step);
  estimate_unit_errors(system);
  for (std::size_t w = 0; w < scenario_steps_.size(); ++w)
    scenario_steps_[w] = std::min(
        scenario_steps_[w], (infeasibilities_[w] + max_error) / (unit_errors_[w] + kMinError));
  const double mean_step = compute_mean(system, scenario_steps_);
  if (mean_step < kMinMeanStepRatio * step) step = std::min(step, kLinkStepFactor * mean_step);
  for (double& scenario_step : scenario_steps_) scenario_step = std::min(scenario_step, step);
  system.kernel().limit_scenario_steps(scenario_steps_.data());
  return step;
}

// Adds the errors due to linearization, to damping, and to stepping less far than the links.
void PseudoTransientStep::update_infeasibilities(BlockArrowSystem& system, double step) {
  const Index n = system.problem().entries.block_size;
  const double* link_scale = system.scaling().variable_scale.data() + n;
  double link_move = 0;
  for (std::size_t i = 0; i < direction_.y.size(); ++i)
    link_move = std::max(link_move, std::abs(direction_.y[i] / link_scale[i]));
  for (Index w = 0; w < std::ssize(infeasibilities_); ++w) {
    double density_move = 0;
    for (const Indicator& indicator : indicators_)
      density_move =
          std::max(density_move, std::abs(direction_.u[w * n + indicator.index] * indicator.kappa));
    const double scenario_step = scenario_steps_[w];
    infeasibilities_[w] = (1 - scenario_step) * infeasibilities_[w] +
                          scenario_step * scenario_step * unit_errors_[w] +
                          scenario_step * damping_[w] * density_move +
                          (step - scenario_step) * link_move;
  }
}

// Damps the scenarios near a turning point, where steps in eta are blocked or oscillate.
void PseudoTransientStep::update_damping(BlockArrowSystem& system, double barrier_parameter) {
  const Index n = system.problem().entries.block_size;
  const double objective_scale = system.scaling().objective_scale;
  ScenarioArray& weights = system.block_operator().block_damping().values;
  for (Index w = 0; w < std::ssize(damping_); ++w) {
    double norm = 0, norm_limit = 0, dot_product = 0;
    for (std::size_t k = 0; k < indicators_.size(); ++k) {
      const double move = direction_.u[w * n + indicators_[k].index];
      const double previous_move = std::exchange(previous_moves_.row(w)[k], move);
      norm = std::max(norm, std::abs(move));
      norm_limit = std::max(norm_limit, kOscillationMoveRatio * std::abs(previous_move));
      dot_product += move * previous_move;
    }
    const bool is_blocked = scenario_steps_[w] < kBlockedStep && norm > kBlockedMove;
    const bool is_oscillating = dot_product < 0 &&
                                barrier_parameter < kOscillationBarrierParameter &&
                                norm > std::max(norm_limit, kOscillationMove);
    const bool is_converging =
        scenario_steps_[w] > kConvergingStep && norm < std::max(norm_limit, kConvergingMove);
    damping_[w] = is_blocked || is_oscillating
                      ? std::clamp(kDampingGrowth * damping_[w], kMinDamping, kMaxDamping)
                      : damping_[w] * (is_converging ? kFastDampingDecay : kSlowDampingDecay);
    for (std::size_t k = 0; k < indicators_.size(); ++k)
      weights.row(w)[k] =
          damping_[w] * objective_scale * indicators_[k].kappa * indicators_[k].kappa;
  }
}

// Newton steps leave a pole of psi slowly, so there eta moves on to where psi equals the value of
// its linear model.
void PseudoTransientStep::correct_near_poles(Index block_size) {
  const double min_psi_ratio = 1 / std::sqrt(kMaxPoleDistanceGrowth);
  for (Index w = 0; w < std::ssize(damping_); ++w)
    for (const Indicator& indicator : indicators_) {
      const double eta = point_.u[w * block_size + indicator.index];
      double& next_eta = trial_.u[w * block_size + indicator.index];
      const double inward_sign = eta < 0.5 ? 1 : -1, inward_move = inward_sign * (next_eta - eta);
      if (!indicator.has_poles || !(inward_move > 0)) continue;
      const double bound_distance = std::min(eta, 1 - eta);
      const double psi_ratio = std::max(1 - inward_move / (2 * bound_distance), min_psi_ratio);
      const double target_distance =
          std::min(bound_distance / (psi_ratio * psi_ratio), kMaxPoleDistance);
      next_eta += inward_sign * std::max(target_distance - bound_distance - inward_move, 0.0);
    }
}

}  // namespace bvi
