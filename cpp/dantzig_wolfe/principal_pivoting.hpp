// Parametric principal pivoting, for a dense linear complementarity problem on a box:
//
//     0 in A y + q + N(y),      lower <= y <= upper,      with lower <= 0 <= upper.
//
// The point y = 0 solves the problem for some other q. The method follows the piecewise-linear
// path of solutions from that q to the given one, with one pivot at each breakpoint. So it is fast
// if the active set at 0 is nearly right, and it leaves active variables exactly on their bounds.
#pragma once

#include <Eigen/Core>
#include <optional>

#include "parallel/parallel_for.hpp"

namespace bvi {

using RowMajorMatrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

struct BoxLcp {
  RowMajorMatrix A;
  Eigen::VectorXd q, lower, upper;
};

// Returns the solution, or nothing if the path turns back. That cannot happen, except by
// round-off, if A is positive definite on the null space of the equality rows.
std::optional<Eigen::VectorXd> solve_by_principal_pivoting(const BoxLcp& problem,
                                                           ParallelContext& context);

}  // namespace bvi
