// Merges the entries of sparse matrices into one pattern without duplicates.
#pragma once

#include <algorithm>
#include <tuple>
#include <utility>
#include <vector>

#include "util/simd.hpp"

namespace bvi {

// Call add_entries() for each matrix, then sort_entries(), and only then the other functions.
class SortedPattern {
 public:
  void add_entries(const std::vector<Index>& rows, const std::vector<Index>& cols) {
    for (std::size_t k = 0; k < rows.size(); ++k) entries_.emplace_back(rows[k], cols[k]);
  }

  void sort_entries() {
    // A merge sort is fast on the concatenation of sorted patterns.
    std::ranges::stable_sort(entries_);
    entries_.erase(std::ranges::unique(entries_).begin(), entries_.end());
  }

  // Returns the index of an entry that was added.
  Index find_entry(Index row, Index col) const {
    return std::ranges::lower_bound(entries_, std::pair{row, col}) - entries_.begin();
  }

  void write_entries(std::vector<Index>& rows, std::vector<Index>& cols) const {
    rows.resize(entries_.size());
    cols.resize(entries_.size());
    for (std::size_t k = 0; k < entries_.size(); ++k) std::tie(rows[k], cols[k]) = entries_[k];
  }

 private:
  std::vector<std::pair<Index, Index>> entries_;
};

}  // namespace bvi
