#include "linalg/pivoting_lu.hpp"

#include <Eigen/Dense>
#include <Eigen/SparseLU>
#include <algorithm>

namespace bvi {
namespace {

using MatrixView = Eigen::Map<Eigen::MatrixXd>;
using ConstMatrixView = Eigen::Map<const Eigen::MatrixXd>;

// The columns that are eliminated between two updates of the trailing matrix.
constexpr Index kPanelWidth = 32;
// The columns of the trailing matrix that one parallel task updates.
constexpr Index kColumnsPerTask = 128;
// Replaces a pivot of exactly zero. It is negligible in a scaled matrix, and the callers check the
// residual of each solve.
constexpr double kZeroPivotReplacement = 1e-18;
// Up to this size, a dense factorization costs less than the overhead of a sparse one.
constexpr int kMaxDenseSize = 200;

}  // namespace

// A blocked right-looking factorization. Eigen's own LU cannot be interrupted, and takes many
// seconds on a large matrix.
void DenseLu::factor(std::vector<double> matrix, Index size, ParallelContext& context) {
  factors_.reserve(size * size);
  std::ranges::copy(matrix, factors_.data());
  pivot_rows_.resize(size);
  MatrixView A(factors_.data(), size, size);
  for (Index begin = 0; begin < size; begin += kPanelWidth) {
    context.check_interrupt();
    const Index panel_width = std::min(kPanelWidth, size - begin), end = begin + panel_width;
    const Index trailing_size = size - end;
    for (Index j = begin; j < end; ++j) {
      Eigen::Index pivot_offset = 0;
      A.col(j).tail(size - j).cwiseAbs().maxCoeff(&pivot_offset);
      pivot_rows_[j] = j + pivot_offset;
      if (pivot_offset > 0) A.row(j).swap(A.row(pivot_rows_[j]));
      if (A(j, j) == 0) A(j, j) = kZeroPivotReplacement;
      const Index row_count = size - j - 1;
      A.col(j).tail(row_count) /= A(j, j);
      for (Index k = j + 1; k < end; ++k)
        A.col(k).tail(row_count) -= A(j, k) * A.col(j).tail(row_count);
    }
    if (trailing_size == 0) break;
    const Index task_count = (trailing_size + kColumnsPerTask - 1) / kColumnsPerTask;
    context.parallel_for(task_count, [&](Index task, int) {
      const Index first_column = end + task * kColumnsPerTask;
      const Index column_count = std::min(kColumnsPerTask, size - first_column);
      auto U = A.block(begin, first_column, panel_width, column_count);
      A.block(begin, begin, panel_width, panel_width)
          .triangularView<Eigen::UnitLower>()
          .solveInPlace(U);
      A.block(end, first_column, trailing_size, column_count).noalias() -=
          A.block(end, begin, trailing_size, panel_width) * U;
    });
  }
}

void DenseLu::solve(double* x) const {
  const Index size = std::ssize(pivot_rows_);
  for (Index j = 0; j < size; ++j) std::swap(x[j], x[pivot_rows_[j]]);
  const ConstMatrixView A(factors_.data(), size, size);
  Eigen::Map<Eigen::VectorXd> vector(x, size);
  Eigen::VectorXd aligned_vector = vector;
  A.triangularView<Eigen::UnitLower>().solveInPlace(aligned_vector);
  A.triangularView<Eigen::Upper>().solveInPlace(aligned_vector);
  vector = aligned_vector;
}

int DenseLu::compute_determinant_sign() const {
  const Index size = std::ssize(pivot_rows_);
  int sign = 1;
  for (Index j = 0; j < size; ++j)
    if ((factors_.data()[j + j * size] < 0) != (pivot_rows_[j] != j)) sign = -sign;
  return sign;
}

struct PivotingLu::SparseSolver {
  Eigen::SparseLU<Eigen::SparseMatrix<double>> lu;
};

PivotingLu::PivotingLu(int size, const std::vector<Entry>& entries, ParallelContext& context)
    : size_(size) {
  if (size <= kMaxDenseSize) {
    std::vector<double> matrix(static_cast<std::size_t>(size) * size, 0.0);
    for (const Entry& entry : entries) matrix[entry.row + entry.col * size] += entry.value;
    dense_.factor(std::move(matrix), size, context);
    return;
  }
  context.check_interrupt();
  std::vector<Eigen::Triplet<double>> triplets;
  for (const Entry& entry : entries) triplets.emplace_back(entry.row, entry.col, entry.value);
  Eigen::SparseMatrix<double> matrix(size, size);
  matrix.setFromTriplets(triplets.begin(), triplets.end());
  sparse_ = std::make_unique<SparseSolver>();
  sparse_->lu.compute(matrix);
}

PivotingLu::~PivotingLu() = default;

void PivotingLu::solve(double* x) const {
  if (!sparse_) return dense_.solve(x);
  Eigen::Map<Eigen::VectorXd> vector(x, size_);
  if (sparse_->lu.info() == Eigen::Success) {
    vector = Eigen::VectorXd(sparse_->lu.solve(Eigen::VectorXd(vector)));
  } else {
    vector.setConstant(std::numeric_limits<double>::quiet_NaN());
  }
}

}  // namespace bvi
