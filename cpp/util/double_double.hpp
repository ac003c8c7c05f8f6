// Double-double arithmetic (Dekker, 1971). A number is the unevaluated sum of two doubles, and has
// about 32 significant digits.
#pragma once

#include <cmath>

namespace bvi {

// The number high + low, where `low` is at most the rounding error of `high`.
struct DoubleDouble {
  double high, low;

  DoubleDouble() = default;
  // The conversion is implicit, so that the same template code accepts double and DoubleDouble.
  DoubleDouble(double high_part, double low_part = 0) : high(high_part), low(low_part) {}  // NOLINT
  explicit operator double() const { return high; }
};

// Returns large + small exactly. Requires |large| >= |small|.
inline DoubleDouble fast_two_sum(double large, double small) {
  const double sum = large + small;
  return {sum, small - (sum - large)};
}

// Returns a * b - product exactly, where `product` is the rounded value of a * b.
inline double compute_product_error(double a, double b, double product) {
#if defined(__FP_FAST_FMA)
  return std::fma(a, b, -product);
#else
  // Veltkamp's constant, 2^27 + 1, splits a significand into two parts whose products are exact.
  constexpr double kSplitter = 134217729.0;
  const auto get_high_part = [](double x) { return kSplitter * x - (kSplitter * x - x); };
  const double a_high = get_high_part(a), a_low = a - a_high;
  const double b_high = get_high_part(b), b_low = b - b_high;
  return a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low;
#endif
}

inline DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
  const double sum = a.high + b.high, rounded_b = sum - a.high;
  return fast_two_sum(sum, (a.high - (sum - rounded_b)) + (b.high - rounded_b) + (a.low + b.low));
}

inline DoubleDouble operator-(DoubleDouble a) { return {-a.high, -a.low}; }
inline DoubleDouble operator-(DoubleDouble a, DoubleDouble b) { return a + -b; }
inline DoubleDouble& operator+=(DoubleDouble& a, DoubleDouble b) { return a = a + b; }
inline DoubleDouble& operator-=(DoubleDouble& a, DoubleDouble b) { return a = a - b; }

inline DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
  const double product = a.high * b.high;
  return fast_two_sum(
      product, compute_product_error(a.high, b.high, product) + (a.high * b.low + a.low * b.high));
}

inline DoubleDouble operator/(double a, DoubleDouble b) {
  const double quotient = a / b.high;
  return fast_two_sum(quotient, (a - quotient * b).high / b.high);
}

}  // namespace bvi
