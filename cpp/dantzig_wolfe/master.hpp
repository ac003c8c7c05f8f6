// The Dantzig-Wolfe masters (16) of a batch of problems with one structure.
//
// Each is the VI of M u + c + N(u), in which some entries of u lie in the convex hulls of columns,
// the explicit entries lie within their bounds, and all others are zero. Newton's method solves it
// from the previous solution, with the steps of master_model.hpp and a line search.
#pragma once

#include <functional>

#include "dantzig_wolfe/master_model.hpp"

namespace bvi {

// A row-major array with one row for each problem, or one row that all share.
struct BatchTable {
  std::vector<double> values;
  Index column_count = 0;

  const double* row(Index problem) const {
    return values.data() + (std::ssize(values) > column_count ? problem * column_count : 0);
  }
};

struct BatchMatrix {
  RowPattern pattern;
  BatchTable values;

  MatrixView view(Index problem) const { return {&pattern, values.row(problem)}; }
};

// The term N, which acts on the first `size` entries of u. Its functions receive all rows of u.
struct MasterNonlinearTerm {
  int size = 0;
  std::function<BatchTable(const std::vector<double>&)> evaluate;
  // If this is empty, the Jacobian takes one finite difference for each variable of the master.
  std::function<BatchMatrix(const std::vector<double>&)> evaluate_jacobian;
  // S', if N(u) = S' n(S u). Then `evaluate_jacobian` returns the Jacobian of n.
  std::optional<BatchMatrix> transposed_aggregation;
};

struct MasterProblem {
  Index problem_count;
  int size;
  CompressedLists<int> hull_entries;
  std::vector<int> explicit_entries;
  BatchMatrix M;
  BatchTable c, lower, upper;
  std::vector<double> variable_scale;
  double objective_scale;
  std::optional<MasterNonlinearTerm> nonlinear;
};

class DantzigWolfeMaster {
 public:
  explicit DantzigWolfeMaster(MasterProblem problem);
  // The pools point into the problem.
  DantzigWolfeMaster(const DantzigWolfeMaster&) = delete;

  const MasterProblem& problem() const { return problem_; }
  // The point u of each problem, and the operator's value there.
  const std::vector<double>& points() const { return points_; }
  const std::vector<double>& values() const { return values_; }
  // The largest number of columns of one problem.
  int column_count() const;

  // Sets the point from which the next solve starts, and evaluates the operator there.
  void set_points(std::vector<double> points);

  // These two apply the methods of ColumnPool to each problem.
  void add_columns(const double* points);
  void prune_columns(int max_inactive_count, int max_column_count);

  // Solves the masters, with the proximal term diag(`elasticity`) (u - the current u) added on
  // the explicit entries. The iteration ends once the slope along a step is `accuracy` times that
  // along the first one.
  void solve(const std::vector<double>& elasticity, double accuracy, ParallelContext& context);

 private:
  // The state of one problem's Newton iteration.
  struct NewtonState {
    Index problem;
    std::optional<MasterModel> model = std::nullopt;
    double first_slope = 0;
    bool is_damped = false;  // Whether the last step needed more than the usual regularization.
    bool is_converged = false;
  };

  std::span<double> get_row(std::vector<double>& array, Index problem) const {
    return {array.data() + problem * problem_.size, static_cast<std::size_t>(problem_.size)};
  }
  void evaluate_operator();
  std::vector<double> add_proximal_term(Index problem);
  void build_models(std::vector<NewtonState>& states, ParallelContext& context);
  void add_finite_differences(std::vector<NewtonState>& states, ParallelContext& context);
  void compute_step(NewtonState& state, double accuracy, ParallelContext& context);
  void search_line(std::vector<NewtonState>& states, double accuracy);

  MasterProblem problem_;
  std::vector<ColumnPool> pools_;
  std::vector<double> points_, values_;
  BatchTable nonlinear_values_;
  // The proximal term of the current solve.
  std::vector<double> elasticity_, centers_;
};

}  // namespace bvi
