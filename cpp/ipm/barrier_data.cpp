#include "ipm/barrier_data.hpp"

#include <algorithm>

namespace bvi {
namespace {

// One column of a table. The stride is zero if all rows share one value.
struct StridedColumn {
  const double* data;
  Index stride;

  double operator[](Index row) const { return data[row * stride]; }
};

std::vector<StridedColumn> split_columns(const ScenarioTable& table) {
  std::vector<StridedColumn> columns;
  for (const TableSegment& segment : table)
    for (Index k = 0; k < segment.column_count; ++k)
      columns.push_back({segment.data + k, segment.is_shared ? 0 : segment.column_count});
  return columns;
}

}  // namespace

BarrierData build_barrier_data(const ScenarioTable& lower, const ScenarioTable& upper,
                               Index block_count, const std::vector<char>& is_indicator,
                               const std::vector<int>& inverse_permutation, const double* scale,
                               double objective_scale) {
  const std::vector<StridedColumn> lower_columns = split_columns(lower);
  const std::vector<StridedColumn> upper_columns = split_columns(upper);
  BarrierData data;
  data.objective_scale = objective_scale;
  data.scale.resize(inverse_permutation.size());
  std::vector<int> upper_bounded_variables;
  for (std::size_t i = 0; i < inverse_permutation.size(); ++i) {
    const int variable = inverse_permutation[i];
    data.scale[variable] = scale[i];
    if (!is_indicator.empty() && is_indicator[i]) {
      data.indicator_variables.push_back(variable);
      continue;
    }
    const StridedColumn &lower_column = lower_columns[i], &upper_column = upper_columns[i];
    const bool is_varying = lower_column.stride != 0 || upper_column.stride != 0;
    const Index row_count = is_varying ? block_count : std::min<Index>(block_count, 1);
    bool has_lower = false, has_upper = false, is_ever_fixed = false;
    for (Index row = 0; row < row_count; ++row) {
      const bool is_fixed = lower_column[row] == upper_column[row];
      is_ever_fixed |= is_fixed;
      has_lower |= !is_fixed && lower_column[row] > -kInfinity;
      has_upper |= !is_fixed && upper_column[row] < kInfinity;
    }
    if (has_lower) data.bound_variables.push_back(variable);
    if (has_upper) upper_bounded_variables.push_back(variable);
    if (is_ever_fixed) data.fixed_variables.push_back(variable);
  }
  for (const double variable_scale : data.scale) {
    data.inverse_scale.push_back(1 / variable_scale);
    data.diagonal_scale.push_back(objective_scale / (variable_scale * variable_scale));
    data.pivot_thresholds.push_back(kRelativePivotThreshold * data.diagonal_scale.back());
  }
  std::ranges::sort(data.bound_variables);
  std::ranges::sort(upper_bounded_variables);
  data.lower_bound_count = data.bound_count();
  data.bound_variables.insert(data.bound_variables.end(), upper_bounded_variables.begin(),
                              upper_bounded_variables.end());
  return data;
}

}  // namespace bvi
