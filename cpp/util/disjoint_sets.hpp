// The union-find data structure.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "util/simd.hpp"

namespace bvi {

// A partition of the integers 0 to size - 1. The root of a set is its smallest element.
class DisjointSets {
 public:
  explicit DisjointSets(Index size) : parent_(size) {
    std::iota(parent_.begin(), parent_.end(), 0);
  }

  // Returns the root of the set that contains `i`, and halves the path to it.
  int find_root(int i) {
    while (parent_[i] != i) i = parent_[i] = parent_[parent_[i]];
    return i;
  }

  // Merges the sets that contain `i` and `j`.
  void merge(int i, int j) {
    const int root_i = find_root(i), root_j = find_root(j);
    parent_[std::max(root_i, root_j)] = std::min(root_i, root_j);
  }

 private:
  std::vector<int> parent_;
};

}  // namespace bvi
