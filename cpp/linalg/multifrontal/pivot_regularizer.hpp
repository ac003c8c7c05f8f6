// Dynamic regularization for a factorization in a fixed pivot order, which cannot avoid a pivot
// that round-off error dominates.
#pragma once

#include <cmath>

#include "util/simd.hpp"

namespace bvi {

// Inverts pivots, and counts those that it replaces.
struct PivotRegularizer {
  // A replaced pivot of a definite matrix is this multiple of the estimated round-off error, so
  // that the error does not dominate it again.
  static constexpr double kRoundoffSafetyFactor = 100;

  bool is_definite = false;  // True if each exact pivot has the sign of its threshold.
  Index regularized_count = 0;

  // Returns 1 / pivot. A pivot of smaller magnitude than `threshold` is replaced first. If
  // `is_definite`, so is a pivot of the wrong sign, whose magnitude then estimates the error.
  template <class T>
  T invert_pivot(T pivot, double threshold) {
    const double value = double(pivot);
    const bool is_tiny = std::abs(value) < std::abs(threshold);
    if (!is_tiny && !(is_definite && value * threshold < 0)) return 1.0 / pivot;
    ++regularized_count;
    return T(1 /
             (!is_definite ? threshold : kRoundoffSafetyFactor * (is_tiny ? threshold : -value)));
  }
};

}  // namespace bvi
