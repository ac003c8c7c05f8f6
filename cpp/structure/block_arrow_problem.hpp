// The box-constrained complementarity problem with block-arrow structure that the kernels solve:
//
//     K_w u_w + E_w y + q_w                               _|_  lower_w <= u_w <= upper_w
//     H y + g + sum_w weight_w (C_w u_w + D_w y + r_w)    _|_  link_lower <= y <= link_upper
//
// Here u_w is the block of variables of scenario w, and y is the vector of linking variables, or
// "links". The matrices [K_w E_w; C_w D_w] of all scenarios have the same sparsity pattern.
#pragma once

#include <vector>

#include "linalg/batched/block_pattern.hpp"
#include "linalg/multifrontal/symbolic_factorization.hpp"
#include "util/scenario_table.hpp"

namespace bvi {

// The data that may change between solves or iterations. The kernels copy the tables.
struct Coefficients {
  ScenarioTable values;   // One column for each entry of `BlockArrowProblem::entries`.
  ScenarioTable offsets;  // The columns of q_w, followed by those of r_w.
  std::vector<double> H;  // One value for each entry of `BlockArrowProblem::link_pattern`.
  std::vector<double> g;
  // True if `values` equals that of the previous load, so that stored factors remain valid.
  bool are_values_unchanged = false;
};

// Each mask is either empty or has one entry for each block variable and each linking variable.
struct BlockArrowProblem {
  BlockEntries entries;
  SparsePattern link_pattern;
  Index scenario_count = 0;
  Coefficients coefficients;
  ScenarioTable lower, upper;
  // Marks the multipliers of a linear program. It is empty for any other problem.
  std::vector<char> is_dual;
  // Marks the tail indicators of risk measures, which ipm/barrier_state.hpp describes.
  std::vector<char> is_indicator;
  // Marks variables to eliminate before their constraint rows. The factors are then those of the
  // normal equations, which remain accurate under a very small regularization.
  std::vector<char> eliminate_first;
  std::vector<double> weights, link_lower, link_upper;
};

// The typical magnitude of variable i is variable_scale[i], and that of its row is
// objective_scale / variable_scale[i].
//
// Interior-point steps are invariant under such a scaling, so the data stay in the user's units.
// Only the starting point, the regularization and the error tests depend on it.
struct Scaling {
  std::vector<double> variable_scale;  // The block variables, followed by the linking variables.
  double objective_scale = 1;
};

}  // namespace bvi
