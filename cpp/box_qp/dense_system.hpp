// The matrix M of box_qp_solver.hpp where P is dense and R is empty, for one block at a time.
//
// SIMD instructions run along the rows. Each block can then omit its own fixed variables from the
// factorization, which saves seven eighths of the work if half of them are fixed.
#pragma once

#include <Eigen/Core>
#include <numeric>
#include <vector>

#include "box_qp/box_qp_solver.hpp"
#include "box_qp/qp_batch.hpp"
#include "linalg/multifrontal/dense_front.hpp"

namespace bvi {

// It has the interface of SparseQpSystem.
class DenseQpSystem {
 public:
  using V = double;

  struct Structure {
    Structure(const BoxQpProblem& problem, ParallelContext&)
        : values(problem.P.values), indices(problem.P.column_count) {
      std::iota(indices.begin(), indices.end(), 0);
      max_row_length = std::ssize(indices);
    }

    // The inverse pivots, followed by a square array with the unscaled columns of L.
    Index get_factor_size() const { return max_row_length + values.column_count; }

    TableSegment values;
    std::vector<int> indices;
    Index max_row_length;
  };

  DenseQpSystem(const Structure& structure, ParallelContext&)
      : structure_(structure),
        size_(std::ssize(structure.indices)),
        free_values_(size_),
        pivot_thresholds_(size_, 0.0) {}

  void load_batch(Index block) { values_ = structure_.values.row(block); }

  void compute_diagonal(double* diagonal) const { Vector(diagonal, size_) = matrix().diagonal(); }

  void add_product(const double* u, double* out) const {
    for (Index j = 0; j < size_; ++j)
      if (u[j] != 0) Vector(out, size_) += u[j] * matrix().col(j);
  }

  void add_absolute_product(const double* u, double* out) const {
    for (Index j = 0; j < size_; ++j)
      if (u[j] != 0) Vector(out, size_) += (u[j] * matrix().col(j)).cwiseAbs();
  }

  void factor(const double* shift, double* factors) {
    const Index count = list_free_variables(shift);
    Eigen::Map<Eigen::MatrixXd> lower(factors + size_, count, count);
    for (Index b = 0; b < count; ++b) {
      const double* column = values_ + free_variables_[b] * size_;
      for (Index a = b; a < count; ++a) lower(a, b) = column[free_variables_[a]];
      lower(b, b) += shift[free_variables_[b]];
    }
    const DenseFront<double> front{.pivot_count = count,
                                   .size = count,
                                   .triangle_count = 1,
                                   .pivot_columns = {lower.data()},
                                   .update_matrix = {}};
    eliminator_.eliminate_pivots(front, pivot_thresholds_.data(), factors, /*context=*/nullptr);
  }

  void solve(const double* shift, double* factors, double* x) {
    const Index count = list_free_variables(shift);
    const Eigen::Map<Eigen::MatrixXd> lower(factors + size_, count, count);
    Vector solution(free_values_.data(), count);
    for (Index a = 0; a < count; ++a) solution[a] = x[free_variables_[a]];
    for (Index j = 0; j < size_; ++j) {
      if (shift[j] < kFixingShift || x[j] == 0) continue;
      x[j] /= shift[j];
      const double* column = values_ + j * size_;
      for (Index a = 0; a < count; ++a) solution[a] -= x[j] * column[free_variables_[a]];
    }
    for (Index a = 0; a < count; ++a) {
      solution[a] *= factors[a];
      solution.tail(count - a - 1) -= solution[a] * lower.col(a).tail(count - a - 1);
    }
    for (Index a = count - 1; a >= 0; --a) {
      solution[a] -=
          factors[a] * lower.col(a).tail(count - a - 1).dot(solution.tail(count - a - 1));
      x[free_variables_[a]] = solution[a];
    }
  }

 private:
  using Vector = Eigen::Map<Eigen::VectorXd>;

  Eigen::Map<const Eigen::MatrixXd> matrix() const { return {values_, size_, size_}; }

  Index list_free_variables(const double* shift) {
    free_variables_.clear();
    for (Index j = 0; j < size_; ++j)
      if (shift[j] < kFixingShift) free_variables_.push_back(j);
    return std::ssize(free_variables_);
  }

  const Structure& structure_;
  Index size_;
  const double* values_ = nullptr;
  std::vector<Index> free_variables_;
  std::vector<double> free_values_, pivot_thresholds_;
  FrontEliminator<double> eliminator_;
};

}  // namespace bvi
