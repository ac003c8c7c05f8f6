#include "ipm/density_scaled_step.hpp"

#include <numeric>
#include <stdexcept>

namespace bvi {
namespace {

// The solve ends after this many iterations without progress. The merit of a game can stagnate
// while its densities change.
constexpr int kMaxStallIterations = 60;

// The steps are abandoned for the homotopy unless each window of iterations multiplies the barrier
// parameter by less than this.
constexpr double kMaxWindowBarrierRatio = 0.3;
// A window has at least this many iterations,
constexpr Index kMinWindowLength = 20;
// and this multiple of the root of the unknown count, with which the homotopy's path lengthens.
constexpr double kWindowLengthFactor = 0.1;

// One step reduces the barrier parameter to no less than this fraction.
constexpr double kMinCentering = 0.05;
// One step aims to reduce the barrier parameter to at most this fraction.
constexpr double kMaxCentering = 0.9;
// The barrier parameter stays above this fraction of the infeasibility. The fraction is small
// because a single scenario at the value at risk can keep the infeasibility high.
constexpr double kMinBarrierRatio = 1e-5;
// The step length that is assumed before the first step and after a restart.
constexpr double kInitialStep = 0.5;

// A step covers this fraction of the distance to the boundary, because the densities move it.
constexpr double kStepFraction = 0.9;
// Below this barrier parameter the densities have converged, and a full step is not shortened.
constexpr double kFullStepBarrierParameter = 1e-6;
// A step of at least this length counts as full.
constexpr double kMinFullStep = 0.99;

// z oscillates if the cosine between two consecutive moves is below this, and the next two
// conditions hold.
constexpr double kOscillationCosine = -0.3;
// The move exceeds this fraction of the previous one, so the oscillation is not dying out.
constexpr double kOscillationLengthRatio = 0.5;
// The barrier parameter exceeds this fraction of the previous one, so there is little progress.
constexpr double kOscillationBarrierRatio = 0.7;
// The proximal weight on z after its first oscillation, as a multiple of its barrier term.
constexpr double kMinDamping = 10;
// Each further oscillation multiplies that weight by this factor.
constexpr double kDampingGrowth = 3;
// Every other iteration multiplies it by this factor, so that it vanishes near the solution.
constexpr double kDampingDecay = 0.9;

// A step below this length is short.
constexpr double kShortStep = 0.03;
// This many consecutive short steps mean that a scenario of low density has reached a nonsmooth
// point that the barrier no longer smooths. The iterate is then centered again.
constexpr int kMaxShortStepCount = 5;
// That restart multiplies the barrier parameter by this factor.
constexpr double kRestartBarrierFactor = 10;

double compute_dot_product(const std::vector<double>& a, const std::vector<double>& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

}  // namespace

DensityScaledStep::DensityScaledStep(double regularization, std::vector<char> line_search_mask,
                                     int threshold_count)
    : NonlinearStepRule(regularization),
      line_search_mask_(std::move(line_search_mask)),
      threshold_count_(threshold_count),
      previous_step_(kInitialStep) {}

void DensityScaledStep::prepare_system(BlockArrowSystem& system) {
  const BlockArrowProblem& problem = system.problem();
  const Index n = problem.entries.block_size, m = problem.entries.link_count;
  if (threshold_count_ < 0 || threshold_count_ > m ||
      (!line_search_mask_.empty() && std::ssize(line_search_mask_) != n + m))
    throw std::invalid_argument("line_search_mask or threshold_count does not match the system");
  const double unknown_count =
      system.process_group().reduce_sum(static_cast<double>(problem.scenario_count * n));
  window_length_ = std::max<Index>(kMinWindowLength,
                                   std::llround(kWindowLengthFactor * std::sqrt(unknown_count)));

  std::vector<Index> z_indices(m - threshold_count_);
  std::iota(z_indices.begin(), z_indices.end(), Index{0});
  system.block_operator().link_damping().assign_zero_diagonal(z_indices, 1);
  previous_move_.assign(z_indices.size(), 0.0);
}

int DensityScaledStep::max_stall_iterations() const { return kMaxStallIterations; }

// Each change of the densities renews the infeasibility of the first stage, so it is capped.
double DensityScaledStep::measure_infeasibility(const IterationInfo& info) {
  return std::min(info.infeasibility, info.barrier_parameter);
}

Step DensityScaledStep::compute_step(BlockArrowSystem& system, const IterationInfo& info) {
  if (is_too_slow(info.barrier_parameter)) return kFailedStep;
  short_step_count_ = previous_step_ < kShortStep ? short_step_count_ + 1 : 0;
  if (short_step_count_ == kMaxShortStepCount) {
    previous_step_ = kInitialStep;
    read_point(system, trial_);
    return restart_at_trial(system, kRestartBarrierFactor * info.barrier_parameter);
  }
  const double step = previous_step_ = compute_step_length(system, info);
  if (!(step > 0)) return kFailedStep;
  system.kernel().take_step(step);
  read_point(system, trial_);
  update_damping(system, info.barrier_parameter);
  return finish_step(system, step, info.barrier_parameter);
}

// Records `barrier_parameter`, and returns true if the last window has reduced it too little.
bool DensityScaledStep::is_too_slow(double barrier_parameter) {
  std::vector<double>& history = barrier_history_;
  history.push_back(std::min(barrier_parameter, history.empty() ? kInfinity : history.back()));
  return std::ssize(history) > window_length_ &&
         history.back() > kMaxWindowBarrierRatio * history.rbegin()[window_length_];
}

// Computes a direction, which centers more after a short step, and returns its length.
double DensityScaledStep::compute_step_length(BlockArrowSystem& system, const IterationInfo& info) {
  const double centering =
      std::clamp((1 - previous_step_) * (1 - previous_step_), kMinCentering, kMaxCentering);
  const double min_barrier_parameter =
      std::max(centering * info.barrier_parameter,
               std::min(info.barrier_parameter, kMinBarrierRatio * info.infeasibility));
  // The uncapped infeasibility would be blamed on the regularization, which would then fall.
  IterationInfo measured_info = info;
  measured_info.infeasibility = measure_infeasibility(info);
  double step =
      predictor_corrector.compute_direction(system.kernel(), measured_info, min_barrier_parameter);
  if (step < kMinFullStep || info.barrier_parameter > kFullStepBarrierParameter)
    step *= kStepFraction;
  if (line_search_mask_.empty()) return step;

  std::vector<double> masked_scale = system.scaling().variable_scale;
  for (std::size_t j = 0; j < masked_scale.size(); ++j) masked_scale[j] *= line_search_mask_[j];
  return read_direction(system) ? find_acceptable_step(system, info, masked_scale, step) : 0;
}

// Adapts the proximal weights to the move from the last linearization point to `trial_`.
void DensityScaledStep::update_damping(BlockArrowSystem& system, double barrier_parameter) {
  const Scaling& scaling = system.scaling();
  const double* z_scale = scaling.variable_scale.data() + system.problem().entries.block_size;
  const std::vector<double>&z = trial_.y, &previous_z = system.block_operator().link_point();
  std::vector<double> magnitudes(previous_move_.size()), move(previous_move_.size());
  for (std::size_t i = 0; i < move.size(); ++i) {
    magnitudes[i] = std::max(std::abs(z[i]), z_scale[i]);
    move[i] = (z[i] - previous_z[i]) / magnitudes[i];
  }
  const double length = std::sqrt(compute_dot_product(move, move));
  const double previous_length = std::sqrt(compute_dot_product(previous_move_, previous_move_));
  const bool is_oscillating =
      compute_dot_product(move, previous_move_) < kOscillationCosine * length * previous_length &&
      length > kOscillationLengthRatio * previous_length &&
      barrier_parameter > kOscillationBarrierRatio * previous_barrier_parameter_;
  damping_ =
      is_oscillating ? std::max(kDampingGrowth * damping_, kMinDamping) : kDampingDecay * damping_;
  previous_move_ = std::move(move);
  previous_barrier_parameter_ = barrier_parameter;

  double* weights = system.block_operator().link_damping().values.row(0);
  for (std::size_t i = 0; i < magnitudes.size(); ++i)
    weights[i] =
        damping_ * barrier_parameter * scaling.objective_scale / (magnitudes[i] * magnitudes[i]);
}

}  // namespace bvi
