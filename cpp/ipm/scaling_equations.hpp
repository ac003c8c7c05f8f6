// Builds the weighted least-squares system from which compute_scaling() finds the scales.
//
// The unknowns are e_i = log(variable_scale_i / sqrt(objective_scale)) and, last of all,
// e_objective = -log(sqrt(objective_scale)). Each matrix entry, offset and finite bound contributes
// one equation, which states that its scaled magnitude is 1.
#pragma once

#include <Eigen/Core>
#include <vector>

#include "structure/layout.hpp"

namespace bvi {

// The equation e[i] + sign * e[j] + log_magnitude = 0. For an offset (sign 1) or a bound (sign -1),
// j is the unknown of the objective.
struct ScalingEquation {
  int i, j;
  double sign, log_magnitude;
  double base_weight;
  double weight;  // `base_weight`, reduced if the equation appears to be an outlier.

  double compute_residual(const Eigen::VectorXd& e) const {
    return e[i] + sign * e[j] + log_magnitude;
  }
};

// Maps the variables of a layout to unknowns. All blocks of a group share their unknowns, and so do
// the private links that have the same local index in those blocks.
struct ScalingUnknowns {
  explicit ScalingUnknowns(const Layout& layout);

  int objective_index = 0;         // The last unknown, and therefore the count of the others.
  std::vector<int> group_offsets;  // The first unknown of each group.
  std::vector<int> link_unknowns;  // The unknown of each link.
  // For each group and local link, one link that represents it, or -1 if no block has that link.
  std::vector<std::vector<int>> representative_links;
  std::vector<double> link_counts;  // The number of links that map to each unknown.
};

// The equations, and the properties of each unknown that identify outliers among them.
struct ScalingSystem {
  std::vector<ScalingEquation> equations;
  // True if the offset pushes the variable toward a finite bound, as that of a slack row does.
  std::vector<bool> is_pushed_to_bound;
  // True for a primal variable of a linear program, whose offset is a cost.
  std::vector<bool> has_cost;
};

ScalingSystem build_scaling_system(const Layout& layout, const ScalingUnknowns& unknowns,
                                   ParallelContext& context);

}  // namespace bvi
