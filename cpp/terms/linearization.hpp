// The first-order Taylor model of a sum of terms, on a sparsity pattern that never shrinks.
#pragma once

#include "terms/nonlinear_term.hpp"

namespace bvi {

// The affine map x -> offsets + the sum of the Jacobians times x.
struct Linearization {
  std::vector<TermJacobian> jacobians;  // One for each term.
  ScenarioArray offsets;                // It has as many columns as x.

  // Becomes the model of `terms` at `argument`. The pattern includes that of `previous`, which is
  // empty or a model of the same terms. Returns true if the two patterns are equal.
  bool linearize_terms(const TermList& terms, const TermArgument& argument,
                       const Linearization& previous);

  // Overwrites `errors` with the values of `terms` minus those of this model.
  void write_errors(const TermList& terms, const TermArgument& argument,
                    ScenarioArray& errors) const;
};

}  // namespace bvi
