// Solves, for each scenario w, the linear program
//
//     min cost'x   subject to   A x <= d_w - shift,   lower <= x <= upper,
//
// in which some rows may be equations. Only the right-hand side depends on w, so one basis is
// optimal for many scenarios. This is known as bunching.
//
// Each chunk of scenarios has a separate graph of bases, so the results are bitwise the same for
// any number of threads.
#pragma once

#include <memory>
#include <vector>

#include "parallel/parallel_for.hpp"
#include "simplex/basis_graph.hpp"

namespace bvi {

// A non-owning view of the problem, in the user's units. The masks are nonzero for true.
struct ScenarioLp {
  int row_count, variable_count;
  Index scenario_count;
  const double* A;  // A row-major (row_count, variable_count) array.
  const double *cost, *lower, *upper;
  const double* is_equality;
  const double* is_varying;  // The rows whose right-hand side may differ between scenarios.
  const double* d;           // A row-major (scenario_count, row_count) array.
  const double* probabilities;
  // The typical magnitudes. That of row i is objective_scale / multiplier_scale[i].
  const double *x_scale, *multiplier_scale;
  double objective_scale;
  double max_multiplier;    // The cost of violating a row, in scaled units.
  double artificial_bound;  // See StandardLp.
};

// Keeps the bases of all solves. The index of a basis is valid only in the chunk of its scenario.
class BunchingSolver {
 public:
  BunchingSolver(const ScenarioLp& problem, ParallelContext& context);

  // `shift` has one row for each scenario if `is_per_scenario`, and otherwise one row for all.
  void set_shift(const double* shift, bool is_per_scenario);

  // Writes the optimal basis of each scenario to `bases`, and the expected multipliers to
  // `multipliers`. Returns the expected cost, or NaN after cycling or at the memory limit.
  double solve(int* bases, double* multipliers);

  // Returns how far the cut of `cut_bases` is below that of `bases` at the current shift. Each has
  // one basis for each scenario. Throws std::invalid_argument if one is out of range.
  double compute_cut_gap(const int* bases, const int* cut_bases);

  // Returns true if `scenario` and `basis` are valid arguments of the functions below.
  bool has_basis(Index scenario, int basis) const;
  // Returns the lower bound that `basis` gives on the cost of `scenario`, times its probability.
  double compute_weighted_cost(Index scenario, int basis);
  void write_primal(Index scenario, int basis, double* x);
  // Adds `weight` times the multipliers of `basis` to `multipliers`.
  void add_multipliers(Index scenario, int basis, double weight, double* multipliers) const;

 private:
  void build_standard_lp(const ScenarioLp& problem);
  // Solves the scenarios of `chunk`, and adds their weighted multipliers to `multiplier_sums`.
  // Returns their weighted cost, or NaN on failure. Both are in scaled units.
  double solve_chunk(Index chunk, int* bases, std::vector<double>& multiplier_sums);

  // The graph of the chunk that contains `scenario`.
  BasisGraph& scenario_graph(Index scenario) const {
    return *graphs_[((scenario + 1) * chunks_.chunk_count - 1) / chunks_.item_count];
  }
  const double* scenario_data(Index scenario) const {
    return varying_rhs_.data() + scenario * varying_row_count_;
  }

  ParallelContext& context_;
  StandardLp lp_;
  ChunkPartition chunks_;
  Index varying_row_count_ = 0;
  double objective_scale_;
  // The scaled d in the varying rows, minus any per-scenario shift, with one row for each scenario.
  std::vector<double> varying_rhs_;
  std::vector<double> unshifted_varying_rhs_;  // It is saved at the first per-scenario shift.
  std::vector<double> shared_d_;               // The unscaled d, with zeros in the varying rows.
  std::vector<double> probabilities_, x_scale_, multiplier_scale_;
  std::vector<int> previous_bases_;  // The last optimal basis of each scenario, or -1.
  std::vector<std::unique_ptr<BasisGraph>> graphs_;
};

}  // namespace bvi
