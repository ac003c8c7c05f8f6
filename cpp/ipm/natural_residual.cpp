#include "ipm/natural_residual.hpp"

#include <numeric>
#include <vector>

namespace bvi {
namespace {

// The number of variables that one task processes.
constexpr Index kVariablesPerChunk = 100'000;
// Replaces an infinite |f|, so that its product with a zero distance is zero instead of NaN.
constexpr double kMaxOperatorMagnitude = 1e300;

}  // namespace

ResidualAndGap compute_residual_and_gap(TableSegment x, TableSegment f, TableSegment lower,
                                        TableSegment upper, const double* weights,
                                        Index scenario_count, ParallelContext& context) {
  const Index n = x.column_count;
  const ChunkPartition chunks(scenario_count, 1 + scenario_count * n / kVariablesPerChunk);
  // The extra zero makes the maximum well defined if there are no scenarios.
  std::vector<double> residuals(chunks.chunk_count + 1, 0.0), gaps = residuals;
  context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
    double residual = 0;
    bool is_defined = true;
    for (Index w = chunks.begin(chunk); w < chunks.end(chunk); ++w) {
      const double *x_w = x.row(w), *f_w = f.row(w);
      const double *lower_w = lower.row(w), *upper_w = upper.row(w);
      double gap = 0;
      for (Index j = 0; j < n; ++j) {
        const double bound_distance =
            std::abs(f_w[j] > 0 ? x_w[j] - lower_w[j] : upper_w[j] - x_w[j]);
        gap += std::min(std::abs(f_w[j]), kMaxOperatorMagnitude) *
               std::min(bound_distance, std::abs(x_w[j]));
        const double entry = std::min(std::max(f_w[j], x_w[j] - upper_w[j]), x_w[j] - lower_w[j]);
        residual = std::max(residual, std::abs(entry));
        is_defined &= !std::isnan(f_w[j]) & std::isfinite(x_w[j]);
      }
      gaps[chunk] += weights[w] * gap;
    }
    residuals[chunk] = is_defined ? residual : kInfinity;
  });
  return {std::ranges::max(residuals), std::accumulate(gaps.begin(), gaps.end(), 0.0)};
}

}  // namespace bvi
