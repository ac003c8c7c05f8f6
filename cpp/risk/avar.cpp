#include "risk/avar.hpp"

#include <Eigen/Core>

namespace bvi {
namespace {

// The scenarios of one tile, whose temporary arrays are on the stack and stay in the cache.
constexpr Index kTileSize = kSmoothingTileSize;
// The scenarios that one task processes, enough to amortize its dispatch.
constexpr Index kScenariosPerChunk = 20'000;

// A set of scenarios fills the tail if its probability is 1 - level up to this fraction, which is
// the round-off of a long sum,
constexpr double kRelativeTailTolerance = 1e-11;
// plus this amount, which is the round-off of the level itself.
constexpr double kAbsoluteTailTolerance = 2e-16;

// The iteration limit of the root finder. It is a safeguard, since bisection needs far fewer.
constexpr int kMaxRootIterations = 300;
// The root finder bisects if a step did not reduce the residual below this fraction.
constexpr double kMinResidualReduction = 0.7;
// It bisects arithmetically once the distances of the interval's ends from the start are within
// this factor.
constexpr double kMaxArithmeticRatio = 4;
// The tolerance on E[s'(f - v)] - (1 - level), relative to 1 - level: a few rounding errors.
constexpr double kRelativeRootTolerance = 2e-15;
// A residual above this multiple of the tolerance means that one double cannot represent the root.
constexpr double kRefinementThreshold = 100;
// The radius of the second search, relative to the first root: a few units in its last digit.
constexpr double kRefinementRadius = 1e-15;

using Tile = Eigen::Array<double, Eigen::Dynamic, 1, Eigen::ColMajor, kTileSize, 1>;
using ConstArrayView = Eigen::Map<const Eigen::ArrayXd>;
using ArrayView = Eigen::Map<Eigen::ArrayXd>;

// The smoothing and its derivatives at the points `t`, as evaluate_smoothing() writes them.
struct SmoothingValues {
  Tile t, first_derivative, second_derivative, excess;

  // `excess` is valid only if `compute_excess`.
  SmoothingValues(Smoothing smoothing, const Tile& points, double tau, bool compute_excess)
      : t(points), first_derivative(t.size()), second_derivative(t.size()), excess(t.size()) {
    evaluate_smoothing(smoothing, tau, t.data(), t.size(), first_derivative.data(),
                       second_derivative.data(), compute_excess ? excess.data() : nullptr);
  }
};

struct Accumulators {
  std::vector<double> sums, maxima;
};

// Calls process_tile(first scenario, count, accumulators) on each tile. Returns the accumulators,
// which are combined in a fixed order over the tiles and then over the processes.
template <class TileFunction>
Accumulators reduce_tiles(Index scenario_count, int sum_count, int max_count,
                          ParallelContext& context, const AllReduceFunction& all_reduce,
                          TileFunction process_tile) {
  const ChunkPartition chunks((scenario_count + kTileSize - 1) / kTileSize,
                              1 + scenario_count / kScenariosPerChunk);
  const Accumulators identity{std::vector<double>(sum_count, 0.0),
                              std::vector<double>(max_count, -kInfinity)};
  std::vector<Accumulators> chunk_results(chunks.chunk_count, identity);
  context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
    Accumulators local = identity;
    for (Index tile = chunks.begin(chunk); tile < chunks.end(chunk); ++tile)
      process_tile(tile * kTileSize, std::min(kTileSize, scenario_count - tile * kTileSize), local);
    chunk_results[chunk] = local;
  });
  Accumulators total = identity;
  for (const auto& [sums, maxima] : chunk_results) {
    for (int k = 0; k < sum_count; ++k) total.sums[k] += sums[k];
    for (int k = 0; k < max_count; ++k) total.maxima[k] = std::max(total.maxima[k], maxima[k]);
  }
  if (all_reduce) all_reduce(total.sums, total.maxima);
  return total;
}

// The sums that are independent of v. Probabilities are not normalized.
struct CostSummary {
  double total_probability, mean, min_cost, max_cost;
  double tail_probability, tail_tolerance;

  CostSummary(double level, const CostDistribution& distribution, ParallelContext& context,
              const AllReduceFunction& all_reduce) {
    const auto accumulate_tile = [&](Index first, Index count, Accumulators& out) {
      const ConstArrayView costs(distribution.costs + first, count);
      // The copy fixes the order of summation, which for a view depends on its address.
      const Tile probabilities = ConstArrayView(distribution.probabilities + first, count);
      out.sums[0] += probabilities.sum();
      out.sums[1] += (probabilities * costs).sum();
      out.maxima[0] = std::max(out.maxima[0], -costs.minCoeff());
      out.maxima[1] = std::max(out.maxima[1], costs.maxCoeff());
    };
    const auto [sums, maxima] =
        reduce_tiles(distribution.scenario_count, 2, 2, context, all_reduce, accumulate_tile);
    total_probability = sums[0];
    mean = sums[1] / total_probability;
    min_cost = -maxima[0];
    max_cost = maxima[1];
    tail_probability = (1 - level) * total_probability;
    tail_tolerance = kRelativeTailTolerance * tail_probability + kAbsoluteTailTolerance;
  }

  double select_value_at_risk(const CostDistribution& distribution,
                              const AllReduceFunction& all_reduce) const {
    if (!std::isfinite(mean)) return std::numeric_limits<double>::quiet_NaN();
    return select_quantile(distribution, tail_probability + tail_tolerance, min_cost, max_cost,
                           {all_reduce});
  }

  // Returns the probability that the tail has beyond that of the costs above v.
  double compute_remainder(double probability_above) const {
    const double remainder = tail_probability - probability_above;
    return std::abs(remainder) > tail_tolerance || probability_above == 0 ? remainder : 0;
  }

  // Returns v + E[max(f - v, 0)] / (1 - level), from the sums of p and p f over the costs above v.
  // In this form, a v that is far below the tail causes no cancellation.
  double compute_tail_mean(double v, double probability_above, double cost_above) const {
    const double remainder = compute_remainder(probability_above);
    const double probability = probability_above + remainder;
    return cost_above / probability + remainder / probability * v;
  }
};

// Returns the `probabilities` where is_selected(k) holds for their index k, and otherwise 0.
template <class Predicate>
Tile select_probabilities(const double* probabilities, Index count, Predicate is_selected) {
  Tile selected = ConstArrayView(probabilities, count);
  for (Index k = 0; k < count; ++k) selected[k] = is_selected(k) ? selected[k] : 0;
  return selected;
}

struct RootEstimate {
  double x, residual;
};

// Finds the root of a decreasing function in [lower, upper] by Newton's method from `x`, with
// bisection as a safeguard. evaluate(x) returns the value and the magnitude of the derivative.
// Beyond the distance `width` from the start, bisection is geometric, so a distant end of the
// interval costs few steps.
template <class Function>
RootEstimate find_root(Function evaluate, double x, double lower, double upper, double width,
                       double tolerance) {
  const auto find_midpoint = [&, start = x] {
    const double near = std::max({lower - start, start - upper, width});
    const double far = std::max(upper - start, start - lower);
    if (far <= kMaxArithmeticRatio * near) return lower / 2 + upper / 2;
    return start + std::copysign(std::sqrt(near) * std::sqrt(far), lower >= start ? 1.0 : -1.0);
  };
  double previous_abs_residual = kInfinity;
  for (int iteration = 0;; ++iteration) {
    const auto [residual, abs_derivative] = evaluate(x);
    if (!(std::abs(residual) > tolerance) || iteration == kMaxRootIterations) return {x, residual};
    (residual > 0 ? lower : upper) = x;
    double next = x + residual / abs_derivative;
    if (next == x) return {x, residual};
    if (!(lower < next && next < upper) ||
        std::abs(residual) > kMinResidualReduction * previous_abs_residual)
      next = find_midpoint();
    if (next == lower || next == upper) return {x, residual};
    previous_abs_residual = std::abs(residual);
    x = next;
  }
}

}  // namespace

ExactTail evaluate_exact_tail(double level, const CostDistribution& distribution,
                              ParallelContext& context, const AllReduceFunction& all_reduce) {
  const CostSummary summary(level, distribution, context, all_reduce);
  const double v = summary.select_value_at_risk(distribution, all_reduce);
  const auto accumulate_tile = [&](Index first, Index count, Accumulators& out) {
    const double *f = distribution.costs + first, *p = distribution.probabilities + first;
    const Tile above = select_probabilities(p, count, [=](Index k) { return f[k] > v; });
    out.sums[0] += above.sum();
    out.sums[1] += (above * ConstArrayView(f, count)).sum();
    out.sums[2] += select_probabilities(p, count, [=](Index k) { return f[k] == v; }).sum();
  };
  const std::vector<double> sums =
      reduce_tiles(distribution.scenario_count, 3, 0, context, all_reduce, accumulate_tile).sums;
  return {.value_at_risk = v,
          .mean = summary.compute_tail_mean(v, sums[0], sums[1]),
          .tied_fraction = std::clamp(summary.compute_remainder(sums[0]) / sums[2], 0.0, 1.0)};
}

AvarResult evaluate_avar(const AvarParameters& parameters, const CostDistribution& distribution,
                         double initial_value_at_risk, double* density, double* curvature,
                         ParallelContext& context, const AllReduceFunction& all_reduce) {
  const auto get_costs = [&](Index first, Index count) {
    return ConstArrayView(distribution.costs + first, count);
  };
  const auto get_probabilities = [&](Index first, Index count) {
    return ConstArrayView(distribution.probabilities + first, count);
  };
  const auto reduce_scenarios = [&](int sum_count, int max_count, auto process_tile) {
    return reduce_tiles(distribution.scenario_count, sum_count, max_count, context, all_reduce,
                        process_tile);
  };
  const CostSummary summary(parameters.level, distribution, context, all_reduce);
  const double total_probability = summary.total_probability;
  const double tau = parameters.tau, weight = parameters.weight;
  const double tail_probability = 1 - parameters.level;
  const double shift = tau * get_smoothing_shift(parameters.smoothing);

  // v is represented as base + offset, because with a tiny tau one double is too coarse.
  double base = 0;
  const auto evaluate_tile = [&](Index first, Index count, double offset, bool compute_excess) {
    return SmoothingValues(parameters.smoothing, (get_costs(first, count) - base) - offset, tau,
                           compute_excess);
  };
  // The optimality condition of v is E[s'(f - v)] = 1 - level.
  const auto evaluate_condition = [&](double offset) {
    const std::vector<double> sums =
        reduce_scenarios(2, 0, [&](Index first, Index count, Accumulators& out) {
          const SmoothingValues s = evaluate_tile(first, count, offset, false);
          out.sums[0] += (get_probabilities(first, count) * s.first_derivative).sum();
          out.sums[1] += (get_probabilities(first, count) * s.second_derivative).sum();
        }).sums;
    return std::pair{sums[0] / total_probability - tail_probability,
                     sums[1] / total_probability / tau};
  };
  // At this distance, tail(a) is below both level and 1 - level, so the interval contains the root.
  const double margin = tau * 2 / std::sqrt(std::min(parameters.level, tail_probability));
  const double tolerance = kRelativeRootTolerance * tail_probability;
  const double lower = summary.min_cost - margin, upper = summary.max_cost + margin;
  const double start = std::isfinite(initial_value_at_risk)
                           ? std::clamp(initial_value_at_risk + shift, lower, upper)
                           : summary.select_value_at_risk(distribution, all_reduce);
  RootEstimate root = find_root(evaluate_condition, start, lower, upper, margin, tolerance);
  if (std::abs(root.residual) > kRefinementThreshold * tolerance) {
    base = root.x;
    const double radius = kRefinementRadius * std::abs(base);
    root = find_root(evaluate_condition, 0.0, -radius, radius, radius, tolerance);
  }

  const double tail_weight = weight / tail_probability;
  const std::vector<double> sums =
      reduce_scenarios(3, 0, [&](Index first, Index count, Accumulators& out) {
        const SmoothingValues s = evaluate_tile(first, count, root.x, true);
        const Tile above = select_probabilities(distribution.probabilities + first, count,
                                                [&](Index k) { return s.t[k] > 0; });
        out.sums[0] += above.sum();
        out.sums[1] += (above * get_costs(first, count)).sum();
        out.sums[2] += (get_probabilities(first, count) * s.excess).sum();
        ArrayView(density + first, count) = Tile((1 - weight) + tail_weight * s.first_derivative);
        ArrayView(curvature + first, count) = tail_weight / tau * s.second_derivative;
      }).sums;
  const double tail_value = summary.compute_tail_mean(base + root.x, sums[0], sums[1]) +
                            tau * sums[2] / summary.tail_probability - shift;
  return {.value = (1 - weight) * summary.mean + weight * tail_value,
          .value_at_risk = base + root.x - shift};
}

void multiply_density_jacobian(const double* curvature, const double* probabilities,
                               const double* direction, Index scenario_count, double* out,
                               ParallelContext& context) {
  const auto accumulate_tile = [&](Index first, Index count, Accumulators& local) {
    const Tile weights =
        ConstArrayView(curvature + first, count) * ConstArrayView(probabilities + first, count);
    local.sums[0] += weights.sum();
    local.sums[1] += (weights * ConstArrayView(direction + first, count)).sum();
  };
  const std::vector<double> sums =
      reduce_tiles(scenario_count, 2, 0, context, {}, accumulate_tile).sums;
  const double value_at_risk_change = sums[0] > 0 ? sums[1] / sums[0] : 0;
  reduce_tiles(scenario_count, 0, 0, context, {}, [&](Index first, Index count, Accumulators&) {
    ArrayView(out + first, count) =
        ConstArrayView(curvature + first, count) *
        (ConstArrayView(direction + first, count) - value_at_risk_change);
  });
}

}  // namespace bvi
