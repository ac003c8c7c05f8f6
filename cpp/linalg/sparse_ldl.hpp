// The factorization L D L' of a sparse symmetric matrix, without pivoting or regularization.
//
// By Sylvester's law of inertia, the matrix has as many negative eigenvalues as D has negative
// entries. The solver's other factorizations change pivots of an unexpected sign, so they cannot
// count them.
#pragma once

#include <span>
#include <vector>

#include "linalg/ordering/elimination_tree.hpp"
#include "util/double_double.hpp"

namespace bvi {

class SparseLdl {
 public:
  // Orders the pattern (rows, cols), in which each entry also stands for its transpose. Duplicate
  // entries are summed.
  SparseLdl(int size, std::span<const int> rows, std::span<const int> cols,
            ParallelContext& context);

  int size() const { return static_cast<int>(order_.size()); }
  Index entry_count() const { return std::ssize(entries_.items); }

  // Returns whether all `matrix_count` matrices are positive definite. Each has `entry_count()`
  // consecutive `values`. Double precision suffices for this test.
  bool are_positive_definite(const double* values, Index matrix_count,
                             ParallelContext& context) const;

  // Factorizes one matrix in double-double precision, which tolerates the growth that tiny pivots
  // cause in an indefinite matrix. Returns the pivot of each row.
  std::vector<double> factorize(const double* values, ParallelContext& context);

  // Solves with the factors of the last call of factorize().
  std::vector<double> solve(std::span<const double> rhs) const;

 private:
  // An entry of the permuted lower triangle, and the index of its value.
  struct Entry {
    int column;
    Index value_index;
  };

  template <class Scalar>
  struct Factors {
    std::vector<Scalar> lower;   // The entries of L, in the layout of `factor_columns_`.
    std::vector<Scalar> pivots;  // D.
    std::vector<Scalar> row;     // The row that is being eliminated. It is zero between rows.
    std::vector<Index> column_ends;
  };

  template <class Scalar>
  void compute_factors(const double* values, Factors<Scalar>& factors,
                       ParallelContext& context) const;

  std::vector<int> order_;
  CompressedLists<Entry> entries_;       // By row.
  CompressedLists<int> factor_rows_;     // The columns of each row of L, in increasing order.
  CompressedLists<int> factor_columns_;  // The rows of each column of L, likewise.
  Factors<DoubleDouble> factors_;
};

}  // namespace bvi
