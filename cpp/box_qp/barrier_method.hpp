// Mehrotra's predictor-corrector method for a batch of box QPs, which predicts their active sets.
// Each lane has its own step length and barrier parameter.
#pragma once

#include "box_qp/qp_batch.hpp"

namespace bvi {

template <class System>
class BarrierMethod {
 public:
  using V = typename System::V;
  using Vector = std::vector<V>;

  explicit BarrierMethod(QpBatch<System>& batch) : batch_(batch) {}

  const Vector& point() const { return u_; }
  // The predicted active set, in the encoding of ActiveSetMethod.
  const Vector& sides() const { return sides_; }
  V barrier_parameter() const { return barrier_parameter_; }

  // Starts at the scaled distance `radius` from the bounds. The method takes few more iterations
  // if that is far larger than the solution, but stalls if it is far smaller.
  void start(V radius) {
    QpBatch<System>& batch = batch_;
    for (Vector* vector : {&u_, &step_, &sides_, &previous_sides_}) vector->assign(batch.size, V{});
    for (int i = 0; i < batch.size; ++i) {
      const V margin = compute_margin(i, radius);
      u_[i] = simd_clamp<V>(V{}, batch.lower[i] + margin, batch.upper[i] - margin);
    }
    u_.swap(batch.u);
    batch.restore_feasibility();
    u_.swap(batch.u);
    barrier_parameter_ = pair_count_ = V{};
    for (int i = 0; i < batch.size; ++i)
      barrier_parameter_ =
          simd_max(simd_abs(batch.f[i]) * compute_margin(i, radius), barrier_parameter_);
    pairs_.clear();
    for (int i = 0; i < batch.size; ++i) {
      const V margin = compute_margin(i, radius);
      append_pair(i, 1, u_[i] - batch.lower[i], margin);
      append_pair(i, -1, batch.upper[i] - u_[i], margin);
    }
  }

  // Returns the number of changes to the predicted active set.
  V take_step() {
    QpBatch<System>& batch = batch_;
    f_ = batch.linear;
    batch.system.add_product(u_.data(), f_.data());
    for (int i = 0; i < batch.size; ++i)
      batch.shift[i] = is_fixed(i) ? broadcast<V>(kFixingShift) : batch.get_regularization(i);
    for (Pair& pair : pairs_) {
      pair.inverse_slack = 1 / pair.slack;
      pair.target = V{};
      batch.shift[pair.index] += pair.dual * pair.inverse_slack;
    }
    batch.begin_iteration();
    const V centering = set_corrector_targets(simd_min(compute_direction(), broadcast<V>(1)));
    const V margin =
        simd_clamp(centering, broadcast<V>(kMinStepMargin), broadcast<V>(kMaxStepMargin));
    return move_point(simd_min<V>((1 - margin) * compute_direction(), broadcast<V>(1)));
  }

 private:
  // A step leaves a fraction of the distance to the boundary, which is the centering parameter
  // within these limits. With a constant small fraction, the iterates of some QPs cycle.
  static constexpr double kMinStepMargin = 0.005;
  static constexpr double kMaxStepMargin = 0.1;

  // The distance of one variable from a bound, and the multiplier of that bound.
  struct Pair {
    int index;
    V sign;  // The derivative of `slack` in u. In a lane without the bound, it and `dual` are 0.
    V slack, dual;
    V inverse_slack{}, slack_step{}, dual_step{};
    V target{};  // The product of `slack` and `dual` at which the direction aims.
  };

  auto is_fixed(int i) const { return batch_.lower[i] == batch_.upper[i]; }

  V compute_margin(int i, V radius) const {
    return simd_min<V>(radius / batch_.scale[i], (batch_.upper[i] - batch_.lower[i]) / 2);
  }

  // `distance` is at least `margin`, but for its round-off. A fixed variable has no margin.
  void append_pair(int index, double sign, V distance, V margin) {
    const auto exists = distance < kInfinity && margin > 0;
    if (!is_any_lane<V>(exists)) return;
    const V weight = exists ? broadcast<V>(1) : V{};
    const V slack = exists ? simd_max(distance, margin) : broadcast<V>(1);
    pairs_.push_back({index, sign * weight, slack, weight * barrier_parameter_ / slack});
    pair_count_ += weight;
  }

  // Computes the steps of all variables, and returns the length at which a slack or a dual is 0.
  V compute_direction() {
    for (int i = 0; i < batch_.size; ++i) step_[i] = is_fixed(i) ? V{} : -f_[i];
    for (const Pair& pair : pairs_)
      step_[pair.index] += pair.sign * pair.target * pair.inverse_slack;
    batch_.solve_in_place(step_);
    V max_rate{};
    for (Pair& pair : pairs_) {
      pair.slack_step = pair.sign * step_[pair.index];
      pair.dual_step = (pair.target - pair.dual * pair.slack_step) * pair.inverse_slack - pair.dual;
      // A lane without the bound gives NaN, which simd_max() discards.
      max_rate = simd_max<V>(-pair.dual_step / pair.dual, max_rate);
      max_rate = simd_max<V>(-pair.slack_step * pair.inverse_slack, max_rate);
    }
    return 1 / simd_abs(max_rate);
  }

  // `length` is that of the predictor. It damps the second-order term, which would mislead the
  // corrector if the predictor is short. Returns the centering parameter.
  V set_corrector_targets(V length) {
    V product_sum{};
    for (const Pair& pair : pairs_)
      product_sum +=
          (pair.slack + length * pair.slack_step) * (pair.dual + length * pair.dual_step);
    const V ratio = product_sum / (pair_count_ * barrier_parameter_);
    const V centering = simd_min<V>(ratio * ratio * ratio, broadcast<V>(1));
    for (Pair& pair : pairs_) {
      const V target = centering * barrier_parameter_ - length * pair.slack_step * pair.dual_step;
      pair.target = pair.sign == 0 ? V{} : target;
    }
    return centering;
  }

  // A bound is predicted to be active if its slack shrinks faster than its dual (Tapia's
  // indicator). Unlike a comparison of the two, that does not depend on their units.
  V move_point(V length) {
    sides_.swap(previous_sides_);
    for (int i = 0; i < batch_.size; ++i) {
      u_[i] += length * step_[i];
      sides_[i] = is_fixed(i) ? broadcast<V>(-1) : V{};
    }
    V product_sum{}, change_count{};
    for (Pair& pair : pairs_) {
      const V dual_term = simd_min<V>(pair.dual_step * pair.slack, V{});
      V& side = sides_[pair.index];
      side = pair.slack_step * pair.dual < dual_term ? -pair.sign : side;
      pair.slack += length * pair.slack_step;
      pair.dual += length * pair.dual_step;
      product_sum += pair.slack * pair.dual;
    }
    barrier_parameter_ = product_sum / pair_count_;
    for (int i = 0; i < batch_.size; ++i)
      change_count += sides_[i] != previous_sides_[i] ? broadcast<V>(1) : V{};
    return change_count;
  }

  QpBatch<System>& batch_;
  Vector u_, f_, step_, sides_, previous_sides_;
  std::vector<Pair> pairs_;
  V barrier_parameter_{}, pair_count_{};
};

}  // namespace bvi
