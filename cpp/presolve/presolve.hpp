// Removes rows and variables from the affine variational inequality
//
//     0 in M x + c + A' mu + N(x),    row_lower <= A x <= row_upper,
//
// where N is the normal cone of lower <= x <= upper, and mu is positive at an upper row bound and
// negative at a lower one.
//
// Fixed variables, and empty, singleton, redundant, forcing and parallel rows, are removed for any
// M. Substitution, dual fixing and the removal of zero-cost rays apply only to a linear column: a
// variable with no entry in its row or its column of M, as in a linear program.
#pragma once

#include <vector>

#include "parallel/parallel_for.hpp"
#include "presolve/editable_matrix.hpp"
#include "presolve/postsolve.hpp"

namespace bvi {

// All data of the problem except M.
struct LinearProblemData {
  std::vector<double> c, lower, upper, row_lower, row_upper;
  std::vector<EditableMatrix::Entry> entries;  // The entries of A, without duplicates.
};

struct PresolveResult {
  LinearProblemData reduced;                // It has the indices of the original problem.
  std::vector<char> column_mask, row_mask;  // They are 1 for the columns and rows that remain.
  PostsolveStack postsolve;
};

// Reduces `problem`. An infeasible row is kept, for the solver to report.
PresolveResult run_presolve(LinearProblemData problem, const std::vector<char>& is_linear_column,
                            ParallelContext& context);

}  // namespace bvi
