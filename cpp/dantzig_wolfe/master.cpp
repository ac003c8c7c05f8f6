#include "dantzig_wolfe/master.hpp"

namespace bvi {
namespace {

// The scaled proximal weight of a Newton step. It makes the step unique if columns are dependent.
constexpr double kRegularization = 1e-10;
// The same for a Jacobian by finite differences, whose errors would otherwise make it indefinite.
constexpr double kDifferenceRegularization = 1e-7;
// Newton's method needs a few steps, except near a pole. The next master continues from the last.
constexpr int kMaxNewtonSteps = 30;
// A step is accepted if the slope at its end exceeds the prediction by at most this fraction of
// the initial slope. It then ends near or before the minimum, if the operator is a gradient.
constexpr double kMaxSlopeError = 0.25;
// A step is halved at most this many times, and then abandoned.
constexpr int kMaxBacktrackCount = 40;
// The round-off of a slope, as a fraction of the sum of its absolute terms.
constexpr double kSlopeRoundoff = 1e-14;

}  // namespace

DantzigWolfeMaster::DantzigWolfeMaster(MasterProblem problem)
    : problem_(std::move(problem)),
      pools_(problem_.problem_count, ColumnPool(problem_.hull_entries)),
      points_(problem_.problem_count * problem_.size),
      values_(points_) {}

int DantzigWolfeMaster::column_count() const {
  int count = 0;
  for (const ColumnPool& pool : pools_) count = std::max(count, pool.column_count());
  return count;
}

void DantzigWolfeMaster::set_points(std::vector<double> points) {
  points_ = std::move(points);
  evaluate_operator();
}

void DantzigWolfeMaster::add_columns(const double* points) {
  for (Index problem = 0; problem < problem_.problem_count; ++problem)
    pools_[problem].add_columns(points + problem * problem_.size);
}

void DantzigWolfeMaster::prune_columns(int max_inactive_count, int max_column_count) {
  for (ColumnPool& pool : pools_) pool.prune(max_inactive_count, max_column_count);
}

void DantzigWolfeMaster::solve(const std::vector<double>& elasticity, double accuracy,
                               ParallelContext& context) {
  elasticity_ = elasticity;
  centers_ = points_;
  std::vector<NewtonState> states;
  for (Index problem = 0; problem < problem_.problem_count; ++problem) {
    states.push_back({problem});
    pools_[problem].combine_columns(get_row(points_, problem).data());
  }
  if (points_ != centers_) evaluate_operator();
  for (int step = 0; step < kMaxNewtonSteps && !states.empty(); ++step) {
    build_models(states, context);
    context.parallel_for(std::ssize(states),
                         [&](Index index, int) { compute_step(states[index], accuracy, context); });
    search_line(states, accuracy);
    std::erase_if(states, [](const NewtonState& state) { return state.is_converged; });
  }
}

void DantzigWolfeMaster::evaluate_operator() {
  if (problem_.nonlinear) nonlinear_values_ = problem_.nonlinear->evaluate(points_);
  for (Index problem = 0; problem < problem_.problem_count; ++problem) {
    const std::span<double> u = get_row(points_, problem), value = get_row(values_, problem);
    const double *entries = problem_.M.values.row(problem), *c = problem_.c.row(problem);
    const double* nonlinear_value = nonlinear_values_.row(problem);
    for (int row = 0; row < problem_.size; ++row) {
      double sum = c[row] + (row < nonlinear_values_.column_count ? nonlinear_value[row] : 0);
      for (const auto [column, index] : problem_.M.pattern[row]) sum += entries[index] * u[column];
      value[row] = sum;
    }
  }
}

// Returns the operator's value in `problem`, plus the proximal term.
std::vector<double> DantzigWolfeMaster::add_proximal_term(Index problem) {
  const std::span<double> u = get_row(points_, problem), center = get_row(centers_, problem);
  const std::span<double> value = get_row(values_, problem);
  std::vector<double> sum(value.begin(), value.end());
  for (std::size_t index = 0; index < elasticity_.size(); ++index) {
    const int entry = problem_.explicit_entries[index];
    sum[entry] += elasticity_[index] * (u[entry] - center[entry]);
  }
  return sum;
}

void DantzigWolfeMaster::build_models(std::vector<NewtonState>& states, ParallelContext& context) {
  const auto& term = problem_.nonlinear;
  std::optional<BatchMatrix> jacobian;
  if (term && term->evaluate_jacobian) jacobian = term->evaluate_jacobian(points_);
  context.parallel_for(std::ssize(states), [&](Index index, int) {
    const Index problem = states[index].problem;
    const MasterView view{problem_.explicit_entries, problem_.lower.row(problem),
                          problem_.upper.row(problem), problem_.variable_scale.data(),
                          problem_.objective_scale};
    MasterModel& model = states[index].model.emplace(
        view, pools_[problem], get_row(points_, problem), add_proximal_term(problem).data());
    model.add_jacobian(problem_.M.view(problem));
    model.add_explicit_diagonal(elasticity_);
    if (!jacobian) return;
    const auto& aggregation = term->transposed_aggregation;
    model.add_jacobian(jacobian->view(problem),
                       aggregation ? aggregation->view(problem) : MatrixView{});
  });
  if (term && !jacobian) add_finite_differences(states, context);
}

void DantzigWolfeMaster::add_finite_differences(std::vector<NewtonState>& states,
                                                ParallelContext& context) {
  const MasterNonlinearTerm& term = *problem_.nonlinear;
  int max_variable_count = 0;
  for (const NewtonState& state : states)
    max_variable_count = std::max(max_variable_count, state.model->variable_count());
  std::vector<double> derivative(problem_.size);
  for (int variable = 0; variable < max_variable_count; ++variable) {
    context.check_interrupt();
    std::vector<double> points = points_;
    std::vector<std::pair<NewtonState*, double>> steps;
    for (NewtonState& state : states) {
      if (variable >= state.model->variable_count()) continue;
      double* point = get_row(points, state.problem).data();
      if (const double step = state.model->perturb_point(variable, term.size, point); step > 0)
        steps.emplace_back(&state, step);
    }
    if (steps.empty()) continue;
    const BatchTable values = term.evaluate(points);
    for (const auto& [state, step] : steps) {
      const double *value = values.row(state->problem),
                   *base = nonlinear_values_.row(state->problem);
      for (int row = 0; row < term.size; ++row) derivative[row] = (value[row] - base[row]) / step;
      state->model->add_derivative(variable, derivative.data());
    }
  }
}

void DantzigWolfeMaster::compute_step(NewtonState& state, double accuracy,
                                      ParallelContext& context) {
  const auto& term = problem_.nonlinear;
  const double min_regularization =
      term && !term->evaluate_jacobian ? kDifferenceRegularization : kRegularization;
  MasterModel& model = *state.model;
  state.is_damped = model.compute_step(min_regularization, context) > min_regularization;
  const double slope = std::abs(model.predict_slope(0));
  state.first_slope = std::max(state.first_slope, slope);
  state.is_converged =
      (!term && !state.is_damped) || slope <= accuracy * state.first_slope ||
      slope <= kSlopeRoundoff * model.sum_slope_terms(get_row(values_, state.problem).data()) ||
      model.is_step_negligible();
}

void DantzigWolfeMaster::search_line(std::vector<NewtonState>& states, double accuracy) {
  std::vector<NewtonState*> pending_states;
  for (NewtonState& state : states) pending_states.push_back(&state);
  for (int count = 0; !pending_states.empty(); ++count) {
    const double fraction = count < kMaxBacktrackCount ? std::ldexp(1.0, -count) : 0.0;
    for (NewtonState* state : pending_states) state->model->move_to(fraction);
    evaluate_operator();
    if (!problem_.nonlinear) return;
    std::erase_if(pending_states, [&](NewtonState* state) {
      if (fraction == 0) return state->is_converged = true;
      const MasterModel& model = *state->model;
      const std::vector<double> value = add_proximal_term(state->problem);
      const double error = model.compute_slope(value.data()) - model.predict_slope(fraction);
      if (fraction == 1 && !state->is_damped && std::abs(error) <= accuracy * state->first_slope)
        state->is_converged = true;
      const double max_error = kMaxSlopeError * std::abs(model.predict_slope(0)) +
                               kSlopeRoundoff * model.sum_slope_terms(value.data());
      return std::isfinite(error) && (error <= max_error || model.is_step_negligible());
    });
  }
}

}  // namespace bvi
