// The affine model of one Dantzig-Wolfe master at a point u, and the Newton step that solves it.
//
// The master's variables y are the convex weights and the explicit entries of u. A change dy moves
// u by E dy, where a weight's column of E is its column minus u. Differences keep their accuracy
// when the columns converge. With the operator's value f and Jacobian J at u, the model is
//
//     0 in E' f + E' J E dy + C' beta + N(y + dy),      C dy = 0,
//
// where C has one convexity row for each hull.
#pragma once

#include <span>

#include "dantzig_wolfe/column_pool.hpp"
#include "dantzig_wolfe/principal_pivoting.hpp"

namespace bvi {

// The rows of a sparse matrix whose values are stored separately.
struct PatternEntry {
  int column;
  int value_index;
};
using RowPattern = CompressedLists<PatternEntry>;

struct MatrixView {
  const RowPattern* pattern = nullptr;
  const double* values = nullptr;
};

// The data of one problem that does not change between masters. Each array is indexed like u.
struct MasterView {
  std::span<const int> explicit_entries;
  const double *lower, *upper;
  const double* variable_scale;
  double objective_scale;
};

class MasterModel {
 public:
  // Builds E and E' `value` at `u`, with a zero Jacobian. The model modifies `pool` and `u` in
  // move_to(), so they must outlive it.
  MasterModel(const MasterView& view, ColumnPool& pool, std::span<double> u, const double* value);

  int variable_count() const { return directions_.size(); }

  // Adds `jacobian` to J or, if `transposed_aggregation` has a pattern, S' `jacobian` S.
  void add_jacobian(MatrixView jacobian, MatrixView transposed_aggregation = {});

  // Adds `diagonal`, which has one value for each explicit entry of u, to J.
  void add_explicit_diagonal(const std::vector<double>& diagonal);

  // Moves a copy `point` of u slightly along column `variable` of E, and returns the step. It is 0
  // if that column is zero in its first `size` entries.
  double perturb_point(int variable, int size, double* point) const;

  // Adds `derivative` to column `variable` of J E.
  void add_derivative(int variable, const double* derivative);

  // Solves the model with a proximal term, whose scaled weight starts at `regularization` and is
  // raised until the pivoting succeeds. Returns that weight. The step is zero if none succeeds.
  double compute_step(double regularization, ParallelContext& context);

  // Sets the weights and u to `fraction` of the step.
  void move_to(double fraction);

  // Returns the inner product of E dy with the operator's `value`, and its prediction by the model
  // at `fraction` of the step.
  double compute_slope(const double* value) const { return step_.dot(project_vector(value)); }
  double predict_slope(double fraction) const { return initial_slope_ + fraction * curvature_; }

  // Returns the sum of the absolute terms of compute_slope(), which bounds its round-off.
  double sum_slope_terms(const double* value) const;

  // Returns whether the step is so short that the error of the linearization is round-off.
  bool is_step_negligible() const;

 private:
  struct Entry {
    int index;
    double value;
  };
  struct Variable {
    double* value;
    double start, lower, upper;
  };
  // The consecutive variables that are the weights of one hull.
  struct HullRange {
    int first, size;
  };

  Eigen::VectorXd project_vector(const double* vector) const;
  // Returns the rows of S E, or of E if `transposed_aggregation` has no pattern.
  CompressedLists<Entry> build_basis_rows(int row_count, MatrixView transposed_aggregation) const;
  Eigen::VectorXd compute_variable_scale() const;
  BoxLcp build_scaled_problem(const Eigen::VectorXd& scale) const;

  MasterView view_;
  ColumnPool* pool_;
  std::span<double> u_;
  std::vector<Variable> variables_;
  CompressedLists<Entry> directions_;   // The columns of E.
  std::vector<HullRange> hull_ranges_;  // A hull of one column has no variables.
  int weight_count_ = 0;                // The weights precede the explicit entries.
  Eigen::VectorXd gradient_;            // E' f.
  RowMajorMatrix matrix_;               // K = E' J E.
  Eigen::VectorXd step_;
  double initial_slope_ = 0, curvature_ = 0;
};

}  // namespace bvi
