#include "ipm/scaling.hpp"

#include <algorithm>

#include "ipm/scaling_equations.hpp"

namespace bvi {
namespace {

using Vector = Eigen::VectorXd;
using Equations = std::vector<ScalingEquation>;

// The ridge weight that makes the normal equations positive definite.
constexpr double kRidgeWeight = 1e-9;
// Conjugate gradients stop at this preconditioned squared residual per unknown. Only the order of
// magnitude of a scale matters.
constexpr double kCgTolerance = 1e-5;
// The iteration limit is this budget over the equation count, within the two limits below.
constexpr std::size_t kCgEquationBudget = 12'000'000;
constexpr std::size_t kMinCgIterationLimit = 10;
constexpr std::size_t kMaxCgIterationLimit = 200;

// The number of least-squares solves, each followed by an update of the Cauchy weights.
constexpr int kReweightingCount = 3;
// The residual at which the Cauchy weight of an equation is one half.
constexpr double kCauchyScale = 4;
// Each Ruiz iteration about halves the logarithm of every row's largest entry.
constexpr int kRuizIterationCount = 6;
// The fit is repeated after round-off entries are removed, up to this total.
constexpr int kMaxFitCount = 3;
// After equilibration, a matrix entry whose logarithm is below this is treated as round-off.
constexpr double kRoundoffLogMagnitude = -20;

// An offset or bound outside this range, in the user's units, is a candidate outlier.
constexpr double kTinyConstant = 1e-5;
constexpr double kHugeConstant = 1e8;
// Candidate outliers have this relative weight in the trial fit, so that they barely affect it.
constexpr double kOutlierTrialWeight = 1e-6;
// A candidate is removed if its residual in the trial fit exceeds this.
constexpr double kMinOutlierResidual = 8;

// Costs within this factor of the largest form one cluster of possible penalties.
constexpr double kMaxPenaltySpread = 30;
// The cluster consists of penalties if the largest cost exceeds all others by this factor.
constexpr double kMinPenaltyRatio = 1e4;

// Limits the logarithm of a scale, so that products of a few scales cannot overflow or underflow.
constexpr double kMaxLogScale = 150;

bool is_matrix_equation(const ScalingEquation& equation, const Vector& e) {
  return equation.j + 1 < e.size();
}

void reset_weights(Equations& equations) {
  for (ScalingEquation& equation : equations) equation.weight = equation.base_weight;
}

// The matrix of the normal equations, whose last row and column are dense.
struct NormalMatrix {
  struct Entry {
    int i, j;
    double value;
  };

  Vector diagonal;
  Vector last_column;          // Without its diagonal entry.
  std::vector<Entry> entries;  // Each of the others stands for itself and its transpose.

  void multiply(const Vector& x, Vector& product) const {
    const Index last = x.size() - 1;
    product = diagonal.cwiseProduct(x) + x[last] * last_column;
    product[last] += last_column.dot(x);
    for (const auto& [i, j, value] : entries) {
      product[i] += value * x[j];
      product[j] += value * x[i];
    }
  }
};

// Applies Jacobi-preconditioned conjugate gradients to the normal equations, starting from `e`.
void solve_least_squares(const Equations& equations, Vector& e, ParallelContext& context) {
  context.check_interrupt();
  NormalMatrix matrix{Vector::Constant(e.size(), kRidgeWeight), Vector::Zero(e.size()), {}};
  matrix.entries.reserve(equations.size());
  Vector residual = -kRidgeWeight * e;
  for (const ScalingEquation& equation : equations) {
    const double weighted_residual = equation.weight * equation.compute_residual(e);
    matrix.diagonal[equation.i] += equation.weight;
    matrix.diagonal[equation.j] += equation.weight;
    residual[equation.i] -= weighted_residual;
    residual[equation.j] -= equation.sign * weighted_residual;
    if (is_matrix_equation(equation, e)) {
      matrix.entries.push_back({equation.i, equation.j, equation.weight});
    } else {
      matrix.last_column[equation.i] += equation.sign * equation.weight;
    }
  }
  const Vector preconditioner = matrix.diagonal.cwiseInverse();
  Vector direction = residual.cwiseProduct(preconditioner), product;
  double squared_norm = residual.dot(direction);
  const double tolerance = kCgTolerance * static_cast<double>(e.size());
  const std::size_t max_iter = std::clamp(kCgEquationBudget / (equations.size() + 1),
                                          kMinCgIterationLimit, kMaxCgIterationLimit);
  for (std::size_t iteration = 0; iteration < max_iter && squared_norm > tolerance; ++iteration) {
    context.check_interrupt();
    matrix.multiply(direction, product);
    const double step = squared_norm / direction.dot(product);
    e += step * direction;
    residual -= step * product;
    const double next_squared_norm = residual.cwiseAbs2().dot(preconditioner);
    direction =
        residual.cwiseProduct(preconditioner) + next_squared_norm / squared_norm * direction;
    squared_norm = next_squared_norm;
  }
}

// Adjusts `e` so that the largest scaled matrix entry of each row and column approaches 1.
void apply_ruiz_equilibration(const Equations& equations, Vector& e, ParallelContext& context) {
  for (int iteration = 0; iteration < kRuizIterationCount; ++iteration) {
    context.check_interrupt();
    Vector max_logs = Vector::Constant(e.size(), -kInfinity);
    for (const ScalingEquation& equation : equations) {
      if (!is_matrix_equation(equation, e)) continue;
      max_logs[equation.i] = std::max(max_logs[equation.i], equation.compute_residual(e));
      max_logs[equation.j] = std::max(max_logs[equation.j], equation.compute_residual(e));
    }
    e -= max_logs.array().isFinite().select(0.5 * max_logs, 0.0);
  }
}

// Removes matrix entries that are far below the largest of their row and column, and returns true
// if there were any. They are often the round-off error of a zero, and dominate the fit if there
// are many.
bool remove_roundoff_entries(Equations& equations, const Vector& e) {
  const auto is_roundoff = [&](const ScalingEquation& equation) {
    return is_matrix_equation(equation, e) && equation.compute_residual(e) < kRoundoffLogMagnitude;
  };
  if (std::erase_if(equations, is_roundoff) == 0) return false;
  reset_weights(equations);
  return true;
}

// An offset or bound may be a zero with a round-off error, or a huge number that means "no limit".
// Ratios alone cannot tell which of two clusters contains the outliers. So constants that are tiny
// or huge in absolute terms get a low weight in a trial fit, and are removed if they disagree with
// it in the expected direction.
void remove_outlier_constants(ScalingSystem& system, Vector& e, ParallelContext& context) {
  Equations& equations = system.equations;
  // Returns -1 for a tiny constant, 1 for a huge one, and otherwise 0.
  const auto classify_constant = [&](const ScalingEquation& equation) {
    if (is_matrix_equation(equation, e)) return 0.0;
    const double log_constant = equation.sign * equation.log_magnitude;
    if (log_constant < std::log(kTinyConstant)) return -1.0;
    const bool may_mean_no_limit = equation.sign < 0 || system.is_pushed_to_bound[equation.i];
    return log_constant > std::log(kHugeConstant) && may_mean_no_limit ? 1.0 : 0.0;
  };
  const auto is_candidate = [&](const ScalingEquation& equation) {
    return classify_constant(equation) != 0;
  };
  if (std::ranges::none_of(equations, is_candidate)) return;
  // Tiny constants lose their weight last. A scale that no other data determine, such as that of
  // the objective if all costs are tiny, then stays where they have put it.
  for (const double direction : {1.0, -1.0}) {
    bool has_candidates = false;
    for (ScalingEquation& equation : equations) {
      if (classify_constant(equation) != direction) continue;
      equation.weight *= kOutlierTrialWeight;
      has_candidates = true;
    }
    if (has_candidates || direction > 0) solve_least_squares(equations, e, context);
  }
  std::erase_if(equations, [&](const ScalingEquation& equation) {
    return classify_constant(equation) * equation.sign * equation.compute_residual(e) >
           kMinOutlierResidual;
  });
  reset_weights(equations);
}

// Similar costs that are far above all others, and push their variables toward a bound, are
// penalties. They may outnumber the other costs, yet seldom determine a multiplier. So their
// logarithms are moved halfway down to the largest other cost.
void reduce_penalty_costs(ScalingSystem& system, int objective_index) {
  std::vector<ScalingEquation*> costs;
  double max_log_cost = -kInfinity;
  for (ScalingEquation& equation : system.equations) {
    if (equation.j != objective_index || equation.sign < 0 || !system.has_cost[equation.i])
      continue;
    costs.push_back(&equation);
    max_log_cost = std::max(max_log_cost, equation.log_magnitude);
  }
  double max_log_regular_cost = -kInfinity;
  for (const ScalingEquation* cost : costs)
    if (cost->log_magnitude < max_log_cost - std::log(kMaxPenaltySpread) ||
        !system.is_pushed_to_bound[cost->i])
      max_log_regular_cost = std::max(max_log_regular_cost, cost->log_magnitude);
  const double log_ratio = max_log_cost - max_log_regular_cost;
  if (!(max_log_regular_cost > -kInfinity && log_ratio > std::log(kMinPenaltyRatio))) return;
  for (ScalingEquation* cost : costs)
    if (cost->log_magnitude > max_log_regular_cost) cost->log_magnitude -= log_ratio / 2;
}

// Each process scales its own variables, but all must use the same scales for the objective and the
// global links. Those become the geometric means over the processes, weighted by scenario count.
void synchronize_global_scales(const Layout& layout, const ProcessGroup& process_group,
                               LayoutScaling& scaling) {
  enum { kScenarioCount, kObjective, kFirstLink };
  const double count = static_cast<double>(layout.scenario_count);
  double* global_scales = scaling.link_scales.data() + layout.links.scenario_link_count();
  std::vector<double> sums{count, count * std::log(scaling.objective_scale)};
  for (int k = 0; k < layout.links.global_count; ++k)
    sums.push_back(count * std::log(global_scales[k]));
  process_group.sum_in_place(sums.data(), std::ssize(sums));
  scaling.objective_scale = std::exp(sums[kObjective] / sums[kScenarioCount]);
  for (int k = 0; k < layout.links.global_count; ++k)
    global_scales[k] = std::exp(sums[kFirstLink + k] / sums[kScenarioCount]);
}

double compute_clamped_exp(double exponent) {
  return std::exp(std::clamp(exponent, -kMaxLogScale, kMaxLogScale));
}

}  // namespace

LayoutScaling compute_scaling(const Layout& layout, const ProcessGroup& process_group,
                              ParallelContext& context) {
  const ScalingUnknowns unknowns(layout);
  const int objective_index = unknowns.objective_index;
  ScalingSystem system = build_scaling_system(layout, unknowns, context);
  Equations& equations = system.equations;
  Vector e = Vector::Zero(objective_index + 1);
  reduce_penalty_costs(system, objective_index);
  remove_outlier_constants(system, e, context);
  for (int fit = 0; fit < kMaxFitCount; ++fit) {
    if (fit > 0 && !remove_roundoff_entries(equations, e)) break;
    for (int iteration = 0; iteration < kReweightingCount; ++iteration) {
      solve_least_squares(equations, e, context);
      for (ScalingEquation& equation : equations)
        equation.weight =
            equation.base_weight / (1 + std::pow(equation.compute_residual(e) / kCauchyScale, 2));
    }
    apply_ruiz_equilibration(equations, e, context);
  }

  const auto compute_scale = [&](int unknown) {
    return compute_clamped_exp(e[unknown] - e[objective_index]);
  };
  LayoutScaling scaling{{}, {}, compute_clamped_exp(-2 * e[objective_index])};
  for (std::size_t g = 0; g < layout.groups.size(); ++g) {
    std::vector<double>& scales = scaling.group_scales.emplace_back();
    for (int i = 0; i < layout.groups[g].entries.block_size; ++i)
      scales.push_back(compute_scale(unknowns.group_offsets[g] + i));
  }
  for (const int unknown : unknowns.link_unknowns)
    scaling.link_scales.push_back(compute_scale(unknown));
  if (process_group.is_distributed()) synchronize_global_scales(layout, process_group, scaling);
  return scaling;
}

LayoutScaling to_layout_scaling(const Layout& layout, const Scaling& scaling) {
  const std::vector<double>& variable_scale = scaling.variable_scale;
  LayoutScaling result{{}, {}, scaling.objective_scale};
  for (const BlockGroup& group : layout.groups) {
    const std::size_t block_size = group.entries.block_size;
    std::vector<double>& scales = result.group_scales.emplace_back(block_size, 0.0);
    for (std::size_t k = 0; k < group.vertices.size(); ++k)
      scales[k % block_size] += std::log(variable_scale[group.vertices[k]]);
    for (double& scale : scales)
      scale = std::exp(scale / static_cast<double>(group.blocks_per_scenario));
  }
  for (int i = 0; i < layout.links.scenario_link_count(); ++i)
    result.link_scales.push_back(variable_scale[layout.get_source_index(i) % layout.scenario_size]);
  result.link_scales.insert(result.link_scales.end(), variable_scale.begin() + layout.scenario_size,
                            variable_scale.end());
  return result;
}

Scaling to_problem_scaling(const Layout& layout, const LayoutScaling& scaling) {
  std::vector<double> variable_scale(layout.scenario_size, 1.0);
  for (std::size_t g = 0; g < layout.groups.size(); ++g) {
    const BlockGroup& group = layout.groups[g];
    for (std::size_t k = 0; k < group.vertices.size(); ++k)
      variable_scale[group.vertices[k]] = scaling.group_scales[g][k % group.entries.block_size];
  }
  const int first_global = layout.links.scenario_link_count();
  for (int i = 0; i < first_global && layout.get_source_index(i) < layout.scenario_size; ++i)
    variable_scale[layout.get_source_index(i)] = scaling.link_scales[i];
  variable_scale.insert(variable_scale.end(), scaling.link_scales.begin() + first_global,
                        scaling.link_scales.end());
  return {std::move(variable_scale), scaling.objective_scale};
}

}  // namespace bvi
