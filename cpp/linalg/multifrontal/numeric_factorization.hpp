// The numeric phase of a multifrontal factorization without pivoting: L U, or L D L' if row signs
// make the matrix symmetric. The threads first process separate subtrees, and then share the tiles
// of each upper front.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "linalg/multifrontal/symbolic_factorization.hpp"

namespace bvi {

// The values of a matrix that a SymbolicFactorization has analyzed.
struct MatrixValues {
  const SparsePattern& pattern;
  const std::vector<ElementGroup>& groups;
  const double* entries;  // One for each entry of `pattern`. The other arrays are by variable.
  const double* diagonal;
  const double* pivot_thresholds;  // A pivot of smaller magnitude is regularized.
  const double* row_signs;         // Signs that make the matrix symmetric, or null.
  bool is_definite;                // True if every pivot is positive in exact arithmetic.
  bool has_new_entries;  // False if `entries` and `row_signs` are those of the last factor().
};

// The factors of a matrix, in double or in double-double precision.
class NumericFactorization {
 public:
  // Receives the contribution of the other fronts to the right-hand side of the root, and
  // overwrites it with the solution of the root.
  using RootSolver = std::function<void(std::vector<double>&)>;

  virtual ~NumericFactorization() = default;

  // Factors the matrix. Returns the column-major Schur complement on the root's variables, without
  // their `diagonal`, for the caller to factor.
  virtual std::vector<double> factor(const MatrixValues& values) = 0;

  // The number of pivots that the last factor() replaced. See PivotRegularizer.
  virtual Index regularized_pivot_count() const = 0;

  // The number of negative pivots of the last factor(), without the row signs.
  virtual Index count_negative_pivots() const = 0;

  // Overwrites the right-hand side `x` with the solution.
  virtual void solve(double* x, const RootSolver& solve_root) = 0;
};

// With `use_double_double`, the factors have twice the digits at about ten times the cost. They
// then include the root: factor() returns an empty matrix, and solve() does not call `solve_root`.
std::unique_ptr<NumericFactorization> create_numeric_factorization(
    const SymbolicFactorization& symbolic, bool use_double_double, ParallelContext& context);

}  // namespace bvi
