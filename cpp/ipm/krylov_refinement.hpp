// Refines a solution of the Schur system by a Krylov method, with its factors as preconditioner.
//
// Plain iterative refinement diverges once a few pivots have lost all digits. Their error has a low
// rank, which the method of generalized conjugate residuals removes in about as many steps.
#pragma once

#include <vector>

#include "ipm/linking_state.hpp"

namespace bvi {

// Returns an approximate solution of the Newton system of `links` for `rhs`. It stops once the
// largest scaled residual is at most `tolerance`. There must be no blocks, and only one process.
std::vector<double> solve_by_conjugate_residuals(const LinkingState& links, std::vector<double> rhs,
                                                 double tolerance);

}  // namespace bvi
