// The data of the barrier that are common to all blocks of a group, or that belong to the linking
// variables: which bounds are finite, the scales, and the regularization.
#pragma once

#include <vector>

#include "util/scenario_table.hpp"

namespace bvi {

// A pivot below this multiple of its diagonal scale is round-off error.
inline constexpr double kRelativePivotThreshold = 1e-15;

// All variable indices are positions in the elimination order.
struct BarrierData {
  // The variable of each bound that is finite in at least one block. Lower bounds come first.
  std::vector<int> bound_variables;
  int lower_bound_count = 0;
  std::vector<int> fixed_variables;  // Those with equal bounds in at least one block.
  std::vector<int> indicator_variables;
  std::vector<double> scale, inverse_scale;  // The typical magnitude of each variable.
  std::vector<double> diagonal_scale;        // That of its diagonal entry in the Jacobian.
  std::vector<double> pivot_thresholds;
  std::vector<char> is_dual;  // Empty unless the problem is a linear program.
  double objective_scale = 1;
  double regularization = 0;             // Relative to `diagonal_scale`.
  double indicator_complementarity = 0;  // The product of slack and dual for the tail indicators.
  // The arrays of `LinkingRows` with these names, or null for a block group.
  const double* barrier_weights = nullptr;
  const double* row_multiples = nullptr;

  int bound_count() const { return static_cast<int>(bound_variables.size()); }
  int variable_count() const { return static_cast<int>(scale.size()); }
};

// Classifies the variables by their bounds in `block_count` rows of `lower` and `upper`. The
// arguments are in the original order, which `inverse_permutation` maps to the elimination order.
// `is_indicator` may be empty.
BarrierData build_barrier_data(const ScenarioTable& lower, const ScenarioTable& upper,
                               Index block_count, const std::vector<char>& is_indicator,
                               const std::vector<int>& inverse_permutation, const double* scale,
                               double objective_scale);

}  // namespace bvi
