#include "simplex/basis_graph.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace bvi {
namespace {

using Entry = StandardLp::Entry;

// The violation of a bound that is accepted in the scaled problem.
constexpr double kPrimalTolerance = 1e-13;
// That tolerance grows by this fraction of the magnitude of a value, to cover its round-off error.
constexpr double kRelativeToleranceWeight = 1e-3;
// The dual infeasibility that the ratio test accepts in return for a larger pivot.
constexpr double kDualTolerance = 1e-12;
// A smaller pivot would make the next basis nearly singular.
constexpr double kMinPivot = 1e-8;
// A smaller entry of an inverse is round-off error, and is dropped.
constexpr double kDropTolerance = 1e-14;
// An inverse is recomputed after this many updates, which limits the growth of its error.
constexpr int kMaxUpdateCount = 60;

// A path of more than kBasePivotLimit + kPivotLimitPerRow * row_count pivots is assumed to cycle.
constexpr int kBasePivotLimit = 100;
constexpr int kPivotLimitPerRow = 50;

// The estimated memory of an InverseRow without its entries.
constexpr double kInverseRowBytes = 100;
// The estimated memory of a Basis without its vectors.
constexpr double kBasisBytes = 400;
// The estimated memory that the vectors of a Basis use for each row.
constexpr double kBasisBytesPerRow = 70;

double compute_dot_product(std::span<const Entry> entries, const double* dense) {
  double sum = 0;
  for (const Entry& entry : entries) sum += entry.value * dense[entry.index];
  return sum;
}

// The hash of a basis is the sum of these terms, so it does not depend on the order of its columns.
// The two kinds of term hash disjoint sets of integers.
Hash hash_basic_column(int column) { return hash_mix(3 * Hash(column)); }
Hash hash_nonbasic_value(const Entry& entry) {
  return hash_mix(hash_mix(3 * Hash(entry.index) + 1) ^ std::hash<double>()(entry.value));
}

}  // namespace

BasisGraph::BasisGraph(const StandardLp& lp) : lp_(lp) {
  // The slack basis is dual feasible with each variable at the bound that minimizes its cost.
  Basis slack_basis;
  for (int i = 0; i < lp.row_count; ++i) slack_basis.basic_columns.push_back(lp.variable_count + i);
  for (int j = 0; j < lp.variable_count; ++j) {
    const bool is_free = lp.lower[j] == -kInfinity && lp.upper[j] == kInfinity;
    if (lp.cost[j] == 0 && is_free) continue;
    const bool is_at_upper = lp.cost[j] < 0 || (lp.cost[j] == 0 && lp.lower[j] == -kInfinity);
    if (const double value = get_nonbasic_value(j, is_at_upper); value != 0)
      slack_basis.nonbasic_values.push_back({j, value});
  }
  compute_inverse(slack_basis);
  add_basis(std::move(slack_basis));
}

double BasisGraph::get_nonbasic_value(int column, bool is_at_upper) const {
  const double bound = is_at_upper ? lp_.upper[column] : lp_.lower[column];
  return std::isfinite(bound) ? bound : std::copysign(lp_.artificial_bound, bound);
}

void BasisGraph::set_shared_rhs(const std::vector<double>& shared_rhs) {
  if (shared_rhs == shared_rhs_) return;
  shared_rhs_ = shared_rhs;
  ++rhs_version_;
}

BasisGraph::Basis& BasisGraph::refresh_basis(int basis_index) {
  Basis& basis = bases_[basis_index];
  if (std::exchange(basis.rhs_version, rhs_version_) == rhs_version_) return basis;
  basis.checks.clear();
  basis.shared_cost = basis.nonbasic_cost;
  for (int k = 0; k < lp_.row_count; ++k) {
    InverseRow& row = inverse_rows_[basis.inverse_rows[k]];
    if (std::exchange(row.rhs_version, rhs_version_) != rhs_version_)
      row.shared_product = compute_dot_product(row.entries, shared_rhs_.data());
    const double value = row.shared_product - basis.nonbasic_shifts[k];
    const double tolerance =
        kPrimalTolerance * (1 + kRelativeToleranceWeight * std::abs(row.shared_product));
    const double lower = lp_.lower[basis.basic_columns[k]] - value - tolerance;
    const double upper = lp_.upper[basis.basic_columns[k]] - value + tolerance;
    if (!row.varying_entries.empty() || lower > 0 || upper < 0)
      basis.checks.push_back({row.varying_entries, lower, upper, k});
    basis.shared_cost -= basis.multipliers[k] * shared_rhs_[k];
  }
  return basis;
}

int BasisGraph::select_leaving_edge(int basis, const double* scenario_data) {
  int edge = -1;
  double max_violation = 0;
  for (const FeasibilityCheck& check : refresh_basis(basis).checks) {
    const double value = compute_dot_product(check.entries, scenario_data);
    const double violation = std::max(check.lower - value, value - check.upper);
    if (violation > max_violation) {
      max_violation = violation;
      edge = 2 * check.position + (value > check.upper);
    }
  }
  return edge;
}

int BasisGraph::find_optimal_basis(int basis, const double* scenario_data) {
  const int max_pivot_count = kPivotLimitPerRow * lp_.row_count + kBasePivotLimit;
  for (int pivot_count = 0; basis >= 0 && pivot_count < max_pivot_count; ++pivot_count) {
    const int edge = select_leaving_edge(basis, scenario_data);
    if (edge < 0) return basis;
    if (bases_[basis].successors[edge] < 0) {
      const int successor = compute_successor(basis, edge);  // This may reallocate `bases_`.
      bases_[basis].successors[edge] = successor;
    }
    basis = bases_[basis].successors[edge];
  }
  return -1;
}

double BasisGraph::compute_cost(int basis, const double* scenario_data) {
  const Basis& current = refresh_basis(basis);
  return current.shared_cost - compute_dot_product(current.varying_multipliers, scenario_data);
}

void BasisGraph::write_primal(int basis, const double* scenario_data, double* x) {
  const Basis& current = refresh_basis(basis);
  std::fill_n(x, lp_.variable_count, 0.0);
  for (const Entry& entry : current.nonbasic_values) x[entry.index] = entry.value;
  for (int k = 0; k < lp_.row_count; ++k) {
    const InverseRow& row = inverse_rows_[current.inverse_rows[k]];
    if (const int j = current.basic_columns[k]; j < lp_.variable_count)
      x[j] = std::clamp(row.shared_product - current.nonbasic_shifts[k] +
                            compute_dot_product(row.varying_entries, scenario_data),
                        lp_.lower[j], lp_.upper[j]);
  }
}

// Harris's ratio test: among the columns whose ratio is within the tolerance of the smallest, it
// selects the one with the largest pivot.
int BasisGraph::select_entering_column(const Basis& basis, int position, bool leaves_at_upper) {
  const int column_count = lp_.columns.size();
  pivot_row_.assign(column_count, 0.0);
  dense_nonbasic_values_.assign(column_count, 0.0);
  for (const Entry& inverse_entry : inverse_rows_[basis.inverse_rows[position]].entries)
    for (const Entry& entry : lp_.rows[inverse_entry.index])
      pivot_row_[entry.index] += inverse_entry.value * entry.value;
  for (const Entry& entry : basis.nonbasic_values)
    dense_nonbasic_values_[entry.index] = entry.value;
  for (const int j : basis.basic_columns) pivot_row_[j] = 0;
  std::vector<Entry> ratios;
  double max_ratio = kInfinity;
  for (int j = 0; j < column_count; ++j) {
    const double abs_pivot = std::abs(pivot_row_[j]);
    if (abs_pivot < kMinPivot) continue;
    const bool must_increase = (pivot_row_[j] > 0) == leaves_at_upper;
    if (dense_nonbasic_values_[j] == get_nonbasic_value(j, must_increase)) continue;
    const double reduced_cost =
        lp_.cost[j] + compute_dot_product(lp_.columns[j], basis.multipliers.data());
    const double dual_slack = std::max(must_increase ? reduced_cost : -reduced_cost, 0.0);
    ratios.push_back({j, dual_slack / abs_pivot});
    max_ratio = std::min(max_ratio, (dual_slack + kDualTolerance) / abs_pivot);
  }
  int best = -1;
  for (const auto [j, ratio] : ratios)
    if (ratio <= max_ratio && (best < 0 || std::abs(pivot_row_[j]) > std::abs(pivot_row_[best])))
      best = j;
  return best;
}

int BasisGraph::compute_successor(int basis, int edge) {
  const Basis& current = bases_[basis];
  const int position = edge / 2, leaving_column = current.basic_columns[position];
  const bool leaves_at_upper = edge % 2 == 1;
  const int entering_column = select_entering_column(current, position, leaves_at_upper);
  if (entering_column < 0) return -1;
  Basis next;
  next.basic_columns = current.basic_columns;
  next.basic_columns[position] = entering_column;
  for (const Entry& entry : current.nonbasic_values)
    if (entry.index != entering_column) next.nonbasic_values.push_back(entry);
  if (const double value = get_nonbasic_value(leaving_column, leaves_at_upper); value != 0)
    next.nonbasic_values.push_back({leaving_column, value});
  for (const int j : next.basic_columns) next.hash += hash_basic_column(j);
  for (const Entry& entry : next.nonbasic_values) next.hash += hash_nonbasic_value(entry);
  if (const auto existing = basis_of_hash_.find(next.hash); existing != basis_of_hash_.end())
    return existing->second;
  next.inverse_rows = current.inverse_rows;
  next.update_count = (current.update_count + 1) % kMaxUpdateCount;
  if (next.update_count == 0) {
    compute_inverse(next);
  } else {
    update_inverse(next, position, entering_column);
  }
  return add_basis(std::move(next));
}

// A rank-one update, which replaces only the rows of the inverse that change.
void BasisGraph::update_inverse(Basis& basis, int position, int entering_column) {
  std::vector<double> column(lp_.row_count, 0.0);
  for (const Entry& entry : lp_.columns[entering_column]) column[entry.index] += entry.value;
  // This is a copy, because add_inverse_row() may reallocate `inverse_rows_`.
  const std::vector<Entry> leaving_row = inverse_rows_[basis.inverse_rows[position]].entries;
  const double pivot = compute_dot_product(leaving_row, column.data());
  for (int k = 0; k < lp_.row_count; ++k) {
    const std::vector<Entry>& row = inverse_rows_[basis.inverse_rows[k]].entries;
    const double column_entry = compute_dot_product(row, column.data());
    if (std::abs(column_entry) < kDropTolerance) continue;
    work_row_.assign(lp_.row_count, 0.0);
    if (k != position)
      for (const Entry& entry : row) work_row_[entry.index] = entry.value;
    const double multiplier = (k == position ? 1 : -column_entry) / pivot;
    for (const Entry& entry : leaving_row) work_row_[entry.index] += multiplier * entry.value;
    basis.inverse_rows[k] = add_inverse_row(work_row_);
  }
}

// Gauss-Jordan elimination with partial pivoting, on the augmented matrix [basis, identity].
void BasisGraph::compute_inverse(Basis& basis) {
  const int m = lp_.row_count;
  std::vector<std::vector<double>> augmented(m, std::vector<double>(2 * m, 0.0));
  for (int k = 0; k < m; ++k) {
    augmented[k][m + k] = 1;
    for (const Entry& entry : lp_.columns[basis.basic_columns[k]])
      augmented[entry.index][k] += entry.value;
  }
  for (int k = 0; k < m; ++k) {
    const auto get_abs_entry = [k](const std::vector<double>& row) { return std::abs(row[k]); };
    augmented[k].swap(
        *std::ranges::max_element(augmented.begin() + k, augmented.end(), {}, get_abs_entry));
    const double inverse_pivot = 1 / augmented[k][k];
    for (double& value : augmented[k]) value *= inverse_pivot;
    for (int i = 0; i < m; ++i)
      if (const double multiplier = augmented[i][k]; i != k && multiplier != 0)
        for (int j = k; j < 2 * m; ++j) augmented[i][j] -= multiplier * augmented[k][j];
  }
  basis.inverse_rows.clear();
  for (const std::vector<double>& row : augmented)
    basis.inverse_rows.push_back(add_inverse_row({row.begin() + m, row.end()}));
}

int BasisGraph::add_inverse_row(const std::vector<double>& dense_row) {
  InverseRow& row = inverse_rows_.emplace_back();
  for (int i = 0; i < lp_.row_count; ++i) {
    if (!(std::abs(dense_row[i]) > kDropTolerance)) continue;
    row.entries.push_back({i, dense_row[i]});
    if (lp_.data_indices[i] >= 0)
      row.varying_entries.push_back({lp_.data_indices[i], dense_row[i]});
  }
  const std::size_t capacity = row.entries.capacity() + row.varying_entries.capacity();
  byte_count_ += kInverseRowBytes + static_cast<double>(sizeof(Entry) * capacity);
  return static_cast<int>(inverse_rows_.size()) - 1;
}

// Computes the members of `basis` that follow from its inverse, and returns its index.
int BasisGraph::add_basis(Basis basis) {
  const int m = lp_.row_count;
  basis.successors.assign(2 * m, -1);
  basis.multipliers.assign(m, 0.0);
  work_row_.assign(m, 0.0);
  for (const auto [j, value] : basis.nonbasic_values) {
    basis.nonbasic_cost += lp_.cost[j] * value;
    for (const Entry& entry : lp_.columns[j]) work_row_[entry.index] += entry.value * value;
  }
  for (int k = 0; k < m; ++k) {
    const std::vector<Entry>& row = inverse_rows_[basis.inverse_rows[k]].entries;
    const double cost = lp_.cost[basis.basic_columns[k]];
    basis.nonbasic_shifts.push_back(
        basis.nonbasic_values.empty() ? 0.0 : compute_dot_product(row, work_row_.data()));
    basis.nonbasic_cost -= cost * basis.nonbasic_shifts[k];
    if (cost != 0)
      for (const Entry& entry : row) basis.multipliers[entry.index] -= cost * entry.value;
  }
  for (int i = 0; i < m; ++i)
    if (lp_.data_indices[i] >= 0 && basis.multipliers[i] != 0)
      basis.varying_multipliers.push_back({lp_.data_indices[i], basis.multipliers[i]});
  byte_count_ += kBasisBytes + kBasisBytesPerRow * m;
  basis_of_hash_[basis.hash] = size();
  bases_.push_back(std::move(basis));
  return size() - 1;
}

}  // namespace bvi
