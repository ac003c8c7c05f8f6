// Measures one core's limits for the roofline benchmark. Prints the memory bandwidth in bytes per
// second, the multiply-add peak in flops per second, and a checksum that keeps the compiler from
// eliminating the loops.
#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdio>
#include <vector>

#include "util/simd.hpp"

namespace {

using bvi::SimdDouble;

// Each time is the best of this many runs.
constexpr int kRepeatCount = 5;

// The length of each streamed array. At 256 MB, an array does not fit in a cache.
constexpr std::size_t kArraySize = 1 << 25;

// Updating y[i] reads two doubles and writes one.
constexpr double kBytesPerUpdate = 3 * sizeof(double);

// The number of independent accumulators, which hides the latency of a multiply-add.
constexpr std::size_t kAccumulatorCount = 12;

// The multiply-adds on each accumulator in one run.
constexpr std::size_t kIterationCount = 20'000'000;

template <class Function>
double measure_best_seconds(Function function) {
  double best_seconds = bvi::kInfinity;
  for (int run = 0; run < kRepeatCount; ++run) {
    const auto start_time = std::chrono::steady_clock::now();
    function();
    const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start_time;
    best_seconds = std::min(best_seconds, elapsed.count());
  }
  return best_seconds;
}

}  // namespace

int main(int argc, char**) {
  // The factor depends on `argc`, so that the compiler cannot treat it as a constant.
  const double factor = 1e-9 * argc;

  std::vector<double> x(kArraySize, 1.0), y(kArraySize, 2.0);
  const double streaming_seconds = measure_best_seconds([&] {
    for (std::size_t i = 0; i < kArraySize; ++i) y[i] += factor * x[i];
  });

  SimdDouble checksum{};
  const double arithmetic_seconds = measure_best_seconds([&] {
    SimdDouble accumulators[kAccumulatorCount];
    for (std::size_t k = 0; k < kAccumulatorCount; ++k)
      accumulators[k] = checksum + y[k] * static_cast<double>(k);
    for (std::size_t iteration = 0; iteration < kIterationCount; ++iteration)
      for (SimdDouble& accumulator : accumulators) accumulator = accumulator * factor + factor;
    for (const SimdDouble& accumulator : accumulators) checksum += accumulator;
  });

  const double flop_count = 2.0 * bvi::kLaneCount<SimdDouble> * kAccumulatorCount * kIterationCount;
  std::printf("%g %g %g\n", kBytesPerUpdate * kArraySize / streaming_seconds,
              flop_count / arithmetic_seconds, bvi::horizontal_sum(checksum));
}
