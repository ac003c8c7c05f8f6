// Solves many bound-constrained quadratic programs of one sparsity pattern:
//
//     minimize mu' K mu / 2 + c' mu    subject to lower <= mu <= upper,    K = P + R R'
//
// The columns of R stand for unbounded auxiliary variables s = R' mu, so R R' is not formed. With
// u = (mu, s), the optimality conditions are a complementarity problem of the affine function
//
//     f(u) = M u + (c, 0),    M = [  P   R ]
//                                 [ -R'  I ]
//
// Active-set steps solve it to round-off, if they converge. Where they do not, interior-point steps
// predict the active set, in a number of iterations that hardly depends on the conditioning of K.
#pragma once

#include <memory>
#include <vector>

#include "parallel/parallel_for.hpp"
#include "util/scenario_table.hpp"

namespace bvi {

// The entries of a matrix in coordinate format, and their values in each block.
struct QpMatrix {
  int column_count;
  std::vector<int> rows, cols;
  TableSegment values;
};

// The entries of P must be distinct and in row-major order, and P must be symmetric. The tables
// must outlive the solver.
struct BoxQpProblem {
  Index block_count;
  QpMatrix P, R;
  TableSegment lower, upper;
};

// Each member but `factorization_count` is that of the worst block.
struct BoxQpInfo {
  double residual = 0;    // The natural residual of K mu + c.
  bool is_solved = true;  // The residual meets the tolerance, or consists of round-off.
  int iteration_count = 0;
  Index factorization_count = 0;
};

// Stores factors between solves. It supports one call at a time.
class BoxQpSolver {
 public:
  virtual ~BoxQpSolver() = default;

  // Writes one row of `mu` for each block. `start` need not be within the bounds.
  virtual BoxQpInfo solve(TableSegment linear, TableSegment start, double tolerance, double* mu,
                          ParallelContext& context) = 0;
};

std::unique_ptr<BoxQpSolver> create_box_qp_solver(const BoxQpProblem& problem,
                                                  ParallelContext& context);

}  // namespace bvi
