#include "terms/linearization.hpp"

#include "terms/sorted_pattern.hpp"

namespace bvi {
namespace {

bool has_same_pattern(const TermJacobian& a, const TermJacobian& b) {
  return a.rows == b.rows && a.cols == b.cols;
}

// Returns `jacobian` on the union of its pattern and that of `previous`.
TermJacobian expand_to_union_pattern(const TermJacobian& jacobian, const TermJacobian& previous,
                                     const TermArgument& argument) {
  SortedPattern pattern;
  pattern.add_entries(previous.rows, previous.cols);
  pattern.add_entries(jacobian.rows, jacobian.cols);
  pattern.sort_entries();
  TermJacobian expanded;
  pattern.write_entries(expanded.rows, expanded.cols);
  std::vector<Index> targets(jacobian.rows.size());
  for (std::size_t k = 0; k < targets.size(); ++k)
    targets[k] = pattern.find_entry(jacobian.rows[k], jacobian.cols[k]);

  const Index row_count = jacobian.values.is_shared ? 1 : argument.scenario_count;
  expanded.values.assign_zeros(row_count, std::ssize(expanded.rows));
  expanded.values.is_shared = jacobian.values.is_shared;
  for (Index w = 0; w < row_count; ++w)
    for (std::size_t k = 0; k < targets.size(); ++k)
      expanded.values.row(w)[targets[k]] += jacobian.values.row(w)[k];
  return expanded;
}

}  // namespace

bool Linearization::linearize_terms(const TermList& terms, const TermArgument& argument,
                                    const Linearization& previous) {
  const bool has_previous = previous.jacobians.size() == terms.size();
  bool is_pattern_unchanged = has_previous;
  offsets.assign_zeros(argument.scenario_count, argument.x.column_count);
  jacobians.resize(terms.size());
  for (std::size_t t = 0; t < terms.size(); ++t) {
    TermJacobian& jacobian = jacobians[t];
    terms[t]->linearize(argument, jacobian, offsets);
    if (!has_previous || has_same_pattern(jacobian, previous.jacobians[t])) continue;
    jacobian = expand_to_union_pattern(jacobian, previous.jacobians[t], argument);
    is_pattern_unchanged &= has_same_pattern(jacobian, previous.jacobians[t]);
  }
  return is_pattern_unchanged;
}

void Linearization::write_errors(const TermList& terms, const TermArgument& argument,
                                 ScenarioArray& errors) const {
  errors.resize(argument.scenario_count, offsets.column_count);
  std::ranges::transform(offsets.values, errors.values.begin(), std::negate{});
  for (std::size_t t = 0; t < terms.size(); ++t) {
    terms[t]->add_values(argument, errors);
    jacobians[t].subtract_product(argument, errors);
  }
}

}  // namespace bvi
