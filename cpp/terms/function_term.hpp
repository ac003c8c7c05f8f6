// A term whose values and Jacobian entries come from two functions of the variables: expression
// programs, or a user's compiled operator.
#pragma once

#include <functional>

#include "terms/nonlinear_term.hpp"

namespace bvi {

// Overwrites the row-major `outputs` with a fixed number of values for each scenario.
using ScenarioFunction = std::function<void(const TermArgument& argument, double* outputs)>;

struct FunctionTermData {
  ScenarioFunction evaluate;
  Index output_count;
  ScenarioFunction evaluate_jacobian;  // Its outputs are the entries (rows[k], cols[k]).
  std::vector<Index> rows, cols;
  // The functions receive one variable for each column of these bounds, projected onto them.
  ScenarioArray lower, upper;
  // Their variables and outputs are those of the problem from this index on.
  Index first_index;
};

class FunctionTerm final : public NonlinearTerm {
 public:
  explicit FunctionTerm(FunctionTermData data);

  void add_values(const TermArgument& argument, ScenarioArray& values) const override;
  void write_jacobian(const TermArgument& argument, TermJacobian& jacobian) const override;

 private:
  void call_function(const ScenarioFunction& function, const TermArgument& argument,
                     ScenarioArray& outputs) const;

  FunctionTermData data_;
};

}  // namespace bvi
