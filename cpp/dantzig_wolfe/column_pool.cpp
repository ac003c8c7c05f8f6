#include "dantzig_wolfe/column_pool.hpp"

#include <algorithm>

namespace bvi {
namespace {

// Removes the oldest of the columns with the longest inactivity. If it is active, the next column
// is replaced by the weighted mean of both.
void remove_one_column(std::vector<HullColumn>& columns) {
  const auto source = std::ranges::max_element(columns, {}, &HullColumn::inactive_count);
  if (source->weight > 0) {
    HullColumn& target = source[1];
    target.weight += source->weight;
    const double fraction = source->weight / target.weight;
    for (std::size_t k = 0; k < target.values.size(); ++k)
      target.values[k] += fraction * (source->values[k] - target.values[k]);
  }
  columns.erase(source);
}

}  // namespace

int ColumnPool::column_count() const {
  std::size_t count = 0;
  for (const auto& hull_columns : hulls_) count += hull_columns.size();
  return static_cast<int>(count);
}

void ColumnPool::add_columns(const double* u) {
  for (int hull = 0; hull < hull_count(); ++hull) {
    auto& hull_columns = hulls_[hull];
    HullColumn column{.values = {}, .weight = hull_columns.empty() ? 1.0 : 0.0};
    column.values.reserve(entries(hull).size());
    for (const int entry : entries(hull)) column.values.push_back(u[entry]);
    if (std::ranges::find(hull_columns, column.values, &HullColumn::values) == hull_columns.end())
      hull_columns.push_back(std::move(column));
  }
}

void ColumnPool::combine_columns(double* u) {
  for (int hull = 0; hull < hull_count(); ++hull) {
    auto& hull_columns = hulls_[hull];
    if (hull_columns.empty()) continue;
    double total_weight = 0;
    for (const HullColumn& column : hull_columns) total_weight += column.weight;
    // A sum of differences from one column is exact in the entries on which all columns agree.
    const auto& reference = std::ranges::max_element(hull_columns, {}, &HullColumn::weight)->values;
    std::vector<double> offset(reference.size());
    for (HullColumn& column : hull_columns) {
      const double weight = column.weight /= total_weight;
      if (weight == 0) continue;
      for (std::size_t k = 0; k < offset.size(); ++k)
        offset[k] += weight * (column.values[k] - reference[k]);
    }
    for (std::size_t k = 0; k < offset.size(); ++k) u[entries(hull)[k]] = reference[k] + offset[k];
  }
}

void ColumnPool::prune(int max_inactive_count, int max_column_count) {
  for (auto& hull_columns : hulls_) {
    for (HullColumn& column : hull_columns)
      column.inactive_count = column.weight > 0 ? 0 : column.inactive_count + 1;
    std::erase_if(hull_columns, [&](const HullColumn& column) {
      return column.inactive_count >= max_inactive_count;
    });
  }
  for (int count = column_count(); count > std::max(max_column_count, hull_count()); --count)
    remove_one_column(*std::ranges::max_element(hulls_, {}, std::ranges::size));
}

}  // namespace bvi
