// Maps the solution of a presolved problem back to the original one. See presolve.hpp for the
// problem and the signs of its multipliers.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>

#include "presolve/editable_matrix.hpp"

namespace bvi {

// The reductions in the order of their application, each with the data that undoes it.
struct PostsolveStack {
  enum class Kind : std::uint8_t {
    kFixedVariable,  // Variable `col` was fixed at `value`.
    kImpliedBound,   // `row` became a bound on variable `col`, whose entry in it is `value`.
    kSubstitution,   // The equation `row` eliminated variable `col`, whose entry in it is `value`.
    kParallelRow,    // `row`, which is `value` times `retained_row`, was merged into that.
    // `row` was removed, because variable `col`, whose entry in it is `value`, can satisfy it at no
    // cost. The variable starts from its kFixedVariable value, and moves only as far as necessary.
    kRelaxedRow,
  };

  struct Reduction {
    Kind kind;
    // Whether `row` tightened the lower and the upper bound of variable `col` or of `retained_row`.
    bool implies_lower = false;
    bool implies_upper = false;
    int row = -1;
    int col = -1;
    int retained_row = -1;
    double value = 0;
    double cost = 0;              // The entry of c of variable `col` at the time of the reduction.
    double rhs = 0;               // The right-hand side of a substituted equation or a relaxed row.
    double lower = 0, upper = 0;  // The bounds of variable `col` after a kImpliedBound.
    // In `entries`, [column_begin, row_begin) is a copy of column `col`, and [row_begin, row_end)
    // is a copy of `row`. Each is empty if the reduction does not need it.
    std::size_t column_begin = 0, row_begin = 0, row_end = 0;
  };

  // Completes `x`, a vector of the original size that contains the reduced solution.
  void restore_primal(double* x) const;
  // Completes `mu` in the same way. `Mx` is the product of M with the restored `x`.
  void restore_multipliers(const double* x, const double* Mx, double* mu) const;

  std::deque<Reduction> reductions;
  std::deque<EditableMatrix::Entry> entries;
};

}  // namespace bvi
