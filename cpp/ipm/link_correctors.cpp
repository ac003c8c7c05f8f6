#include "ipm/link_correctors.hpp"

#include <array>

namespace bvi {
namespace {

using V = SimdDouble;

// The correctors end once both steps are this long.
constexpr double kDesiredStep = 0.9;
// They also end after one that increases the product of the two steps by less than this factor.
constexpr double kMinStepGrowth = 1.02;
// The weights that are tried. Together they cost one pass, which is little beside the solve.
constexpr std::array kWeights{1.0, 0.75, 0.5, 0.25};
constexpr int kWeightCount = std::ssize(kWeights);

// The cost of one corrector in factorization flops, per entry of the factors and per link.
constexpr double kCorrectorCostPerEntry = 20;
constexpr double kCorrectorCostPerLink = 300;
// More correctors pay if the factorization is expensive. Their limit is kMinCorrectorLimit, plus
// one for each of these ratios of factorization cost to corrector cost that is exceeded.
constexpr int kMinCorrectorLimit = 2;
constexpr std::array kCostRatioThresholds{0.5, 3.0, 8.0, 16.0};

double multiply_steps(StepLengths<double> steps) {
  return std::min(steps.primal, 1.0) * std::min(steps.dual, 1.0);
}

// Returns for each weight the step at which a relative change first reaches -1.
std::array<double, kWeightCount> compute_max_steps(const std::vector<double>& direction,
                                                   const std::vector<double>& corrector) {
  std::array<V, kWeightCount> min_changes;
  min_changes.fill(broadcast<V>(-kMinInverseStep));
  for (std::size_t k = 0; k < direction.size(); k += kLaneCount<V>)
    for (int w = 0; w < kWeightCount; ++w) {
      const V change = load_lanes<V>(&direction[k]) + kWeights[w] * load_lanes<V>(&corrector[k]);
      min_changes[w] = simd_min(change, min_changes[w]);
    }
  std::array<double, kWeightCount> steps;
  for (int w = 0; w < kWeightCount; ++w) steps[w] = -1 / horizontal_min(min_changes[w]);
  return steps;
}

}  // namespace

StepLengths<double> LinkCorrectors::correct_direction(StepLengths<double> max_step,
                                                      double mean_target) {
  const int max_count = compute_corrector_limit();
  for (int count = 0; count < max_count && max_step.minimum() < kDesiredStep; ++count) {
    if (count == 0) load_direction();
    compute_corrector(compute_trial_steps(max_step), mean_target);
    const WeightedStep best = select_weight();
    const double growth = multiply_steps(best.max_step) / multiply_steps(max_step);
    if (!(growth > 1)) break;
    add_corrector(best.weight);
    max_step = best.max_step;
    if (growth < kMinStepGrowth) break;
  }
  return max_step;
}

int LinkCorrectors::compute_corrector_limit() const {
  const SymbolicFactorization& symbolic = links_.system.symbolic();
  const auto entry_count =
      static_cast<double>(symbolic.factor_entry_count + symbolic.simplicial.factor_entry_count());
  const double corrector_cost =
      kCorrectorCostPerEntry * entry_count + kCorrectorCostPerLink * links_.size;
  int limit = kMinCorrectorLimit;
  for (const double ratio : kCostRatioThresholds) limit += symbolic.flops > ratio * corrector_cost;
  return limit;
}

void LinkCorrectors::load_direction() {
  const BarrierState<double>& barrier = links_.barrier;
  const Index padded_size = count_batches<V>(links_.barrier_data.bound_count()) * kLaneCount<V>;
  for (Vector* vector :
       {&direction_.primal, &direction_.dual, &corrector_.primal, &corrector_.dual})
    vector->resize(padded_size);
  barrier.for_each_bound([&](int k, int i, double sign, double) {
    const double slack_change = sign * links_.dy[i] * barrier.inverse_slack(k);
    const double dual_change = links_.bound_dual_step[k] * barrier.inverse_dual(k);
    direction_.primal[k] = barrier.is_dual(i) ? dual_change : slack_change;
    direction_.dual[k] = barrier.is_dual(i) ? slack_change : dual_change;
  });
}

void LinkCorrectors::compute_corrector(StepLengths<double> trial_step, double mean_target) {
  const BarrierState<double>& barrier = links_.barrier;
  // Until the solve, this stores the shift of each target relative to its product.
  Vector& relative_shifts = corrector_.dual;
  corrector_rhs_.assign(links_.size, 0.0);
  barrier.for_each_bound([&](int k, int i, double sign, double) {
    const double product = barrier.compute_product(k) *
                           (1 + trial_step.primal * direction_.primal[k]) *
                           (1 + trial_step.dual * direction_.dual[k]);
    const double shift_per_slack =
        compute_target_shift(product, mean_target) * barrier.inverse_slack(k);
    corrector_rhs_[i] += sign * shift_per_slack;
    relative_shifts[k] = shift_per_slack * barrier.inverse_dual(k);
  });
  corrector_dy_ = corrector_rhs_;
  links_.system.solve_in_place(corrector_dy_);
  barrier.for_each_bound([&](int k, int i, double sign, double) {
    const double slack_change = sign * corrector_dy_[i] * barrier.inverse_slack(k);
    const double dual_change = relative_shifts[k] - slack_change;
    corrector_.primal[k] = barrier.is_dual(i) ? dual_change : slack_change;
    corrector_.dual[k] = barrier.is_dual(i) ? slack_change : dual_change;
  });
}

LinkCorrectors::WeightedStep LinkCorrectors::select_weight() const {
  const auto primal_steps = compute_max_steps(direction_.primal, corrector_.primal);
  const auto dual_steps = compute_max_steps(direction_.dual, corrector_.dual);
  WeightedStep best{0, {0, 0}};
  for (int w = 0; w < kWeightCount; ++w) {
    StepLengths<double> steps{primal_steps[w], dual_steps[w]};
    if (links_.barrier_data.is_dual.empty()) steps.primal = steps.dual = steps.minimum();
    if (multiply_steps(steps) > multiply_steps(best.max_step)) best = {kWeights[w], steps};
  }
  return best;
}

void LinkCorrectors::add_corrector(double weight) {
  BarrierState<double>& barrier = links_.barrier;
  for (int i = 0; i < links_.size; ++i) {
    links_.dy[i] += weight * corrector_dy_[i];
    barrier.rhs[i] += weight * corrector_rhs_[i];
  }
  barrier.for_each_bound([&](int k, int i, double, double) {
    direction_.primal[k] += weight * corrector_.primal[k];
    direction_.dual[k] += weight * corrector_.dual[k];
    links_.bound_dual_step[k] =
        links_.bound_dual[k] * (barrier.is_dual(i) ? direction_.primal[k] : direction_.dual[k]);
  });
}

}  // namespace bvi
