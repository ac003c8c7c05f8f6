// Portable SIMD primitives, and the index type of all kernels.
//
// The kernels are templates on a type V, which is either `SimdDouble` (one scenario in each lane)
// or `double` (a single lane). Every function in this file accepts both.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

namespace bvi {

using Index = std::int64_t;
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();

// The widest vector of doubles in the instruction set of this build.
#if defined(__AVX512F__)
using SimdDouble = double __attribute__((vector_size(64)));
#elif defined(__AVX2__)
using SimdDouble = double __attribute__((vector_size(32)));
#elif defined(__GNUC__)
using SimdDouble = double __attribute__((vector_size(16)));
#else
using SimdDouble = double;
#endif

template <class V>
inline constexpr int kLaneCount = sizeof(V) / sizeof(double);

// Returns a vector with `value` in every lane. Subtracting zero preserves the sign of -0.0.
template <class V>
inline V broadcast(double value) {
  return value - V{};
}

template <class V>
inline double get_lane(const V& vector, int lane) {
  if constexpr (kLaneCount<V> == 1) {
    return vector;
  } else {
    return vector[lane];
  }
}

template <class V>
inline void set_lane(V& vector, int lane, double value) {
  if constexpr (kLaneCount<V> == 1) {
    vector = value;
  } else {
    vector[lane] = value;
  }
}

// Returns the lane-wise maximum. A lane in which either operand is NaN takes the value of `b`.
template <class V>
inline V simd_max(V a, V b) {
  return a > b ? a : b;
}

// Returns the lane-wise minimum. A lane in which either operand is NaN takes the value of `b`.
template <class V>
inline V simd_min(V a, V b) {
  return a < b ? a : b;
}

template <class V>
inline V simd_abs(V a) {
  return simd_max(-a, a);
}

template <class V>
inline V simd_clamp(V a, V lower, V upper) {
  return simd_min(upper, simd_max(lower, a));
}

// Returns |a| with NaN replaced by infinity, so that a running maximum cannot discard a NaN.
template <class V>
inline V abs_nan_to_inf(V a) {
  return simd_min(simd_abs(a), broadcast<V>(kInfinity));
}

template <class V>
inline V simd_sqrt(V a) {
  for (int lane = 0; lane < kLaneCount<V>; ++lane) set_lane(a, lane, std::sqrt(get_lane(a, lane)));
  return a;
}

// Returns the sum of the lanes, which are added pairwise in a fixed order.
template <class V>
inline double horizontal_sum(const V& vector) {
  double partial_sums[kLaneCount<V>];
  std::memcpy(partial_sums, &vector, sizeof(V));
  for (int stride = kLaneCount<V> / 2; stride > 0; stride /= 2)
    for (int lane = 0; lane < stride; ++lane) partial_sums[lane] += partial_sums[lane + stride];
  return partial_sums[0];
}

template <class V>
inline double horizontal_max(const V& vector) {
  double maximum = get_lane(vector, 0);
  for (int lane = 1; lane < kLaneCount<V>; ++lane)
    maximum = std::max(maximum, get_lane(vector, lane));
  return maximum;
}

template <class V>
inline double horizontal_min(const V& vector) {
  return -horizontal_max<V>(-vector);
}

// Loads a vector from `source`, which need not be aligned.
template <class V>
inline V load_lanes(const double* source) {
  V vector;
  std::memcpy(&vector, source, sizeof(V));
  return vector;
}

// Stores `vector` at `target`, which need not be aligned.
template <class V>
inline void store_lanes(double* target, const V& vector) {
  std::memcpy(target, &vector, sizeof(V));
}

// Returns the number of batches, of one scenario per lane, that cover `scenario_count` scenarios.
template <class V>
inline Index count_batches(Index scenario_count) {
  return (scenario_count + kLaneCount<V> - 1) / kLaneCount<V>;
}

// Returns true if the scenarios fill more than half of a vector. Otherwise at least half of the
// lanes would be padding, and scalar code is faster.
inline bool should_use_simd(Index scenario_count) {
  return 2 * scenario_count > kLaneCount<SimdDouble>;
}

}  // namespace bvi
