// Chooses a sign for each row of a matrix, subject to constraints that two rows have equal or
// opposite signs. The kernels use this to find row signs that make a matrix symmetric.
#pragma once

#include <vector>

#include "util/disjoint_sets.hpp"

namespace bvi {

// A set of pairwise constraints on the signs of `row_count` rows.
class SignConstraints {
 public:
  explicit SignConstraints(int row_count)
      : row_count_(row_count), literals_(2 * Index{row_count}) {}

  // Requires rows `i` and `j` to have opposite signs if `is_opposite`, and equal signs otherwise.
  void add_constraint(int i, int j, bool is_opposite) {
    literals_.merge(2 * i, 2 * j + is_opposite);
    literals_.merge(2 * i + 1, 2 * j + !is_opposite);
  }

  // Returns +1 or -1 for each row, or an empty vector if the constraints are inconsistent.
  std::vector<double> solve_signs() {
    std::vector<double> signs(row_count_);
    for (int i = 0; i < row_count_; ++i) {
      const int positive_root = literals_.find_root(2 * i);
      const int negative_root = literals_.find_root(2 * i + 1);
      if (positive_root == negative_root) return {};
      signs[i] = positive_root < negative_root ? 1 : -1;
    }
    return signs;
  }

 private:
  int row_count_;
  // Sets of equivalent literals, where 2 i is "row i is positive" and 2 i + 1 is its negation.
  DisjointSets literals_;
};

}  // namespace bvi
