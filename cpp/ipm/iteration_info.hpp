// The records that the interior-point kernel returns to its callers.
#pragma once

#include <algorithm>

namespace bvi {

// The optimality measures of one iterate. All but `residual` are scaled.
struct IterationInfo {
  double residual;           // The natural residual, in the user's units.
  double infeasibility;      // The largest entry of f minus the signed bound duals.
  double barrier_parameter;  // The mean product of slack and dual.
  double max_variable;
  // The mean number, per block, of pairs whose slack and dual have similar magnitudes.
  double degenerate_pair_count;
  double step = 0;  // The length of the step that led to this iterate.
  // True for an active-set trial point. The scaled measures are then those of the last iterate.
  bool is_trial = false;

  double merit() const { return std::max(infeasibility, barrier_parameter); }
};

// The outcome of computing a search direction.
struct DirectionInfo {
  double step;              // The longest step that may be taken along it.
  bool is_accurate;         // True if the linking rows are satisfied after refinement.
  bool needs_krylov_steps;  // True if the factors alone did not achieve that.
  double pivoted_fraction;  // The fraction of the blocks that needed an LU with pivoting.
  // True if double-double factors would make an iteration much slower.
  bool is_extended_precision_slow;
};

// The outcome of an active-set step.
struct TrialInfo {
  double residual;
  double changed_fraction;  // The fraction of the blocks whose active set has just changed.
};

// The outcome of solving the scenarios separately.
struct SeparateSolveInfo {
  double residual;             // The maximum over the scenarios.
  int iteration_count;         // The maximum over the batches.
  double factorization_count;  // The sum over the batches.
};

}  // namespace bvi
