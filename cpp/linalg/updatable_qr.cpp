#include "linalg/updatable_qr.hpp"

#include <Eigen/Core>
#include <cmath>

namespace bvi {
namespace {

// Returns the inner product of `a` and `b`, from index `first` to the end.
double compute_dot_product(const std::vector<double>& a, const std::vector<double>& b, int first) {
  using View = Eigen::Map<const Eigen::VectorXd>;
  const Eigen::Index length = std::ssize(a) - first;
  return View(a.data() + first, length).dot(View(b.data() + first, length));
}

void rotate_vectors(std::vector<double>& x, std::vector<double>& y, double cosine, double sine,
                    std::size_t first) {
  for (std::size_t index = first; index < x.size(); ++index) {
    const double x_value = x[index], y_value = y[index];
    x[index] = cosine * x_value + sine * y_value;
    y[index] = cosine * y_value - sine * x_value;
  }
}

}  // namespace

void UpdatableQr::append(const std::vector<double>& column, std::vector<double> row) {
  const int last = size();
  for (int index = 0; index < last; ++index) {
    r_rows_[index].push_back(compute_dot_product(qt_rows_[index], column, 0));
    qt_rows_[index].push_back(0.0);
  }
  r_rows_.push_back(std::move(row));
  qt_rows_.emplace_back(last + 1, 0.0).back() = 1.0;
  for (int index = 0; index < last; ++index)
    rotate_rows(index, last, r_rows_[index][index], r_rows_[last][index], index);
}

void UpdatableQr::remove(int index) {
  const int last = size() - 1;
  // Without the column, R has a subdiagonal from `index` on.
  for (auto& row : r_rows_) row.erase(row.begin() + index);
  for (int row = index; row < last; ++row)
    rotate_rows(row, row + 1, r_rows_[row][row], r_rows_[row + 1][row], row);
  // Once column `index` of Q' is the first unit vector, the first row of R is the removed row, and
  // the other rows are triangular.
  for (int row = last - 1; row >= 0; --row)
    rotate_rows(row, row + 1, qt_rows_[row][index], qt_rows_[row + 1][index], row);
  r_rows_.erase(r_rows_.begin());
  qt_rows_.erase(qt_rows_.begin());
  for (auto& row : qt_rows_) row.erase(row.begin() + index);
}

std::vector<double> UpdatableQr::solve(const std::vector<double>& rhs) const {
  std::vector<double> solution(size());
  for (int row = size() - 1; row >= 0; --row) {
    const double known_terms = compute_dot_product(r_rows_[row], solution, row + 1);
    solution[row] = (compute_dot_product(qt_rows_[row], rhs, 0) - known_terms) / r_rows_[row][row];
  }
  return solution;
}

void UpdatableQr::rotate_rows(int upper_row, int lower_row, double a, double b, int first_column) {
  if (b == 0) return;
  const double norm = std::hypot(a, b);
  rotate_vectors(qt_rows_[upper_row], qt_rows_[lower_row], a / norm, b / norm, 0);
  rotate_vectors(r_rows_[upper_row], r_rows_[lower_row], a / norm, b / norm, first_column);
}

}  // namespace bvi
