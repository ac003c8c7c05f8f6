// LU factorizations with partial pivoting. They wrap Eigen, which is compiled once, in the source
// file, instead of in every kernel that uses it.
#pragma once

#include <memory>
#include <vector>

#include "parallel/parallel_for.hpp"
#include "util/aligned_buffer.hpp"

namespace bvi {

// The LU factorization of a dense matrix.
class DenseLu {
 public:
  // Factors `matrix`, a column-major (size, size) array whose entries are scaled to about 1.
  void factor(std::vector<double> matrix, Index size, ParallelContext& context);

  // Overwrites the right-hand side `x` with the solution.
  void solve(double* x) const;

  int compute_determinant_sign() const;

 private:
  // Eigen's round-off depends on the alignment of its operands, so that must not vary between runs.
  AlignedBuffer<double> factors_;
  std::vector<Index> pivot_rows_;  // Step j swaps rows j and pivot_rows_[j].
};

// The LU factorization of a sparse matrix. It is the fallback for a SIMD lane whose factorization
// without pivoting is inaccurate.
class PivotingLu {
 public:
  struct Entry {
    int row, col;
    double value;
  };

  // Factors the (size, size) matrix of `entries`. Duplicate entries are summed.
  PivotingLu(int size, const std::vector<Entry>& entries, ParallelContext& context);
  ~PivotingLu();

  // Overwrites the right-hand side `x` with the solution, or with NaN if the sparse factorization
  // found the matrix singular.
  void solve(double* x) const;

 private:
  struct SparseSolver;

  int size_;
  DenseLu dense_;
  std::unique_ptr<SparseSolver> sparse_;  // Null if the matrix is small enough for `dense_`.
};

}  // namespace bvi
