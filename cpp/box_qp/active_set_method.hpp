// The primal-dual active-set method for a batch of box QPs, and their convergence test.
//
// A step fixes the active variables at their bounds, and solves f = 0 for the others. Then each
// free variable beyond a bound becomes active, and each active one that f pulls inward becomes
// free. With an unchanged active set, a step is one of iterative refinement.
#pragma once

#include <cmath>

#include "box_qp/qp_batch.hpp"

namespace bvi {

template <class System>
class ActiveSetMethod {
 public:
  using V = typename System::V;
  using Vector = std::vector<V>;
  using Mask = decltype(V{} < V{});

  // `max_row_length` is the largest number of entries in a row of M.
  ActiveSetMethod(QpBatch<System>& batch, Index max_row_length, double tolerance)
      : batch_(batch),
        tolerance_(tolerance),
        roundoff_(std::numeric_limits<double>::epsilon() *
                  std::sqrt(kRoundoffBaseLength + static_cast<double>(max_row_length))),
        sides_(batch.size),
        step_(batch.size),
        term_magnitudes_(batch.size) {}

  // The lanes that have not converged.
  Mask pending_lanes() const { return is_pending_; }
  // The largest scaled variable of any step since start().
  V max_variable() const { return max_variable_; }

  // Starts from the batch's point, which must be feasible.
  void start() {
    QpBatch<System>& batch = batch_;
    V max_scale{};
    for (int i = 0; i < batch.size; ++i) {
      const V upper_side = batch.u[i] == batch.upper[i] ? broadcast<V>(1) : V{};
      sides_[i] = batch.u[i] == batch.lower[i] ? broadcast<V>(-1) : upper_side;
      max_scale = simd_max(max_scale, batch.scale[i]);
    }
    // An error in each row of s adds to that of K mu + c.
    const double error_count = 2 + std::sqrt(static_cast<double>(batch.auxiliary_indices.size()));
    scaled_tolerance_ = tolerance_ / (error_count * max_scale);
    is_pending_ = V{} == V{};
    max_variable_ = V{};
    // If the factors of the start's active set are stored, trying that set costs almost nothing.
    write_shift();
    if (!batch.has_factors()) update_active_set(Mask{});
  }

  // Moves the pending lanes to `point`, with the active set `sides`.
  void restart_at(const Vector& point, const Vector& sides) {
    for (int i = 0; i < batch_.size; ++i) {
      batch_.u[i] = is_pending_ ? point[i] : batch_.u[i];
      sides_[i] = is_pending_ ? sides[i] : sides_[i];
    }
    batch_.evaluate_function();
  }

  // Takes steps while some lane makes progress. Returns true if all lanes have converged.
  bool run_steps(int max_stall_count) {
    V min_change_count = broadcast<V>(kInfinity), previous_length = min_change_count;
    V stall_count{};
    for (int k = 0; k < kMaxStepCount; ++k) {
      if (!is_any_lane<V>(is_pending_ && stall_count < max_stall_count)) break;
      const V length = take_step();
      const V change_count = update_active_set(length < kSettledStepLength && has_curvature());
      const Mask has_progress = change_count < kChangeCountRatio * min_change_count ||
                                (change_count == 0 && length < kRefinementRatio * previous_length);
      stall_count = has_progress ? V{} : stall_count + 1;
      min_change_count = simd_min(change_count, min_change_count);
      previous_length = length;
    }
    return !is_any_lane<V>(is_pending_);
  }

  // Returns the lanes that are so far along a ray that round-off may have cancelled their residual.
  Mask find_lanes_on_ray() {
    const Mask is_flat = !has_curvature();
    if (!is_any_lane<V>(is_flat)) return is_flat;
    compute_term_magnitudes();
    Mask is_unresolved{};
    for (int i = 0; i < batch_.size; ++i) {
      const Mask is_free = batch_.lower[i] < batch_.u[i] && batch_.u[i] < batch_.upper[i];
      is_unresolved = is_unresolved || (is_free && roundoff_ * term_magnitudes_[i] > tolerance_);
    }
    return is_flat && is_unresolved;
  }

 private:
  // Even a step that changes the active set refines the solution, so few lanes need this many.
  static constexpr int kMaxStepCount = 25;
  // A step makes progress if the changes of the active set fall below this fraction of their
  // fewest,
  static constexpr double kChangeCountRatio = 0.9;
  // or if there are none, and its length is below this fraction of the last.
  static constexpr double kRefinementRatio = 0.7;
  // A residual below this fraction of the constant terms is too small to refine.
  static constexpr double kRelativeTolerance = 1e-13;
  // The round-off of f is tolerated only after a step of at most this relative length. The step
  // estimates the error of u, which a small residual does not limit if K is nearly singular.
  static constexpr double kSettledStepLength = 1e-3;
  // The round-off of a sum grows as the square root of its length. This is added to that length,
  // for the round-off of u itself.
  static constexpr double kRoundoffBaseLength = 16;

  void write_shift() {
    for (int i = 0; i < batch_.size; ++i)
      batch_.shift[i] = sides_[i] == 0 ? batch_.get_regularization(i) : broadcast<V>(kFixingShift);
  }

  // Returns the scaled length of the step, relative to the new point.
  V take_step() {
    QpBatch<System>& batch = batch_;
    const auto get_bound = [&](int i) { return sides_[i] < 0 ? batch.lower[i] : batch.upper[i]; };
    write_shift();
    batch.begin_iteration();
    for (int i = 0; i < batch.size; ++i)
      step_[i] = sides_[i] == 0 ? -batch.f[i] : kFixingShift * (get_bound(i) - batch.u[i]);
    batch.solve_in_place(step_);
    V step_norm{}, point_norm{};
    for (int i = 0; i < batch.size; ++i) {
      const V value = sides_[i] == 0 ? batch.u[i] + step_[i] : get_bound(i);
      step_norm = simd_max(abs_nan_to_inf<V>(value - batch.u[i]) * batch.scale[i], step_norm);
      point_norm = simd_max(simd_abs(value) * batch.scale[i], point_norm);
      batch.u[i] = is_pending_ ? value : batch.u[i];
    }
    batch.evaluate_function();
    max_variable_ = point_norm < kInfinity ? simd_max(point_norm, max_variable_) : max_variable_;
    return step_norm / point_norm;
  }

  // Returns whether u' M u exceeds its regularization, as it does for every u unless K is singular
  // in double precision. Far along a ray of such a K, round-off would hide any residual.
  Mask has_curvature() const {
    const QpBatch<System>& batch = batch_;
    V excess{};
    for (int i = 0; i < batch.size; ++i)
      excess +=
          batch.u[i] * (batch.f[i] - batch.linear[i] - batch.get_regularization(i) * batch.u[i]);
    return excess >= 0;
  }

  void compute_term_magnitudes() {
    for (int i = 0; i < batch_.size; ++i) term_magnitudes_[i] = simd_abs(batch_.linear[i]);
    batch_.system.add_absolute_product(batch_.u.data(), term_magnitudes_.data());
  }

  // Returns the tolerance on f[i] / scale[i], without round-off. It is relative to the constants
  // that determine the free variables, so that the accuracy does not depend on the units.
  V compute_scaled_tolerance() const {
    const QpBatch<System>& batch = batch_;
    V max_constant{};
    for (int i = 0; i < batch.size; ++i) {
      const V constant =
          sides_[i] == 0 ? batch.linear[i] / batch.scale[i] : batch.u[i] * batch.scale[i];
      max_constant = simd_max(simd_abs(constant), max_constant);
    }
    return simd_min<V>(kRelativeTolerance * max_constant, scaled_tolerance_);
  }

  // Tests for convergence, with a tolerance for round-off in the lanes `is_settled`, and returns
  // the number of changes to the active set.
  V update_active_set(Mask is_settled) {
    const QpBatch<System>& batch = batch_;
    const V scaled_tolerance = compute_scaled_tolerance();
    if (is_any_lane<V>(is_settled && is_pending_)) compute_term_magnitudes();
    V change_count{};
    Mask has_error{};
    for (int i = 0; i < batch.size; ++i) {
      const V u = batch.u[i], f = batch.f[i], side = sides_[i];
      const V tolerance =
          scaled_tolerance * batch.scale[i] + (is_settled ? roundoff_ * term_magnitudes_[i] : V{});
      const V error = side == 0 ? simd_abs(f) : side * f;
      const Mask is_violated = !(error <= tolerance) && batch.lower[i] < batch.upper[i];
      const V upper_side = u > batch.upper[i] ? broadcast<V>(1) : V{};
      const V exceeded_side = u < batch.lower[i] ? broadcast<V>(-1) : upper_side;
      const V next_side = side == 0 ? exceeded_side : (is_violated ? V{} : side);
      change_count += next_side != side ? broadcast<V>(1) : V{};
      has_error = has_error || is_violated;
      sides_[i] = is_pending_ ? next_side : side;
    }
    is_pending_ = is_pending_ && (has_error || change_count > 0);
    return change_count;
  }

  QpBatch<System>& batch_;
  double tolerance_;
  double roundoff_;  // The round-off of a row of f, relative to the sum of its absolute terms.
  Vector sides_;     // -1 at the lower bound, 1 at the upper bound, and 0 for a free variable.
  Vector step_, term_magnitudes_;
  V scaled_tolerance_{}, max_variable_{};
  Mask is_pending_{};
};

}  // namespace bvi
