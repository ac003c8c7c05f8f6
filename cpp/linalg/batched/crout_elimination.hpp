// Factors a small block entry by entry, by running the CroutProgram of its pattern. See
// batched_factors.hpp for the storage and for kTriangleCount.
#pragma once

#include <algorithm>
#include <vector>

#include "linalg/batched/batched_factors.hpp"

namespace bvi {

// The elimination method of BatchedLu for a pattern that has a CroutProgram.
template <class V>
class CroutElimination {
 public:
  explicit CroutElimination(const BlockPattern& pattern)
      : pattern_(pattern),
        program_(*pattern.schedule.crout_program),
        scaled_entries_(std::max(pattern.fill.items.size(), pattern.border_fill.items.size())) {}

  // Factors K + diag(diagonal) into `factors`.
  template <int kTriangleCount, class Value>
  void factor(BatchedFactors<V> factors, const Value* values, const V* diagonal,
              const double* pivot_thresholds) {
    std::copy_n(diagonal, pattern_.block_size, factors.inverse_pivots);
    for (const auto load : program_.diagonal_loads)
      factors.inverse_pivots[load.entry] += load.sign * values[load.value_index];
    run_plan<kTriangleCount, /*kIsBorder=*/false>(factors, values, pivot_thresholds);
  }

  // Computes C U^-1 and L^-1 E in `factors.border`.
  template <int kTriangleCount>
  void eliminate_border(BatchedFactors<V> factors, const V* values) {
    run_plan<kTriangleCount, /*kIsBorder=*/true>(factors, values, nullptr);
  }

  // Subtracts the weighted outer products of the sparse border rows from `schur`. It must directly
  // follow eliminate_border(), whose `scaled_entries_` it reads.
  template <int kTriangleCount>
  void subtract_sparse_rows(BatchedFactors<V> factors, V weight, V* schur) const {
    const V *border = factors.border, *scaled = scaled_entries_.data();
    const Index link_count = pattern_.link_count;
    const auto* schur_entries = program_.schur_entries.data();
    const auto apply_weight = [weight](V sum) { return weight != V{} ? weight * sum : V{}; };
    if constexpr (kTriangleCount == 1) {
      const double* link_signs = pattern_.row_signs.data() + pattern_.block_size;
      const auto subtract_sum = [=](int k, V sum) {
        const auto [row, col] = schur_entries[k];
        schur[row + col * link_count] -= link_signs[row] * apply_weight(sum);
      };
      program_.schur_updates.evaluate([=](int t, int s) { return scaled[t] * border[s]; },
                                      subtract_sum);
    } else {
      const EntryPair* pairs = reinterpret_cast<const EntryPair*>(border);
      const auto subtract_sums = [=](int k, EntryPair sum) {
        const auto [row, col] = schur_entries[k];
        schur[row + col * link_count] -= apply_weight(sum.lower);
        if (row != col) schur[col + row * link_count] -= apply_weight(sum.upper);
      };
      program_.schur_updates.evaluate(
          [=](int t, int s) { return pairs[s].multiply_crosswise(pairs[t]); }, subtract_sums);
    }
  }

 private:
  // An entry of L and the transposed entry of U.
  struct EntryPair {
    V lower, upper;

    EntryPair operator+(EntryPair other) const {
      return {lower + other.lower, upper + other.upper};
    }
    // Returns the updates of L and U that this pair and another of the same pivot produce.
    EntryPair multiply_crosswise(EntryPair other) const {
      return {other.lower * upper, other.upper * lower};
    }
  };

  // Computes the factors of K, or the border if kIsBorder. For K, `factors.inverse_pivots` contains
  // the diagonal on entry, and update entry_count + j inverts pivot j.
  template <int kTriangleCount, bool kIsBorder, class Value>
  void run_plan(BatchedFactors<V> factors, const Value* values, const double* pivot_thresholds) {
    const CroutPlan& plan = kIsBorder ? program_.border : program_.block;
    const int entry_count = static_cast<int>(plan.entry_pivots.size());
    const int* entry_pivots = plan.entry_pivots.data();
    V *out = kIsBorder ? factors.border : factors.lu, *inverse_pivots = factors.inverse_pivots;
    std::fill_n(out, kTriangleCount * entry_count, V{});
    for (const auto load : plan.upper_loads)
      out[kTriangleCount * load.entry + kTriangleCount - 1] += load.sign * values[load.value_index];
    if constexpr (kTriangleCount == 1) {
      const V* lu = factors.lu;
      V* scaled = scaled_entries_.data();
      const double* signs = pattern_.row_signs.data();
      plan.updates.evaluate(
          [=](int upper_entry, int t) { return lu[upper_entry] * scaled[t]; },
          [=](int t, V sum) {
            if (const int j = t - entry_count; !kIsBorder && j >= 0) {
              inverse_pivots[j] = signs[j] / regularize_pivot<V>(inverse_pivots[j] - signs[j] * sum,
                                                                 pivot_thresholds[j]);
            } else {
              const V entry = signs[entry_pivots[t]] * out[t] - sum;
              scaled[t] = entry * inverse_pivots[entry_pivots[t]];
              out[t] = entry;
            }
          });
    } else {
      for (const auto load : plan.lower_loads)
        out[2 * load.entry] += load.sign * values[load.value_index];
      const EntryPair* lu = reinterpret_cast<const EntryPair*>(factors.lu);
      EntryPair* pairs = reinterpret_cast<EntryPair*>(out);
      plan.updates.evaluate(
          [=](int upper_entry, int t) { return lu[upper_entry].multiply_crosswise(pairs[t]); },
          [=](int t, EntryPair sum) {
            if (const int j = t - entry_count; !kIsBorder && j >= 0) {
              inverse_pivots[j] =
                  1.0 / regularize_pivot<V>(inverse_pivots[j] - sum.upper, pivot_thresholds[j]);
            } else {
              pairs[t] = {(pairs[t].lower - sum.lower) * inverse_pivots[entry_pivots[t]],
                          pairs[t].upper - sum.upper};
            }
          });
    }
  }

  const BlockPattern& pattern_;
  const CroutProgram& program_;
  std::vector<V> scaled_entries_;  // In the symmetric case, each entry divided by its pivot.
};

}  // namespace bvi
