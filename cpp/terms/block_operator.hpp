// The operator of a `BlockArrowProblem` plus nonlinear terms, and its affine models.
//
// The block terms are functions of (u_w, y), and add to the rows of the block and to its weighted
// contribution to the linking rows. The link terms are functions of y. Arrays u are row-major, with
// one row for each scenario. All processes must call evaluate() and linearize() together.
#pragma once

#include "parallel/process_group.hpp"
#include "structure/block_arrow_problem.hpp"
#include "terms/linearization.hpp"

namespace bvi {

// The values are in increasing order of precedence, for a reduction over the processes.
enum class LinearizationStatus {
  kSamePattern,
  kNewPattern,  // It is the first model, or the pattern has grown on some process.
  kNonFinite,   // A value or derivative is not finite on some process. The model is unchanged.
};

class BlockOperator {
 public:
  // `process_group` and `context` must outlive this object.
  BlockOperator(BlockArrowProblem problem, const ProcessGroup& process_group,
                ParallelContext& context);

  // The bounds, the weights and the affine part.
  const BlockArrowProblem& problem() const { return problem_; }
  bool is_affine() const { return is_affine_; }

  // The arrays that the tables refer to must stay alive until the next call. The model of a
  // nonlinear operator is invalid until the next linearize().
  void set_coefficients(Coefficients coefficients);
  // Either list may be empty. The model is invalid until the next linearize().
  void set_terms(TermList block_terms, TermList link_terms);

  // Writes the values of all rows at (u, y). Those of the links are summed over the processes.
  void evaluate(const double* u, const double* y, double* f_u, double* f_y);

  // Replaces the model by the linearization at (u, y).
  LinearizationStatus linearize(const double* u, const double* y);

  // Each model also gets the proximal terms D (x - x0), where x0 is its point and D is one of these
  // matrices. Their patterns must not change after the first linearize().
  TermJacobian& block_damping() { return block_damping_; }
  TermJacobian& link_damping() { return link_damping_; }

  // Returns true if the operator is affine, or has been linearized.
  bool has_model() const { return is_affine_ || has_linearization_; }
  const BlockArrowProblem& model() const { return is_affine_ ? problem_ : model_; }
  const Linearization& block_linearization() const { return block_linearization_; }
  const Linearization& link_linearization() const { return link_linearization_; }
  const std::vector<double>& link_point() const { return link_point_; }  // The y of the model.

  // Writes the terms minus their linearizations at (u, y), with the columns (u_w, y) and y.
  void write_model_errors(const double* u, const double* y, ScenarioArray& block_errors,
                          ScenarioArray& link_errors);

 private:
  // Copies (u_w, y) into one row for each scenario. The result is valid until the next call.
  TermArgument build_block_argument(const double* u, const double* y);
  TermArgument build_link_argument(const double* y) const;
  void add_offsets(const TermArgument& argument, ScenarioArray& values) const;
  void add_matrix_products(const TermArgument& argument, ScenarioArray& values);
  void build_model_pattern();
  void build_model_coefficients(const TermArgument& argument, const TermArgument& link_argument);

  BlockArrowProblem problem_, model_;
  const ProcessGroup& process_group_;
  ParallelContext& context_;
  TermList block_terms_, link_terms_;
  bool is_affine_ = true;
  bool has_linearization_ = false;
  bool are_affine_values_in_model_ = false;  // False after set_coefficients().
  Linearization block_linearization_, link_linearization_;
  // The storage of the next ones, so that a failed linearize() leaves the model intact.
  Linearization next_block_linearization_, next_link_linearization_;
  std::vector<double> link_point_;
  TermJacobian block_damping_, link_damping_;
  std::vector<Index> entry_rows_, entry_cols_;  // The affine pattern, converted on first use.
  ScenarioArray x_, values_, model_offsets_;
};

}  // namespace bvi
