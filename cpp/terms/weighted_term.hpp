// Another term with its rows multiplied by affine weights, such as risk densities, and renumbered.
#pragma once

#include "terms/nonlinear_term.hpp"

namespace bvi {

// Row j of the inner term is multiplied by constants[j] + coefficients[j] * x[variables[j]], and
// added to row target_rows[j]. It is dropped if that is negative.
struct RowWeights {
  ScenarioArray constants;
  std::vector<double> coefficients;
  std::vector<Index> variables, target_rows;
};

class WeightedTerm final : public NonlinearTerm {
 public:
  // `weights` must cover the rows of `inner`.
  WeightedTerm(std::shared_ptr<const NonlinearTerm> inner, RowWeights weights);

  void add_values(const TermArgument& argument, ScenarioArray& values) const override;
  void write_jacobian(const TermArgument& argument, TermJacobian& jacobian) const override;

 private:
  ScenarioArray evaluate_inner(const TermArgument& argument) const;
  double compute_weight(const TermArgument& argument, Index scenario, Index row) const;

  std::shared_ptr<const NonlinearTerm> inner_;
  RowWeights weights_;
  std::vector<Index> selected_rows_;  // The rows of the inner term that are not dropped.
  std::vector<Index> varying_rows_;   // Those of them whose weight depends on x.
};

}  // namespace bvi
