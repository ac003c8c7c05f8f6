// The elementwise arithmetic of the interior-point method, for one set of variables: a SIMD batch
// of blocks (V is `SimdDouble`) or the linking variables (V is `double`).
//
// Each finite bound has a slack s = sign * (u - bound) > 0 and a dual z > 0, where sign is 1 for a
// lower bound and -1 for an upper bound. The Newton equations of f(u) = sum(sign * z) and
// s z = target reduce to
//
//     (J + sum(z / s)) du = -f + sum(sign * target / s),    dz = (target - z ds) / s - z.
//
// The code calls z `bound_dual`, and dz `bound_dual_step`. In a lane that lacks a bound, because it
// is infinite or the variable is fixed, z is 0.
//
// A tail indicator lies in [0, 1], but its bounds are not listed with the others. Their two duals
// are computed from its row instead of being iterated, and it has a separate step length, so it
// never shortens the step of other variables. This is the primal-dual rule of Chan, Golub and
// Mulet.
#pragma once

#include <vector>

#include "ipm/barrier_data.hpp"
#include "ipm/step_parameters.hpp"

namespace bvi {

// A row's residual below this fraction of its value is round-off error.
inline constexpr double kRowRoundoffTolerance = 1e-14;

// The optimality measures of an iterate, in each lane.
template <class V>
struct Residuals {
  V natural_residual{};       // In the user's units.
  V infeasibility{};          // The largest scaled entry of f - sum(sign * z).
  V max_variable{};           // The largest scaled variable.
  V complementarity{};        // The sum of the products s z.
  V pair_count{};             // The number of those products.
  V degenerate_pair_count{};  // The number of pairs whose scaled s and z have similar magnitudes.
};

// The slacks, operator value and Newton right-hand side at a point, whose arrays the caller owns.
//
// A parameter `get_target` is a function that returns the complementarity target of bound k.
template <class V>
class BarrierState {
 public:
  explicit BarrierState(const BarrierData& data)
      : f(data.variable_count()),
        rhs(f.size()),
        data_(data),
        slack_(data.bound_count()),
        inverse_slack_(slack_.size()),
        inverse_dual_(slack_.size()) {}

  std::vector<V> lower, upper, f, rhs;
  V* u = nullptr;
  V* bound_dual = nullptr;

  // Calls visit(bound index, variable index, sign, bound value) for each finite bound.
  template <class Visitor>
  void for_each_bound(Visitor visit) const {
    const int* variables = data_.bound_variables.data();
    const int lower_count = data_.lower_bound_count, count = data_.bound_count();
    for (int k = 0; k < lower_count; ++k) visit(k, variables[k], 1.0, lower[variables[k]]);
    for (int k = lower_count; k < count; ++k) visit(k, variables[k], -1.0, upper[variables[k]]);
  }

  bool is_dual(int i) const { return !data_.is_dual.empty() && data_.is_dual[i]; }
  V inverse_slack(int k) const { return inverse_slack_[k]; }
  V inverse_dual(int k) const { return inverse_dual_[k]; }
  V compute_product(int k) const { return slack_[k] * bound_dual[k]; }

  // Computes the slacks and reciprocals that the Newton steps use. Call it whenever u changes.
  void update_slacks() {
    for_each_bound([&](int k, int i, double sign, V bound) {
      const V slack = simd_max(sign * (u[i] - bound), kMinRelativeSlack * simd_abs(bound) +
                                                          kMinScaledSlack * data_.scale[i]);
      const auto has_bound = bound_dual[k] > V{};
      // One division yields both reciprocals.
      const V inverse_product = has_bound ? 1.0 / (slack * bound_dual[k]) : V{};
      slack_[k] = has_bound ? slack : V{};
      inverse_slack_[k] = inverse_product * bound_dual[k];
      inverse_dual_[k] = inverse_product * slack_[k];
    });
  }

  // Writes the diagonal that the Newton system adds to J: the regularization plus sum(z / s).
  void write_newton_diagonal(V* diagonal) const {
    for (int i = 0; i < data_.variable_count(); ++i) diagonal[i] = compute_proximal_weight(i);
    for_each_bound(
        [&](int k, int i, double, V) { diagonal[i] += bound_dual[k] * inverse_slack_[k]; });
    for (const int i : data_.indicator_variables) {
      const IndicatorPairs pairs = compute_indicator_pairs(i);
      diagonal[i] += pairs.lower_dual / pairs.lower_slack + pairs.upper_dual / pairs.upper_slack;
    }
    set_fixed_diagonal(diagonal);
  }

  // Overwrites `rhs`, which it uses as scratch space.
  Residuals<V> compute_residuals() {
    Residuals<V> result;
    rhs = f;
    for_each_bound([&](int k, int i, double sign, V) {
      rhs[i] -= sign * bound_dual[k];
      result.complementarity += apply_barrier_weight(i, slack_[k] * bound_dual[k]);
      result.pair_count += apply_barrier_weight(i, bound_dual[k] > V{} ? broadcast<V>(1) : V{});
      const V scaled_slack = slack_[k] * data_.diagonal_scale[i];
      const auto is_degenerate = simd_max(scaled_slack, bound_dual[k]) <
                                 kMaxDegenerateRatio * simd_min(scaled_slack, bound_dual[k]);
      result.degenerate_pair_count +=
          apply_barrier_weight(i, is_degenerate ? broadcast<V>(1) : V{});
    });
    for (const int i : data_.fixed_variables) rhs[i] = lower[i] == upper[i] ? V{} : rhs[i];
    for (const int i : data_.indicator_variables) {
      const V product = simd_max(u[i] * f[i], (u[i] - 1.0) * f[i]);
      rhs[i] = (product - simd_min(product, broadcast<V>(data_.indicator_complementarity))) *
               data_.inverse_scale[i];
    }
    for (int i = 0; i < data_.variable_count(); ++i) {
      // A row with a huge slack, such as 1e15, can be satisfied only up to its round-off error.
      const V violation =
          simd_abs(rhs[i]) < kRowRoundoffTolerance * simd_abs(f[i]) ? V{} : abs_nan_to_inf(rhs[i]);
      result.infeasibility = simd_max(violation * data_.scale[i], result.infeasibility);
      result.max_variable =
          simd_max(abs_nan_to_inf(u[i]) * data_.inverse_scale[i], result.max_variable);
    }
    result.natural_residual = compute_natural_residual();
    result.infeasibility /= data_.objective_scale;
    return result;
  }

  // Sets rhs = -f, which is the right-hand side of the predictor.
  void set_predictor_rhs() {
    for (std::size_t i = 0; i < f.size(); ++i) rhs[i] = -f[i];
  }

  // Adds sum(sign * target / s) to `rhs`.
  template <class TargetFunction>
  void add_targets_to_rhs(TargetFunction get_target, V indicator_target) {
    for_each_bound(
        [&](int k, int i, double sign, V) { rhs[i] += sign * get_target(k) * inverse_slack_[k]; });
    for (const int i : data_.indicator_variables) {
      const IndicatorPairs pairs = compute_indicator_pairs(i);
      rhs[i] += indicator_target / pairs.lower_slack - indicator_target / pairs.upper_slack;
    }
  }

  // Writes the `bound_dual_step` that belongs to `du`, and returns the steps to the boundary.
  template <class TargetFunction>
  StepLengths<V> compute_dual_step(const V* du, TargetFunction get_target,
                                   V* bound_dual_step) const {
    return compute_step_to_boundary(du, [&](int k, V relative_slack_step) {
      return bound_dual_step[k] =
                 get_target(k) * inverse_slack_[k] - bound_dual[k] * (1.0 + relative_slack_step);
    });
  }

  // Adds `correction` to `du`, updates `bound_dual_step`, and returns the steps to the boundary.
  StepLengths<V> add_correction(const V* correction, V* du, V* bound_dual_step) const {
    for (int i = 0; i < data_.variable_count(); ++i) du[i] += correction[i];
    for_each_bound([&](int k, int i, double sign, V) {
      bound_dual_step[k] -= sign * bound_dual[k] * correction[i] * inverse_slack_[k];
    });
    return compute_step_to_boundary(du, [&](int k, V) { return bound_dual_step[k]; });
  }

  // Replaces the predictor's `bound_dual_step` by Mehrotra's second-order term ds dz, and returns
  // the sum of the products s z after `step`. With `is_damped`, a short `step` reduces the term.
  V compute_second_order_term(const V* du, V* bound_dual_step, StepLengths<V> step,
                              bool is_damped = true) const {
    const V damping = is_damped
                          ? simd_min(kSecondOrderDampingRate * step.minimum(), broadcast<V>(1))
                          : broadcast<V>(1);
    V complementarity{};
    for_each_bound([&](int k, int i, double sign, V) {
      complementarity += apply_barrier_weight(
          i, compute_trial_product(step, k, i, sign * du[i], bound_dual_step[k]));
      bound_dual_step[k] *= damping * sign * du[i];
    });
    return complementarity;
  }

  // Gondzio's centrality correction. Shifts `targets` so that the products after `trial_step` lie
  // near `mean_target`, and writes the result to `corrected_targets`.
  void compute_corrected_targets(const V* du, const V* bound_dual_step, StepLengths<V> trial_step,
                                 V mean_target, const V* targets, V* corrected_targets) const {
    for_each_bound([&](int k, int i, double sign, V) {
      const V product = compute_trial_product(trial_step, k, i, sign * du[i], bound_dual_step[k]);
      corrected_targets[k] = targets[k] + compute_target_shift(product, mean_target);
    });
  }

  // Moves variable i and its duals by the step lengths get_steps(i). Writes the new point to
  // `next_u`, which may equal `u`, and points `u` to it. Uses `rhs` as scratch space.
  template <class StepFunction>
  void take_step(StepFunction get_steps, const V* du, const V* bound_dual_step, V* next_u) {
    for (const int i : data_.indicator_variables) rhs[i] = u[i];
    for (int i = 0; i < data_.variable_count(); ++i) {
      const V step = get_steps(i).select_length(is_dual(i));
      next_u[i] = step > V{} ? simd_clamp(u[i] + step * du[i], lower[i], upper[i]) : u[i];
    }
    for (const int i : data_.indicator_variables)
      next_u[i] = simd_clamp(next_u[i], kMinIndicatorSlackRatio * rhs[i],
                             1.0 - kMinIndicatorSlackRatio * (1.0 - rhs[i]));
    u = next_u;
    for_each_bound([&](int k, int i, double, V) {
      const V step = get_steps(i).select_length(!is_dual(i));
      bound_dual[k] = step > V{} ? simd_max(bound_dual[k] + step * bound_dual_step[k],
                                            kMinDualRatio * bound_dual[k])
                                 : bound_dual[k];
    });
  }

  // Sets u to the projection of the origin onto the bounds.
  void move_to_origin() {
    for (int i = 0; i < data_.variable_count(); ++i) u[i] = simd_clamp(V{}, lower[i], upper[i]);
  }

  void clip_to_bounds() {
    for (int i = 0; i < data_.variable_count(); ++i) u[i] = simd_clamp(u[i], lower[i], upper[i]);
  }

  // Sets `diagonal` and `rhs` to the system of a proximal step from the origin, whose solution
  // estimates the magnitude of the problem's solution.
  void build_proximal_system(V* diagonal) {
    for (int i = 0; i < data_.variable_count(); ++i) {
      const V unit = broadcast<V>(data_.diagonal_scale[i]);
      diagonal[i] = upper[i] - lower[i] < kInfinity || u[i] == lower[i] || u[i] == upper[i]
                        ? unit
                        : kFreeProximalWeight * unit;
      const V max_value = broadcast<V>(kMaxStartRowValue * data_.objective_scale / data_.scale[i]);
      rhs[i] = u[i] == lower[i] ? -simd_min(f[i], max_value) : -f[i];
      diagonal[i] = u[i] == lower[i] && f[i] > kInactiveRowRatio * max_value ? kFixedDiagonal * unit
                                                                             : diagonal[i];
    }
    set_fixed_diagonal(diagonal);
  }

  // Moves u into the interior, and chooses duals that match f while every scaled product s z is
  // near `barrier_parameter`.
  void center_iterate(V barrier_parameter) {
    const V root = simd_sqrt(barrier_parameter);
    const V product = barrier_parameter * data_.objective_scale;
    for_each_bound([&](int, int i, double sign, V bound) {
      const V dual_estimate =
          simd_max(sign * f[i], V{}) + root * (data_.objective_scale / data_.scale[i]);
      const V margin =
          simd_min(product / dual_estimate, kMaxMarginFraction * (upper[i] - lower[i]));
      u[i] = sign * (u[i] - bound) < margin ? bound + sign * margin : u[i];
    });
    for_each_bound([&](int k, int i, double sign, V bound) {
      const V slack = simd_max(sign * (u[i] - bound), kMinRelativeSlack * simd_abs(bound));
      const V central_dual = product / slack;
      bound_dual[k] = slack < kInfinity && lower[i] < upper[i]
                          ? simd_clamp(sign * f[i], central_dual, kMaxStartDualRatio * central_dual)
                          : V{};
    });
  }

  // Estimates which bounds are active by a projected step, moves those variables to their bounds,
  // and fixes them there through `diagonal`.
  void fix_active_variables(V* diagonal) {
    for (int i = 0; i < data_.variable_count(); ++i) {
      const V unprojected = u[i] - f[i] * (1 / data_.diagonal_scale[i]);
      const V projected = simd_clamp(unprojected, lower[i], upper[i]);
      const auto is_active = projected == lower[i] || projected == upper[i];
      u[i] = is_active ? projected : u[i];
      diagonal[i] = broadcast<V>(data_.regularization * data_.diagonal_scale[i]) +
                    (is_active ? broadcast<V>(kFixedDiagonal * data_.diagonal_scale[i]) : V{});
    }
  }

  // Sets `rhs` to -f for the variables that `diagonal` leaves free, and to zero for the others.
  void set_active_set_rhs(const V* diagonal) {
    for (int i = 0; i < data_.variable_count(); ++i)
      rhs[i] = is_fixed(i, diagonal[i]) ? V{} : -f[i];
  }

  // Returns a mask of the lanes in which `diagonal_entry` fixes variable i.
  auto is_fixed(int i, V diagonal_entry) const {
    return diagonal_entry > 0.5 * kFixedDiagonal * data_.diagonal_scale[i];
  }

  // Returns the largest entry of |u - clip(u - f)|, in the user's units.
  V compute_natural_residual() const {
    V residual{};
    for (int i = 0; i < data_.variable_count(); ++i) {
      const V value =
          kLaneCount<V> == 1 && data_.row_multiples ? data_.row_multiples[i] * f[i] : f[i];
      residual =
          simd_max(abs_nan_to_inf(simd_clamp(value, u[i] - upper[i], u[i] - lower[i])), residual);
    }
    return residual;
  }

  // Returns the squared Euclidean norm of du / scale.
  V compute_squared_norm(const V* du) const {
    V sum{};
    for (int i = 0; i < data_.variable_count(); ++i)
      sum += du[i] * du[i] * (data_.inverse_scale[i] * data_.inverse_scale[i]);
    return sum;
  }

 private:
  // A scaled diagonal entry this large makes the step of its variable zero.
  static constexpr double kFixedDiagonal = 1e60;
  // These keep a slack positive after u has rounded to its bound. The first is about one unit in
  // the last place of the bound, and the second applies to a bound of zero.
  static constexpr double kMinRelativeSlack = 2e-16;
  static constexpr double kMinScaledSlack = 1e-60;
  // A step keeps at least this fraction of a dual, so that round-off cannot make it zero.
  static constexpr double kMinDualRatio = 1e-10;
  // A pair is degenerate if its scaled slack and dual differ by less than this factor.
  static constexpr double kMaxDegenerateRatio = 10.0;
  // The second-order term is unreliable after a short predictor step, so it is multiplied by
  // min(1, this rate times the step).
  static constexpr double kSecondOrderDampingRate = 2.0;
  // The regularization of a variable decreases once this multiple of its scaled magnitude exceeds
  // 1, so that a variable far above its scale can still move by its own magnitude.
  static constexpr double kRegularizationDecayRate = 0.1;

  // A step keeps at least this fraction of an indicator's distance from each bound.
  static constexpr double kMinIndicatorSlackRatio = 0.1;
  // An indicator's slack counts as at least this fraction of its value on the central path.
  static constexpr double kMinIndicatorCentrality = 1e-3;

  // The scaled proximal weight, at the start, of a variable that is unbounded and not at a bound.
  static constexpr double kFreeProximalWeight = 1e-2;
  // The proximal step limits a scaled row to this value, because a huge slack says nothing about
  // the magnitude of the solution.
  static constexpr double kMaxStartRowValue = 1e3;
  // If a row exceeds that limit by this factor, its variable stays at the bound. Otherwise the
  // product of the two would be huge.
  static constexpr double kInactiveRowRatio = 1e2;
  // The start moves at most this fraction of the way between two bounds, so the margins are
  // disjoint.
  static constexpr double kMaxMarginFraction = 0.4;
  // An initial dual may exceed its value on the central path by this factor in order to match f.
  static constexpr double kMaxStartDualRatio = 100.0;

  struct IndicatorPairs {
    V lower_slack, lower_dual, upper_slack, upper_dual;
  };

  // Returns the slacks of indicator i, and its duals on the central path for the current f. With t
  // the complementarity product, the duals differ by f and satisfy t / lower + t / upper = 1.
  IndicatorPairs compute_indicator_pairs(int i) const {
    const double t = data_.indicator_complementarity;
    const V root_sum = simd_abs(f[i]) + simd_sqrt(f[i] * f[i] + 4 * t * t);
    const V large_dual = t + 0.5 * root_sum, small_dual = t + 2 * t * t / root_sum;
    const V lower_dual = f[i] > V{} ? large_dual : small_dual;
    const V upper_dual = f[i] > V{} ? small_dual : large_dual;
    return {simd_max(u[i], kMinIndicatorCentrality * t / lower_dual), lower_dual,
            simd_max(1.0 - u[i], kMinIndicatorCentrality * t / upper_dual), upper_dual};
  }

  V compute_proximal_weight(int i) const {
    const V divisor = simd_max(simd_abs(u[i]) * (kRegularizationDecayRate * data_.inverse_scale[i]),
                               broadcast<V>(1));
    return data_.regularization * data_.diagonal_scale[i] / divisor;
  }

  // Returns the product s z of bound k, on variable i, after `step` along (ds, dz).
  V compute_trial_product(StepLengths<V> step, int k, int i, V ds, V dz) const {
    return (slack_[k] + step.select_length(is_dual(i)) * ds) *
           (bound_dual[k] + step.select_length(!is_dual(i)) * dz);
  }

  // Returns the steps at which the first slack or dual reaches zero. get_dual_step(k, ds / s) must
  // return dz for bound k.
  template <class DualStepFunction>
  StepLengths<V> compute_step_to_boundary(const V* du, DualStepFunction get_dual_step) const {
    V inverse_primal = broadcast<V>(kMinInverseStep), inverse_dual = inverse_primal;
    const bool has_separate_steps = !data_.is_dual.empty();
    for_each_bound([&](int k, int i, double sign, V) {
      const V relative_slack_step = sign * du[i] * inverse_slack_[k];
      const V slack_rate = -relative_slack_step;
      const V dual_rate = -get_dual_step(k, relative_slack_step) * inverse_dual_[k];
      // The slack of a multiplier takes the dual step, and its bound's dual takes the primal step.
      const bool is_multiplier = has_separate_steps && data_.is_dual[i];
      inverse_primal = simd_max(is_multiplier ? dual_rate : slack_rate, inverse_primal);
      inverse_dual = simd_max(is_multiplier ? slack_rate : dual_rate, inverse_dual);
    });
    if (!has_separate_steps) inverse_primal = inverse_dual = simd_max(inverse_primal, inverse_dual);
    return {1.0 / inverse_primal, 1.0 / inverse_dual};
  }

  V apply_barrier_weight(int i, V value) const {
    return kLaneCount<V> == 1 && data_.barrier_weights ? data_.barrier_weights[i] * value : value;
  }

  void set_fixed_diagonal(V* diagonal) const {
    for (const int i : data_.fixed_variables)
      diagonal[i] = lower[i] == upper[i] ? broadcast<V>(kFixedDiagonal * data_.diagonal_scale[i])
                                         : diagonal[i];
  }

  const BarrierData& data_;
  std::vector<V> slack_, inverse_slack_, inverse_dual_;
};

}  // namespace bvi
