// The columns of one Dantzig-Wolfe master, with their convex weights.
#pragma once

#include <span>
#include <vector>

#include "util/compressed_lists.hpp"

namespace bvi {

// A subproblem solution, on the entries of u that belong to one convex hull.
struct HullColumn {
  std::vector<double> values;
  double weight = 0;
  int inactive_count = 0;  // The number of consecutive masters in which the weight was zero.
};

class ColumnPool {
 public:
  // `hull_entries` lists the entries of u in each hull, and must outlive the pool.
  explicit ColumnPool(const CompressedLists<int>& hull_entries)
      : hull_entries_(&hull_entries), hulls_(hull_entries.size()) {}

  int hull_count() const { return hull_entries_->size(); }
  int column_count() const;
  std::span<const int> entries(int hull) const { return (*hull_entries_)[hull]; }
  // The columns of `hull`, from the oldest to the newest.
  std::span<HullColumn> columns(int hull) { return hulls_[hull]; }

  // Adds each hull's part of `u`, unless it is already a column. A first column has weight 1.
  void add_columns(const double* u);

  // Normalizes the weights, and writes the combination of the columns to their entries of `u`.
  void combine_columns(double* u);

  // Counts one master, and removes the columns that have been inactive in `max_inactive_count`.
  // Above `max_column_count`, it merges the oldest columns, which preserves the combination.
  void prune(int max_inactive_count, int max_column_count);

 private:
  const CompressedLists<int>* hull_entries_;
  std::vector<std::vector<HullColumn>> hulls_;
};

}  // namespace bvi
