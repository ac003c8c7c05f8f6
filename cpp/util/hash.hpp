// Non-cryptographic 64-bit hashing of integers.
#pragma once

#include <cstdint>
#include <vector>

#include "util/simd.hpp"

namespace bvi {

using Hash = std::uint64_t;

// 2^64 divided by the golden ratio: an odd constant whose multiples are evenly distributed.
inline constexpr Hash kGoldenRatioHash = 0x9e3779b97f4a7c15;

// Returns the output of the SplitMix64 generator in state `x`, which is a bijection of `x`.
constexpr Hash hash_mix(Hash x) {
  x += kGoldenRatioHash;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

// Computes an order-dependent hash of a sequence of integers and integer vectors.
class HashBuilder {
 public:
  HashBuilder& add(Index number) {
    value_ = hash_mix(value_ ^ static_cast<Hash>(number));
    return *this;
  }

  // Also hashes the length, so that the boundary between two vectors affects the result.
  template <class T>
  HashBuilder& add(const std::vector<T>& numbers) {
    for (const T number : numbers) add(static_cast<Index>(number));
    return add(static_cast<Index>(numbers.size()));
  }

  Hash value() const { return value_; }

 private:
  Hash value_ = 0;
};

}  // namespace bvi
