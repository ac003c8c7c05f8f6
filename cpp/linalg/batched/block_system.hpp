// Solves (K + diag(diagonal)) x = rhs for one batch of blocks, and checks the residual.
//
// A solve uses the batched LU without pivoting, then iterative refinement, and finally an LU with
// partial pivoting for each lane that is still inaccurate.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <vector>

#include "linalg/batched/batched_lu.hpp"
#include "linalg/pivoting_lu.hpp"

namespace bvi {

// The matrix, the factors and the workspace of one thread. The caller sets the public inputs, and
// then calls factor() or attach_factors().
template <class V>
class BlockSystem {
 public:
  // `scale` is the typical magnitude of each variable. Residuals are multiplied by it.
  BlockSystem(const BlockPattern& pattern, const std::vector<double>& scale,
              ParallelContext& context)
      : diagonal(pattern.block_size),
        pattern_(pattern),
        scale_(scale),
        context_(context),
        lu_(pattern, context),
        residual_(pattern.block_size),
        refined_solution_(pattern.block_size) {}

  // Inputs.
  std::vector<V> values, diagonal;
  const double* shared_values = nullptr;  // Non-null if K is the same in all scenarios.
  bool is_symmetric = false;              // True if the pattern's row signs make K symmetric.

  // Outputs.
  Index pivoted_lane_count = 0;   // The cumulative number of fallback factorizations.
  bool needs_refinement = false;  // True if the last solve() was refined, or almost had to be.

  // Calls visit(values of K). It passes scalars if K is shared, which take one lane's worth of the
  // cache.
  template <class Visitor>
  void visit_block_values(Visitor visit) const {
    shared_values ? visit(shared_values) : visit(values.data());
  }

  // Computes K x. See SparseProduct::multiply() for `accumulate`.
  template <class Accumulate>
  void multiply_block(const V* x, Accumulate accumulate) const {
    visit_block_values(
        [&](auto* entries) { pattern_.schedule.K.multiply(entries, x, accumulate); });
  }

  // Reuses `factors`, which factor() computed for the current `values` and `diagonal`.
  void attach_factors(V* factors) {
    lu_.attach_storage(factors, is_symmetric);
    for (auto& fallback : fallback_factors_) fallback.reset();
  }

  // Factors the matrix into `factors`, which has get_factor_storage_size() vectors.
  void factor(V* factors, const double* pivot_thresholds) {
    attach_factors(factors);
    visit_block_values(
        [&](auto* entries) { lu_.factor(entries, diagonal.data(), pivot_thresholds); });
  }

  // Solves in place without a check. It is for factors whose solve() left `needs_refinement` false.
  void solve_unrefined(V* x) const { lu_.solve(x); }

  // Solves to a scaled residual of `tolerance` in each lane, if refinement can reach it.
  void solve(const V* rhs, V* x, V tolerance) {
    const int n = pattern_.block_size;
    V rhs_norm{};
    for (int i = 0; i < n; ++i) {
      x[i] = rhs[i];
      rhs_norm = simd_max(simd_abs(rhs[i]) * scale_[i], rhs_norm);
    }
    tolerance = simd_max(tolerance, kMinRelativeTolerance * rhs_norm);
    lu_.solve(x);
    V error = compute_residual(rhs, x);
    needs_refinement = horizontal_max<V>(error - kUnrefinedToleranceRatio * tolerance) > 0;
    for (int step = 0; step < kMaxRefinementSteps && horizontal_max<V>(error - tolerance) > 0;
         ++step) {
      lu_.solve(residual_.data());
      for (int i = 0; i < n; ++i) refined_solution_[i] = x[i] + residual_[i];
      const V refined_error = compute_residual(rhs, refined_solution_.data());
      for (int i = 0; i < n; ++i) x[i] = refined_error < error ? refined_solution_[i] : x[i];
      const bool has_progressed =
          horizontal_max<V>(error > tolerance ? kProgressRatio * error - refined_error : V{}) > 0;
      error = simd_min(refined_error, error);
      if (!has_progressed) break;
    }
    const V fallback_threshold =
        simd_max(kFallbackToleranceRatio * tolerance, kMinFallbackRelativeError * rhs_norm);
    for (int lane = 0; lane < kLaneCount<V>; ++lane)
      if (get_lane(error, lane) > get_lane(fallback_threshold, lane) &&
          get_lane(rhs_norm, lane) < kInfinity)
        solve_lane(lane, rhs, x);
  }

  V count_negative_pivots() const { return lu_.count_negative_pivots(); }

  // Returns the number of lanes of the current factors that use the pivoting fallback.
  double count_fallback_lanes() const {
    return static_cast<double>(
        kLaneCount<V> - std::count(fallback_factors_.begin(), fallback_factors_.end(), nullptr));
  }

  // Adds weight * (D - C (K + diag(diagonal))^-1 E) to the column-major matrix `schur`. It must
  // follow a solve(), which identifies the lanes that need the fallback.
  void add_schur_complement(V weight, V* schur) {
    const Index link_count = pattern_.link_count;
    for (int i = 0; i < link_count; ++i)
      pattern_.D.for_each_term(
          i, values.data(), [&](int j, V value) { schur[i + j * link_count] += weight * value; });
    for (int lane = 0; lane < kLaneCount<V>; ++lane) {
      if (!fallback_factors_[lane]) continue;
      subtract_lane_border_product(lane, get_lane(weight, lane), schur);
      set_lane(weight, lane, 0.0);
    }
    lu_.subtract_border_product(values.data(), weight, schur);
  }

 private:
  // The smallest tolerance relative to the right-hand side that round-off allows.
  static constexpr double kMinRelativeTolerance = 1e-14;
  // Factors that reach this fraction of the tolerance unrefined leave enough margin to skip the
  // check on other right-hand sides.
  static constexpr double kUnrefinedToleranceRatio = 1e-2;
  // The limit on refinement steps, each of which costs a solve and a product.
  static constexpr int kMaxRefinementSteps = 4;
  // Refinement continues only while it reduces the error of some lane below this fraction.
  static constexpr double kProgressRatio = 0.5;
  // The fallback is scalar and expensive, so a lane takes it only at this multiple of `tolerance`.
  static constexpr double kFallbackToleranceRatio = 1e2;
  // A smaller error relative to the right-hand side never triggers the fallback.
  static constexpr double kMinFallbackRelativeError = 1e-9;

  // Sets `residual_`, and returns its scaled infinity norm in each lane.
  V compute_residual(const V* rhs, const V* x) {
    V *residual = residual_.data(), norm{};
    for (int i = 0; i < pattern_.block_size; ++i) residual[i] = rhs[i] - diagonal[i] * x[i];
    multiply_block(x, [residual](int i, V partial_sum) { residual[i] -= partial_sum; });
    for (int i = 0; i < pattern_.block_size; ++i)
      norm = simd_max(abs_nan_to_inf(residual[i]) * scale_[i], norm);
    return norm;
  }

  // Returns the pivoting factors of `lane`, and computes them on first use. They are those of the
  // scaled matrix, because the choice of pivots depends on the scaling.
  const PivotingLu& get_or_factor_fallback(int lane) {
    if (!fallback_factors_[lane]) {
      std::vector<PivotingLu::Entry> entries;
      for (int i = 0; i < pattern_.block_size; ++i) {
        const auto add_entry = [&](int j, V value) {
          entries.push_back({i, j, scale_[i] * get_lane(value, lane) * scale_[j]});
        };
        add_entry(i, diagonal[i]);
        pattern_.K.for_each_term(i, values.data(), add_entry);
      }
      fallback_factors_[lane] =
          std::make_unique<PivotingLu>(pattern_.block_size, entries, context_);
      ++pivoted_lane_count;
    }
    return *fallback_factors_[lane];
  }

  // Solves in place with the pivoting factors of `lane`.
  void solve_with_fallback(int lane, double* x) {
    for (int i = 0; i < pattern_.block_size; ++i) x[i] *= scale_[i];
    get_or_factor_fallback(lane).solve(x);
    for (int i = 0; i < pattern_.block_size; ++i) x[i] *= scale_[i];
  }

  // Replaces one lane of `x` by the solution from the pivoting factors.
  void solve_lane(int lane, const V* rhs, V* x) {
    std::vector<double> solution(pattern_.block_size);
    for (int i = 0; i < pattern_.block_size; ++i) solution[i] = get_lane(rhs[i], lane);
    solve_with_fallback(lane, solution.data());
    for (int i = 0; i < pattern_.block_size; ++i) set_lane(x[i], lane, solution[i]);
  }

  // Subtracts weight * C (K + diag(diagonal))^-1 E from one lane of `schur`, with pivoting.
  void subtract_lane_border_product(int lane, double weight, V* schur) {
    const Index n = pattern_.block_size, link_count = pattern_.link_count;
    std::vector<double> dense_E(n * link_count, 0.0);
    for (int i = 0; i < n; ++i)
      pattern_.E.for_each_term(
          i, values.data(), [&](int j, V value) { dense_E[i + j * n] += get_lane(value, lane); });
    for (Index j = 0; j < link_count; ++j) {
      double* column = dense_E.data() + j * n;
      if (std::all_of(column, column + n, [](double value) { return value == 0; })) continue;
      solve_with_fallback(lane, column);
      for (int i = 0; i < link_count; ++i) {
        const double update =
            weight * get_lane(pattern_.C.dot(i, values.data(), column, V{}), lane);
        V& entry = schur[i + j * link_count];
        set_lane(entry, lane, get_lane(entry, lane) - update);
      }
    }
  }

  const BlockPattern& pattern_;
  const std::vector<double>& scale_;
  ParallelContext& context_;
  BatchedLu<V> lu_;
  std::vector<V> residual_, refined_solution_;
  std::array<std::unique_ptr<PivotingLu>, kLaneCount<V>> fallback_factors_;
};

}  // namespace bvi
