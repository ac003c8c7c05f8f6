#include "presolve/presolve.hpp"

#include <algorithm>
#include <tuple>
#include <utility>

#include "util/hash.hpp"
#include "util/simd.hpp"

namespace bvi {
namespace {

using Entry = EditableMatrix::Entry;
using EntryVector = std::vector<Entry>;
using Reduction = PostsolveStack::Reduction;
using Kind = PostsolveStack::Kind;

// The round-off error of a sum, relative to the magnitude of its terms.
constexpr double kRelativeTolerance = 1e-13;
// A difference that is negligible in the user's units, whatever the magnitude of the terms.
constexpr double kAbsoluteTolerance = 1e-12;
// The relative difference up to which the entries of two rows are proportional. It is tighter than
// kRelativeTolerance, because no sum contributes to the error.
constexpr double kParallelTolerance = 1e-2 * kRelativeTolerance;
// A pivot must be at least this fraction of the largest entry of its row, or postsolve would
// amplify the errors of the solution.
constexpr double kMinPivotRatio = 1e-2;
// The most entries of an equation that is added to other rows, which limits the fill.
constexpr int kMaxAggregatedRowSize = 8;
// The most entries of an equation that is searched for a pivot. The search is quadratic in them.
constexpr int kMaxSearchedRowSize = 64;
// The limit on the passes before, and again after, parallel rows are merged.
constexpr int kMaxPassCount = 50;

// Returns true if a <= b up to the round-off error of terms of size `magnitude`.
bool is_at_most(double a, double b, double magnitude) {
  return a <= b + kRelativeTolerance * magnitude + kAbsoluteTolerance;
}

// The range of a row of A x within the bounds of x, and the magnitude of its terms.
struct Activity {
  double min = 0, max = 0, magnitude = 0;
};

// The state of one call of run_presolve(). The functions that reduce a row expect a copy of it in
// `current_row_`.
class Presolver {
 public:
  Presolver(LinearProblemData problem, const std::vector<char>& is_linear_column,
            ParallelContext& context)
      : data_(std::move(problem)),
        context_(context),
        is_linear_column_(is_linear_column),
        row_count_(static_cast<int>(data_.row_lower.size())),
        column_count_(static_cast<int>(data_.c.size())),
        A_(row_count_, column_count_, std::exchange(data_.entries, {})),
        shift_magnitudes_(row_count_, 0.0),
        is_row_dirty_(row_count_, 1),
        is_column_dirty_(column_count_, 1) {
    result_.row_mask.assign(row_count_, 1);
    result_.column_mask.assign(column_count_, 1);
  }

  PresolveResult reduce_problem() {
    run_passes();
    merge_parallel_rows();
    run_passes();
    for (int i = 0; i < row_count_; ++i) {
      A_.copy_row(i, current_row_);
      data_.entries.insert(data_.entries.end(), current_row_.begin(), current_row_.end());
    }
    result_.reduced = std::move(data_);
    return std::move(result_);
  }

 private:
  // Each pass examines the columns and rows that the previous one has changed.
  void run_passes() {
    for (int pass = 0; pass < kMaxPassCount; ++pass) {
      change_count_ = 0;
      for (int j = 0; j < column_count_; ++j) {
        context_.check_interrupt_periodically(j);
        if (std::exchange(is_column_dirty_[j], 0) && result_.column_mask[j]) reduce_column(j);
      }
      for (int i = 0; i < row_count_; ++i) {
        context_.check_interrupt_periodically(i);
        if (std::exchange(is_row_dirty_[i], 0) && result_.row_mask[i]) reduce_row(i);
      }
      if (change_count_ == 0) return;
    }
  }

  void reduce_column(int j) {
    const double lower = data_.lower[j], upper = data_.upper[j];
    if (lower == upper) return fix_variable(j, lower);
    if (!is_linear_column_[j]) return;
    // Dual fixing: a variable moves to a bound if that neither adds cost nor violates a row.
    A_.copy_column(j, current_column_);
    bool can_decrease = data_.c[j] >= 0, can_increase = data_.c[j] <= 0;
    for (const Entry& entry : current_column_) {
      const bool has_lower = data_.row_lower[entry.row] > -kInfinity;
      const bool has_upper = data_.row_upper[entry.row] < kInfinity;
      can_decrease &= !(entry.value > 0 ? has_lower : has_upper);
      can_increase &= !(entry.value > 0 ? has_upper : has_lower);
    }
    if (can_decrease && can_increase) return fix_variable(j, std::clamp(0.0, lower, upper));
    if (can_decrease && lower > -kInfinity) return fix_variable(j, lower);
    if (can_increase && upper < kInfinity) return fix_variable(j, upper);
    if (data_.c[j] == 0 && (can_increase || can_decrease))
      return remove_zero_cost_ray(j, can_increase ? lower : upper);
    // A singleton column may now be substituted from its equation.
    if (current_column_.size() != 1) return;
    const int i = current_column_[0].row;
    if (is_equation(i) && A_.row_size(i) <= kMaxSearchedRowSize) is_row_dirty_[i] = 1;
  }

  // Removes a variable that can satisfy all of its rows at no cost, by moving from `bound` toward
  // infinity, and those rows. The central path of such a problem is unbounded.
  void remove_zero_cost_ray(int j, double bound) {
    for (const Entry& entry : current_column_) {
      const int i = entry.row;
      A_.copy_row(i, current_row_);
      Reduction& reduction =
          push_reduction({.kind = Kind::kRelaxedRow, .row = i, .col = j, .value = entry.value});
      reduction.implies_lower = (entry.value > 0) == (data_.row_upper[i] == kInfinity);
      reduction.rhs = data_.row_upper[i] < kInfinity ? data_.row_upper[i] : data_.row_lower[i];
      save_current_row(reduction);
      remove_row(i);
    }
    fix_variable(j, bound);
  }

  void reduce_row(int i) {
    A_.copy_row(i, current_row_);
    const Activity activity = compute_activity(/*excluded_column=*/-1);
    const double magnitude = activity.magnitude + shift_magnitudes_[i];
    double &lower = data_.row_lower[i], &upper = data_.row_upper[i];
    const bool is_feasible =
        is_at_most(activity.min, upper, magnitude) && is_at_most(lower, activity.max, magnitude);
    if (!is_feasible) return;
    const bool is_lower_redundant = is_at_most(lower, activity.min, magnitude);
    const bool is_upper_redundant = is_at_most(activity.max, upper, magnitude);
    if (is_lower_redundant && is_upper_redundant) return remove_row(i);
    if (current_row_.size() == 1) return convert_row_to_bound(current_row_[0]);
    if (activity.min > -kInfinity && is_at_most(upper, activity.min, magnitude))
      return remove_forcing_row(i, /*is_at_minimum=*/true);
    if (activity.max < kInfinity && is_at_most(activity.max, lower, magnitude))
      return remove_forcing_row(i, /*is_at_minimum=*/false);
    if (is_equation(i)) {
      if (const Entry* pivot = select_substitution_pivot()) substitute_variable(*pivot);
      return;
    }
    if (is_lower_redundant) lower = -kInfinity;
    if (is_upper_redundant) upper = kInfinity;
  }

  bool is_equation(int i) const { return data_.row_lower[i] == data_.row_upper[i]; }

  // Returns the activity of `current_row_` without `excluded_column`.
  Activity compute_activity(int excluded_column) const {
    Activity activity;
    for (const Entry& entry : current_row_) {
      if (entry.col == excluded_column) continue;
      const double at_lower = entry.value * data_.lower[entry.col];
      const double at_upper = entry.value * data_.upper[entry.col];
      activity.min += std::min(at_lower, at_upper);
      activity.max += std::max(at_lower, at_upper);
      // Only the smaller term counts, so that a huge bound cannot inflate the tolerance.
      const double magnitude = std::min(std::abs(at_lower), std::abs(at_upper));
      activity.magnitude += magnitude < kInfinity ? magnitude : 0;
    }
    return activity;
  }

  Reduction& push_reduction(const Reduction& reduction) {
    ++change_count_;
    return result_.postsolve.reductions.emplace_back(reduction);
  }

  // Pushes a reduction at `pivot` with a copy of its column, which it also leaves in
  // `current_column_`. Marks the rows of that column as dirty.
  Reduction& push_column_reduction(Kind kind, const Entry& pivot) {
    auto& saved_entries = result_.postsolve.entries;
    const std::size_t column_begin = saved_entries.size();
    A_.copy_column(pivot.col, current_column_);
    for (const Entry& entry : current_column_) is_row_dirty_[entry.row] = 1;
    saved_entries.insert(saved_entries.end(), current_column_.begin(), current_column_.end());
    return push_reduction({.kind = kind,
                           .row = pivot.row,
                           .col = pivot.col,
                           .value = pivot.value,
                           .cost = data_.c[pivot.col],
                           .column_begin = column_begin,
                           .row_begin = saved_entries.size(),
                           .row_end = saved_entries.size()});
  }

  void save_current_row(Reduction& reduction) {
    auto& saved_entries = result_.postsolve.entries;
    reduction.row_begin = saved_entries.size();
    saved_entries.insert(saved_entries.end(), current_row_.begin(), current_row_.end());
    reduction.row_end = saved_entries.size();
  }

  // Moves the constant term `shift` of row `i` into its bounds.
  void shift_row_bounds(int i, double shift) {
    data_.row_lower[i] -= shift;
    data_.row_upper[i] -= shift;
    shift_magnitudes_[i] += std::abs(shift);
    is_row_dirty_[i] = 1;
  }

  void fix_variable(int j, double value) {
    push_reduction({.kind = Kind::kFixedVariable, .col = j, .value = value});
    A_.copy_column(j, current_column_);
    for (const Entry& entry : current_column_) shift_row_bounds(entry.row, entry.value * value);
    A_.clear_column(j);
    data_.lower[j] = data_.upper[j] = value;
    result_.column_mask[j] = 0;
  }

  void remove_row(int i) {
    for (const Entry& entry : current_row_) is_column_dirty_[entry.col] = 1;
    A_.clear_row(i);
    result_.row_mask[i] = 0;
    ++change_count_;
  }

  // Replaces the singleton row of `entry` by bounds on its variable.
  void convert_row_to_bound(const Entry& entry) {
    const int i = entry.row, j = entry.col;
    const double a = data_.row_lower[i] / entry.value, b = data_.row_upper[i] / entry.value;
    const double implied_lower = std::min(a, b), implied_upper = std::max(a, b);
    double &lower = data_.lower[j], &upper = data_.upper[j];
    Reduction& reduction = push_column_reduction(Kind::kImpliedBound, entry);
    reduction.implies_lower = implied_lower > lower;
    reduction.implies_upper = implied_upper < upper;
    lower = std::clamp(implied_lower, lower, upper);
    upper = std::clamp(implied_upper, lower, upper);
    if (upper - lower <= kRelativeTolerance * std::abs(lower) && lower > -kInfinity) upper = lower;
    reduction.lower = lower;
    reduction.upper = upper;
    remove_row(i);
  }

  // Removes a row that is feasible only at its minimum activity, or only at its maximum. Each of
  // its variables is then at one bound, and the row implies the opposite bound.
  void remove_forcing_row(int i, bool is_at_minimum) {
    for (const Entry& entry : current_row_) {
      const bool is_at_lower = (entry.value > 0) == is_at_minimum;
      Reduction& reduction = push_column_reduction(Kind::kImpliedBound, entry);
      reduction.implies_upper = is_at_lower;
      reduction.implies_lower = !is_at_lower;
      const double value = is_at_lower ? data_.lower[entry.col] : data_.upper[entry.col];
      data_.lower[entry.col] = data_.upper[entry.col] = reduction.lower = reduction.upper = value;
    }
    remove_row(i);
  }

  // Returns the entry of the equation `current_row_` with the shortest column among those whose
  // substitution leaves a singleton, a one-sided or a redundant row. Returns null if there is none.
  const Entry* select_substitution_pivot() const {
    const int row_size = static_cast<int>(current_row_.size());
    if (row_size > kMaxSearchedRowSize) return nullptr;
    double max_abs_value = 0;
    for (const Entry& entry : current_row_)
      max_abs_value = std::max(max_abs_value, std::abs(entry.value));
    const Entry* best = nullptr;
    for (const Entry& entry : current_row_) {
      const int other_row_count = A_.column_size(entry.col) - 1;
      if (!is_linear_column_[entry.col] || std::abs(entry.value) < kMinPivotRatio * max_abs_value)
        continue;
      if (best != nullptr && A_.column_size(best->col) <= other_row_count + 1) continue;
      const bool is_slack = other_row_count == 0;
      const bool has_low_fill = row_size <= kMaxAggregatedRowSize &&
                                (row_size - 1) * other_row_count <= row_size + other_row_count;
      // The cost of a slack may be a huge penalty. Added to the other variables of a row that
      // remains, it would dominate their costs and the multiplier of the row.
      const int max_bound_count = is_slack && data_.c[entry.col] == 0 ? 1 : 0;
      if (row_size == 2 ||
          ((is_slack || has_low_fill) && count_remaining_bounds(entry) <= max_bound_count))
        best = &entry;
    }
    return best;
  }

  // Returns the bounds on the other terms of the equation of `pivot` that are equivalent to the
  // bounds of its variable.
  std::pair<double, double> compute_substituted_row_bounds(const Entry& pivot) const {
    const double rhs = data_.row_upper[pivot.row];
    const double a = rhs - pivot.value * data_.lower[pivot.col];
    const double b = rhs - pivot.value * data_.upper[pivot.col];
    return {std::min(a, b), std::max(a, b)};
  }

  // Returns how many of those two bounds are not redundant.
  int count_remaining_bounds(const Entry& pivot) const {
    const Activity activity = compute_activity(pivot.col);
    const auto [lower, upper] = compute_substituted_row_bounds(pivot);
    return !is_at_most(lower, activity.min, 0) + !is_at_most(activity.max, upper, 0);
  }

  // Eliminates the variable of `pivot` by its equation, which then carries the variable's bounds.
  void substitute_variable(Entry pivot) {
    const int i = pivot.row, j = pivot.col;
    Reduction& reduction = push_column_reduction(Kind::kSubstitution, pivot);
    reduction.rhs = data_.row_upper[i];
    save_current_row(reduction);
    for (const Entry& target : current_column_) {
      if (target.row == i) continue;
      const double multiplier = target.value / pivot.value;
      shift_row_bounds(target.row, multiplier * reduction.rhs);
      for (const Entry& entry : current_row_)
        if (entry.col != j) A_.add_to_entry(target.row, entry.col, -multiplier * entry.value);
    }
    for (const Entry& entry : current_row_) {
      if (double& cost = data_.c[entry.col]; entry.col != j)
        cost = add_with_cancellation(cost, -data_.c[j] / pivot.value * entry.value);
      is_column_dirty_[entry.col] = 1;
    }
    std::tie(data_.row_lower[i], data_.row_upper[i]) = compute_substituted_row_bounds(pivot);
    shift_magnitudes_[i] += std::abs(reduction.rhs);
    A_.clear_column(j);
    result_.column_mask[j] = 0;
  }

  // Hashes each row, normalized by its first entry, and tries to merge the rows of equal hash.
  void merge_parallel_rows() {
    std::vector<std::pair<Hash, int>> hashed_rows;
    for (int i = 0; i < row_count_; ++i) {
      context_.check_interrupt_periodically(i);
      if (A_.row_size(i) < 2) continue;
      copy_sorted_row(i, current_row_);
      Hash hash = 0;
      for (const Entry& entry : current_row_) {
        // Single precision hides the round-off error of the division.
        const float ratio = static_cast<float>(entry.value / current_row_[0].value);
        hash = (hash + entry.col) * kGoldenRatioHash + std::hash<float>{}(ratio);
      }
      hashed_rows.emplace_back(hash, i);
    }
    std::sort(hashed_rows.begin(), hashed_rows.end());
    for (std::size_t group_begin = 0, k = 1; k < hashed_rows.size(); ++k) {
      const auto [group_hash, retained_row] = hashed_rows[group_begin];
      const auto [hash, row] = hashed_rows[k];
      if (hash == group_hash) {
        try_merge_rows(retained_row, row);
      } else {
        group_begin = k;
      }
    }
  }

  void copy_sorted_row(int i, EntryVector& out) {
    A_.copy_row(i, out);
    std::ranges::sort(out, {}, &Entry::col);
  }

  // Merges `removed_row` into `retained_row` if they are parallel and their bounds intersect.
  void try_merge_rows(int retained_row, int removed_row) {
    copy_sorted_row(retained_row, retained_entries_);
    copy_sorted_row(removed_row, current_row_);
    const double ratio = current_row_[0].value / retained_entries_[0].value;
    const auto is_proportional = [&](const Entry& a, const Entry& b) {
      return a.col == b.col &&
             std::abs(a.value - ratio * b.value) <= kParallelTolerance * std::abs(a.value);
    };
    if (!std::ranges::equal(current_row_, retained_entries_, is_proportional)) return;
    const double a = data_.row_lower[removed_row] / ratio, b = data_.row_upper[removed_row] / ratio;
    const double implied_lower = std::min(a, b), implied_upper = std::max(a, b);
    double &lower = data_.row_lower[retained_row], &upper = data_.row_upper[retained_row];
    if (implied_lower > upper || implied_upper < lower) return;
    push_reduction({.kind = Kind::kParallelRow,
                    .implies_lower = implied_lower > lower,
                    .implies_upper = implied_upper < upper,
                    .row = removed_row,
                    .retained_row = retained_row,
                    .value = ratio});
    lower = std::max(lower, implied_lower);
    upper = std::min(upper, implied_upper);
    is_row_dirty_[retained_row] = 1;
    remove_row(removed_row);
  }

  LinearProblemData data_;
  ParallelContext& context_;
  const std::vector<char>& is_linear_column_;
  int row_count_, column_count_;
  int change_count_ = 0;
  EditableMatrix A_;
  // For each row, the total magnitude of the terms that were moved into its bounds.
  std::vector<double> shift_magnitudes_;
  std::vector<char> is_row_dirty_, is_column_dirty_;
  EntryVector current_row_, current_column_, retained_entries_;
  PresolveResult result_;
};

}  // namespace

PresolveResult run_presolve(LinearProblemData problem, const std::vector<char>& is_linear_column,
                            ParallelContext& context) {
  return Presolver(std::move(problem), is_linear_column, context).reduce_problem();
}

}  // namespace bvi
