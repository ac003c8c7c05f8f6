#include "linalg/sparse_products.hpp"

#include <vector>

namespace bvi {
namespace {

// The number of matrix entries and rows that one task processes.
constexpr Index kWorkPerChunk = 200'000;
// A matrix with more entries may have rows so long that they need compensated summation. An example
// is a limit on a sum over a million hours.
constexpr Index kMaxUncompensatedEntryCount = 200'000;
// Interleaving this many scenarios hides the latency of updating the same sum repeatedly.
constexpr Index kInterleavedScenarioCount = 4;

constexpr int kLanes = kLaneCount<SimdDouble>;

// The next three functions add `sign` times a product to `product`.

// Multiplies in scenario w, and recovers the rounding error of each addition by Knuth's two-sum.
void multiply_compensated(const ScenarioMatrixView& matrix, const TableSegment& x, Index w,
                          double sign, double* product) {
  const Index *rows = matrix.rows, *cols = matrix.cols;
  const double *values = matrix.values.row(w), *x_w = x.row(w);
  double* sums = product + w * matrix.row_count;
  std::vector<double> compensation(matrix.row_count, 0.0);
  for (Index k = 0; k < matrix.entry_count(); ++k) {
    const double previous_sum = sums[rows[k]], term = sign * values[k] * x_w[cols[k]];
    const double sum = sums[rows[k]] = previous_sum + term, rounded_term = sum - previous_sum;
    compensation[rows[k]] += (previous_sum - (sum - rounded_term)) + (term - rounded_term);
  }
  for (Index i = 0; i < matrix.row_count; ++i)
    sums[i] += std::isfinite(compensation[i]) ? compensation[i] : 0.0;
}

// Multiplies in the kCount scenarios that start at w.
template <Index kCount>
void multiply_interleaved(const ScenarioMatrixView& matrix, const TableSegment& x, Index w,
                          double sign, double* product) {
  const Index *rows = matrix.rows, *cols = matrix.cols;
  const Index row_count = matrix.row_count, entry_count = matrix.entry_count();
  const Index value_stride = matrix.values.is_shared ? 0 : entry_count;
  const Index x_stride = x.is_shared ? 0 : x.column_count;
  const double *values = matrix.values.row(w), *x_w = x.row(w);
  double* sums = product + w * row_count;
  for (Index k = 0; k < entry_count; ++k)
    for (Index s = 0; s < kCount; ++s)
      sums[s * row_count + rows[k]] +=
          sign * values[s * value_stride + k] * x_w[s * x_stride + cols[k]];
}

// Multiplies by a shared matrix in scenarios `begin` to `end` - 1, with one scenario in each SIMD
// lane. Their number must be a multiple of the lane count, and `x` must not be shared.
void multiply_batches(const ScenarioMatrixView& matrix, const TableSegment& x, Index begin,
                      Index end, double sign, double* product) {
  const Index *rows = matrix.rows, *cols = matrix.cols;
  const Index row_count = matrix.row_count, column_count = x.column_count;
  const Index entry_count = matrix.entry_count();
  const double *values = matrix.values.data, *x_data = x.data;
  std::vector<SimdDouble> x_batch(column_count), sums(row_count);
  for (Index w = begin; w < end; w += kLanes) {
    for (Index j = 0; j < column_count; ++j) {
      SimdDouble entries{};
      for (int lane = 0; lane < kLanes; ++lane)
        set_lane(entries, lane, x_data[(w + lane) * column_count + j]);
      x_batch[j] = entries;
    }
    std::fill(sums.begin(), sums.end(), SimdDouble{});
    for (Index k = 0; k < entry_count; ++k) sums[rows[k]] += values[k] * x_batch[cols[k]];
    for (int lane = 0; lane < kLanes; ++lane)
      for (Index i = 0; i < row_count; ++i)
        product[(w + lane) * row_count + i] += sign * get_lane(sums[i], lane);
  }
}

}  // namespace

void multiply_scenario_matrices(const ScenarioMatrixView& matrix, const TableSegment& x,
                                double* product, ParallelContext& context, ProductUpdate update) {
  const double sign = update == ProductUpdate::kSubtract ? -1 : 1;
  const bool use_compensation = matrix.entry_count() > kMaxUncompensatedEntryCount;
  // Transposing the vectors into lanes pays if a shared matrix has several entries in each row.
  const bool use_simd = matrix.values.is_shared && !x.is_shared &&
                        matrix.entry_count() > matrix.row_count + x.column_count;
  const Index work = matrix.scenario_count * (matrix.entry_count() + matrix.row_count);
  const ChunkPartition chunks(count_batches<SimdDouble>(matrix.scenario_count),
                              1 + work / kWorkPerChunk);
  context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
    Index w = chunks.begin(chunk) * kLanes;
    const Index end = std::min(chunks.end(chunk) * kLanes, matrix.scenario_count);
    if (update == ProductUpdate::kAssign)
      std::fill(product + w * matrix.row_count, product + end * matrix.row_count, 0.0);
    if (use_compensation) {
      for (; w < end; ++w) multiply_compensated(matrix, x, w, sign, product);
      return;
    }
    if (use_simd && w + kLanes <= end) {
      const Index batched_end = end - (end - w) % kLanes;
      multiply_batches(matrix, x, w, batched_end, sign, product);
      w = batched_end;
    }
    for (; w + kInterleavedScenarioCount <= end; w += kInterleavedScenarioCount)
      multiply_interleaved<kInterleavedScenarioCount>(matrix, x, w, sign, product);
    for (; w < end; ++w) multiply_interleaved<1>(matrix, x, w, sign, product);
  });
}

bool is_symmetric(const ScenarioMatrixView& matrix, double tolerance) {
  const Index *rows = matrix.rows, *cols = matrix.cols;
  const Index entry_count = matrix.entry_count();
  // In a symmetric pattern, the entries of column j occur in the same order as those of row j.
  std::vector<Index> next_in_row(matrix.row_count, entry_count), transpose_indices(entry_count);
  for (Index k = entry_count - 1; k >= 0; --k) next_in_row[rows[k]] = k;
  for (Index k = 0; k < entry_count; ++k) {
    const Index other = transpose_indices[k] = next_in_row[cols[k]]++;
    if (other >= entry_count || rows[other] != cols[k] || cols[other] != rows[k]) return false;
  }
  bool are_values_equal = true;
  for (Index w = 0; are_values_equal && w < matrix.scenario_count; ++w) {
    const double* values = matrix.values.row(w);
    for (Index k = 0; k < entry_count; ++k)
      are_values_equal &=
          std::abs(values[k] - values[transpose_indices[k]]) <= tolerance * std::abs(values[k]);
  }
  return are_values_equal;
}

}  // namespace bvi
