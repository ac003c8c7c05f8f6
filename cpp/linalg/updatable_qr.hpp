// A QR factorization of a dense square matrix that gains or loses one row and column at a time.
//
// Each update costs O(size^2). It uses only Givens rotations, so a nearly singular intermediate
// matrix does not affect the accuracy of later solves.
#pragma once

#include <vector>

namespace bvi {

class UpdatableQr {
 public:
  int size() const { return static_cast<int>(r_rows_.size()); }

  // Borders the matrix with a last `column` of size() entries, and a last `row` of size() + 1.
  void append(const std::vector<double>& column, std::vector<double> row);

  // Removes the row and the column at `index`.
  void remove(int index);

  // Returns the solution for `rhs`. It is not finite if the matrix is singular.
  std::vector<double> solve(const std::vector<double>& rhs) const;

 private:
  // Rotates two rows of Q' and of R, by the rotation that maps (a, b) to a multiple of (1, 0).
  // Both rows of R must be zero before `first_column`.
  void rotate_rows(int upper_row, int lower_row, double a, double b, int first_column);

  std::vector<std::vector<double>> qt_rows_;  // The rows of Q'.
  std::vector<std::vector<double>> r_rows_;
};

}  // namespace bvi
