#include "terms/function_term.hpp"

namespace bvi {

FunctionTerm::FunctionTerm(FunctionTermData data)
    : NonlinearTerm(data.first_index + data.lower.column_count,
                    data.first_index + data.output_count),
      data_(std::move(data)) {
  for (Index& row : data_.rows) row += data_.first_index;
  for (Index& col : data_.cols) col += data_.first_index;
}

void FunctionTerm::call_function(const ScenarioFunction& function, const TermArgument& argument,
                                 ScenarioArray& outputs) const {
  const Index size = data_.lower.column_count;
  ScenarioArray projected;
  projected.resize(argument.scenario_count, size);
  for_each_scenario(argument.context, argument.scenario_count, size, [&](Index w) {
    const double* x = argument.x.row(w) + data_.first_index;
    const double *lower = data_.lower.row(w), *upper = data_.upper.row(w);
    double* out = projected.row(w);
    for (Index j = 0; j < size; ++j) out[j] = std::min(std::max(x[j], lower[j]), upper[j]);
  });
  function({projected.view(), argument.scenario_count, argument.context}, outputs.values.data());
}

void FunctionTerm::add_values(const TermArgument& argument, ScenarioArray& values) const {
  ScenarioArray outputs;
  outputs.resize(argument.scenario_count, data_.output_count);
  call_function(data_.evaluate, argument, outputs);
  add_columns(argument, outputs.view(), data_.first_index, values);
}

void FunctionTerm::write_jacobian(const TermArgument& argument, TermJacobian& jacobian) const {
  jacobian.rows = data_.rows;
  jacobian.cols = data_.cols;
  jacobian.values.resize(argument.scenario_count, std::ssize(data_.rows));
  call_function(data_.evaluate_jacobian, argument, jacobian.values);
}

}  // namespace bvi
