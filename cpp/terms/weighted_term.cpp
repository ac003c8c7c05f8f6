#include "terms/weighted_term.hpp"

namespace bvi {

WeightedTerm::WeightedTerm(std::shared_ptr<const NonlinearTerm> inner, RowWeights weights)
    : NonlinearTerm(std::max(inner->variable_count(), compute_index_limit(weights.variables)),
                    compute_index_limit(weights.target_rows)),
      inner_(std::move(inner)),
      weights_(std::move(weights)) {
  for (Index row = 0; row < inner_->row_count(); ++row) {
    if (weights_.target_rows[row] < 0) continue;
    selected_rows_.push_back(row);
    if (weights_.coefficients[row] != 0) varying_rows_.push_back(row);
  }
}

ScenarioArray WeightedTerm::evaluate_inner(const TermArgument& argument) const {
  ScenarioArray values;
  values.assign_zeros(argument.scenario_count, inner_->row_count());
  inner_->add_values(argument, values);
  return values;
}

double WeightedTerm::compute_weight(const TermArgument& argument, Index scenario, Index row) const {
  return weights_.constants.row(scenario)[row] +
         weights_.coefficients[row] * argument.x.row(scenario)[weights_.variables[row]];
}

void WeightedTerm::add_values(const TermArgument& argument, ScenarioArray& values) const {
  const ScenarioArray inner_values = evaluate_inner(argument);
  for_each_scenario(argument.context, argument.scenario_count, std::ssize(selected_rows_),
                    [&](Index w) {
                      for (const Index row : selected_rows_)
                        values.row(w)[weights_.target_rows[row]] +=
                            compute_weight(argument, w, row) * inner_values.row(w)[row];
                    });
}

// The entries of the inner Jacobian come first, and then the derivatives of the weights.
void WeightedTerm::write_jacobian(const TermArgument& argument, TermJacobian& jacobian) const {
  TermJacobian inner;
  inner_->write_jacobian(argument, inner);
  const ScenarioArray inner_values =
      varying_rows_.empty() ? ScenarioArray{} : evaluate_inner(argument);

  jacobian.rows.clear();
  jacobian.cols.clear();
  std::vector<Index> selected_entries;
  for (Index k = 0; k < std::ssize(inner.rows); ++k) {
    if (weights_.target_rows[inner.rows[k]] < 0) continue;
    selected_entries.push_back(k);
    jacobian.rows.push_back(weights_.target_rows[inner.rows[k]]);
    jacobian.cols.push_back(inner.cols[k]);
  }
  for (const Index row : varying_rows_) {
    jacobian.rows.push_back(weights_.target_rows[row]);
    jacobian.cols.push_back(weights_.variables[row]);
  }

  jacobian.values.resize(argument.scenario_count, std::ssize(jacobian.rows));
  for_each_scenario(argument.context, argument.scenario_count, std::ssize(jacobian.rows),
                    [&](Index w) {
                      const double* inner_entries = inner.values.row(w);
                      double* out = jacobian.values.row(w);
                      for (const Index k : selected_entries)
                        *out++ = compute_weight(argument, w, inner.rows[k]) * inner_entries[k];
                      for (const Index row : varying_rows_)
                        *out++ = weights_.coefficients[row] * inner_values.row(w)[row];
                    });
}

}  // namespace bvi
