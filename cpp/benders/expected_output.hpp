// The scenarios' term E[xi B' mu] in the first-stage conditions, as a function of the step in z.
//
// The outputs of each scenario are linearized by its column (see barrier_subproblem.hpp), while the
// risk densities xi are exact for the resulting costs. The first outputs b are those of the links,
// each of which belongs to one entry of z and at most one player. The others are the costs f.
//
// A player's cost is bilinear in its links and their outputs, as a rent times a capacity is, and
// that product is not linearized. With shared rows, the costs also depend on log xi, so the
// densities solve a fixed-point equation.
#pragma once

#include <vector>

#include "risk/avar.hpp"

namespace bvi {

struct LinkStructure {
  std::vector<int> z_indices;
  std::vector<int> owners;  // The index of each link's player in `measures`, or -1.
  std::vector<AvarParameters> measures;
  // One for each column. Without `measures`, there is one averaged column of probability 1.
  std::vector<double> probabilities;
  bool has_feedback;  // Whether the outputs depend on log xi.
};

class ExpectedOutput {
 public:
  using Vector = std::vector<double>;

  ExpectedOutput(LinkStructure structure, ProcessGroup process_group);

  const LinkStructure& structure() const { return structure_; }
  // Row-major, with a row for each scenario and a column for each measure.
  const Vector& densities() const { return densities_; }

  // Uses `columns`, which were computed under densities(). `link_offsets` is z minus each
  // scenario's own parameters. Both must stay alive until the next call.
  void load_columns(const double* columns, const double* link_offsets);

  // Sets the barrier parameter, relative to that of the columns. A player's AVaR is smoothed at
  // least as a barrier of `tail_barrier` on its tail indicators would smooth it.
  void set_barrier(double barrier_ratio, double tail_barrier);

  // Adds the term at the step `dz` to `value`, and updates densities().
  void add_value(const double* dz, double* value);
  // Adds its derivative at the last `dz` to the column-major `jacobian`, which has `z_size` rows.
  void add_jacobian(double* jacobian, Index z_size);
  // Updates densities() to first order for a further step, after add_jacobian().
  void extrapolate_densities(const double* dz_change);

 private:
  const double* get_column_row(Index scenario, int output) const;
  double get_link_density(Index scenario, int link) const;
  void evaluate_densities();
  void solve_density_feedback();
  void update_feedback_inverses();
  Vector subtract_threshold_change(Vector& changes, int column_count) const;

  LinkStructure structure_;
  ProcessGroup process_group_;
  Index scenario_count_;
  int link_count_, player_count_, output_count_;
  const double *columns_ = nullptr, *link_offsets_ = nullptr;
  double barrier_ratio_ = 1;
  std::vector<AvarParameters> smoothed_measures_;

  // Costs are stored relative to `cost_origins_`, the values at risk when the columns were loaded,
  // so that tied costs keep their last digits.
  Vector cost_origins_, values_at_risk_, cost_magnitudes_;
  Vector link_steps_;
  // The following arrays have a row for each scenario.
  Vector output_changes_;
  Vector costs_;          // Without the feedback.
  Vector cost_excesses_;  // The costs with the feedback, minus their value at risk.
  Vector densities_, column_densities_, curvatures_;
  Vector feedback_;           // The matrix of the derivatives of the costs in log xi.
  Vector feedback_inverses_;  // The matrix of the derivatives of `cost_excesses_` in `costs_`.
  Vector excess_slopes_;      // The matrix of their derivatives in the links.
};

}  // namespace bvi
