// The vector arithmetic of the projection methods, on one SIMD batch of scenarios or on the links.
#pragma once

#include <algorithm>
#include <vector>

#include "first_order/projections.hpp"

namespace bvi {

// This relative change of an entry of f is round-off. In an inactive row with a huge limit, it
// would pass for a steep slope, and reduce the step size to 0.
inline constexpr double kValueRoundoff = 1e-13;

// The arrays of a `FirstOrderIterate`, in storage order. Each point is followed by its value of f.
enum IterateArray {
  kPoint,
  kPointValue,
  kTrialPoint,
  kTrialValue,
  kValueChange,  // f(u) - f(u_old).
  kWeightedSum,  // The sum of step size times point since the last restart.
  kIterateArrayCount,
};

// The squared distances between the point and the trial point, and between their values of f, in
// the norms that the metric defines.
template <class V>
struct TrialDistances {
  V point, value;
};

template <class V>
struct ProjectionResiduals {
  V squared_step;  // The squared length of a projected step of unit size in the metric.
  V natural_residual;
};

// A non-owning view of the arrays of n variables.
template <class V>
struct FirstOrderIterate {
  int n;
  V* storage;
  const V *lower, *upper;
  const double *metric, *inverse_metric;
  const std::vector<ProjectionSet>* sets;

  V* operator[](IterateArray array) const { return storage + Index{array} * n; }
  // The value of f that belongs to `point`, which is kPoint or kTrialPoint.
  V* operator_value(IterateArray point) const { return (*this)[point] + n; }

  // Converts a `double`, which applies to all lanes, or a V.
  template <class Scalar>
  static V to_lanes(Scalar value) {
    return value - V{};
  }

  // Writes the projection of the vector whose entry i is get_entry(i).
  template <class EntryFunction>
  void write_projection(V* result, EntryFunction get_entry) const {
    for (int i = 0; i < n; ++i) result[i] = simd_clamp<V>(get_entry(i), lower[i], upper[i]);
    for (const ProjectionSet& set : *sets)
      set.center.empty() ? project_onto_simplex(set, result) : project_onto_ball(set, result);
  }

  // Projects the point, and clears kValueChange and kWeightedSum.
  void initialize_arrays() const {
    V* u = (*this)[kPoint];
    write_projection(u, [&](int i) { return u[i]; });
    std::fill_n((*this)[kValueChange], 2 * n, V{});
  }

  void compute_trial_point(V step, V previous_step, bool use_extragradient) const {
    const V *u = (*this)[kPoint], *f = (*this)[kPointValue], *change = (*this)[kValueChange];
    if (use_extragradient) {
      write_projection((*this)[kTrialPoint], [&](int i) { return u[i] - metric[i] * step * f[i]; });
    } else {
      write_projection((*this)[kTrialPoint], [&](int i) {
        return u[i] - metric[i] * (step * f[i] + previous_step * change[i]);
      });
    }
  }

  TrialDistances<V> compute_trial_distances() const {
    const V *u = (*this)[kPoint], *f_u = (*this)[kPointValue];
    const V *v = (*this)[kTrialPoint], *f_v = (*this)[kTrialValue];
    V point_distance{}, value_distance{};
    for (int i = 0; i < n; ++i) {
      point_distance += (v[i] - u[i]) * (v[i] - u[i]) * inverse_metric[i];
      const V roundoff = kValueRoundoff * simd_abs(f_u[i]);
      const V change = simd_max<V>(V{}, simd_abs<V>(f_v[i] - f_u[i]) - roundoff);
      value_distance += change * change * metric[i];
    }
    return {point_distance, value_distance};
  }

  // Completes the step. A lane whose `step` is 0 has rejected its trial point, which may be NaN.
  void accept_step(V step, bool use_extragradient) const {
    V *u = (*this)[kPoint], *f_u = (*this)[kPointValue];
    V *change = (*this)[kValueChange], *sum = (*this)[kWeightedSum];
    const V *v = (*this)[kTrialPoint], *f_v = (*this)[kTrialValue];
    const auto is_accepted = step > V{};
    for (int i = 0; i < n; ++i) sum[i] += is_accepted ? step * v[i] : V{};
    if (use_extragradient)
      return write_projection(
          u, [&](int i) { return is_accepted ? u[i] - metric[i] * step * f_v[i] : u[i]; });
    for (int i = 0; i < n; ++i) {
      change[i] = is_accepted ? f_v[i] - f_u[i] : change[i];
      u[i] = is_accepted ? v[i] : u[i];
      f_u[i] = is_accepted ? f_v[i] : f_u[i];
    }
  }

  // Sets the trial point to the weighted average of the points since the last restart.
  void compute_average_point(V step_sum) const {
    const V *u = (*this)[kPoint], *sum = (*this)[kWeightedSum];
    const V inverse = 1.0 / step_sum;
    write_projection((*this)[kTrialPoint],
                     [&](int i) { return step_sum > V{} ? sum[i] * inverse : u[i]; });
  }

  // `scratch` must have n entries.
  ProjectionResiduals<V> compute_residuals(IterateArray point, V* scratch) const {
    const V *u = (*this)[point], *f = operator_value(point);
    V squared_step{}, residual{};
    write_projection(scratch, [&](int i) { return u[i] - metric[i] * f[i]; });
    for (int i = 0; i < n; ++i)
      squared_step += (u[i] - scratch[i]) * (u[i] - scratch[i]) * inverse_metric[i];
    write_projection(scratch, [&](int i) { return u[i] - f[i]; });
    for (int i = 0; i < n; ++i) residual = simd_max(abs_nan_to_inf<V>(u[i] - scratch[i]), residual);
    return {squared_step, residual};
  }

  // Starts a new average in the lanes where `restart_mask` is positive. Where `move_mask` is
  // positive, the trial point and its value replace the point and its value.
  void restart_average(V restart_mask, V move_mask) const {
    V *u = (*this)[kPoint], *change = (*this)[kValueChange], *sum = (*this)[kWeightedSum];
    const V* trial = (*this)[kTrialPoint];
    for (int i = 0; i < 2 * n; ++i) u[i] = move_mask > V{} ? trial[i] : u[i];
    for (int i = 0; i < n; ++i) {
      change[i] = move_mask > V{} ? V{} : change[i];
      sum[i] = restart_mask > V{} ? V{} : sum[i];
    }
  }
};

}  // namespace bvi
