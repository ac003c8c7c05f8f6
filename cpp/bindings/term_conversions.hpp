// Conversions of the types of terms/nonlinear_term.hpp.
#pragma once

#include "bindings/conversions.hpp"
#include "terms/nonlinear_term.hpp"

namespace bvi::bindings {

using TermPointer = std::shared_ptr<NonlinearTerm>;
// The rows, the columns and the values of a `TermJacobian`.
using JacobianArrays = std::tuple<ContiguousArray<Index>, ContiguousArray<Index>, DoubleArray>;

// Checks that `terms` may be evaluated on `size` variables in `scenario_count` scenarios.
inline TermList to_term_list(const std::vector<TermPointer>& terms, Index size,
                             Index scenario_count) {
  for (const TermPointer& term : terms) {
    if (!term) throw std::invalid_argument("terms must not contain None");
    check_index(term->variable_count(), size + 1, "the variable count of a term");
    check_index(term->row_count(), size + 1, "the row count of a term");
    if (term->scenario_count().value_or(scenario_count) != scenario_count)
      throw_invalid_argument("a term", "have a scenario count of", scenario_count,
                             *term->scenario_count());
  }
  return {terms.begin(), terms.end()};
}

inline DoubleArray to_matrix(const ScenarioArray& array, Index scenario_count) {
  return DoubleArray({array.is_shared ? 1 : scenario_count, array.column_count},
                     array.values.data());
}

inline std::vector<JacobianArrays> to_jacobian_arrays(const std::vector<TermJacobian>& jacobians,
                                                      Index scenario_count) {
  std::vector<JacobianArrays> arrays;
  for (const auto& [rows, cols, values] : jacobians)
    arrays.emplace_back(to_array(rows), to_array(cols), to_matrix(values, scenario_count));
  return arrays;
}

}  // namespace bvi::bindings
