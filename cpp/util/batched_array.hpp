// Per-scenario data in the layout of the SIMD kernels. A batch is a group of consecutive scenarios,
// one in each lane.
#pragma once

#include <atomic>
#include <numeric>
#include <utility>
#include <vector>

#include "parallel/parallel_for.hpp"
#include "util/aligned_buffer.hpp"
#include "util/scenario_table.hpp"

namespace bvi {

// Whether two values are equal, or opposite, in every scenario. Two zeros are both.
struct PairRelation {
  bool is_equal = true;
  bool is_opposite = true;
};

// An array of values for each scenario. A value that is the same in all scenarios is stored once.
// The values that vary are stored batch by batch, interleaved by lane.
template <class V>
class BatchedArray {
 public:
  // Copies `table`. Column k is stored at index permutation[k], or at index k if `permutation` is
  // shorter than that.
  void assign(const ScenarioTable& table, Index scenario_count, const std::vector<int>& permutation,
              ParallelContext& context) {
    std::vector<SourceColumn> sources;
    const std::vector<int> previous_varying_indices = std::exchange(varying_indices_, {});
    shared_values_.clear();
    for (const TableSegment& segment : table)
      shared_values_.resize(shared_values_.size() + segment.column_count);
    const bool has_same_segment_count = varying_masks_.size() == table.size();
    varying_masks_.resize(table.size());
    std::size_t column = 0;
    for (std::size_t s = 0; s < table.size(); ++s) {
      const TableSegment& segment = table[s];
      const bool is_unchanged = segment.is_unchanged && has_same_segment_count;
      if (!is_unchanged) varying_masks_[s] = find_varying_columns(segment, scenario_count);
      for (Index k = 0; k < segment.column_count; ++k, ++column) {
        const int target =
            column < permutation.size() ? permutation[column] : static_cast<int>(column);
        if (varying_masks_[s][k]) {
          sources.push_back(
              {segment.data + k, segment.column_count, std::ssize(varying_indices_), is_unchanged});
          varying_indices_.push_back(target);
        } else if (scenario_count > 0) {
          shared_values_[target] = segment.data[k];
        }
      }
    }
    // If the storage layout is the same as before, the unchanged columns need no new copy.
    if (varying_indices_ == previous_varying_indices)
      std::erase_if(sources, [](const SourceColumn& source) { return source.is_unchanged; });
    interleave_columns(sources, scenario_count, context);
  }

  // The number of values in one scenario.
  Index size() const { return std::ssize(shared_values_); }

  // All size() values of a scenario, with zeros at varying_indices().
  const double* shared_values() const { return shared_values_.data(); }
  const std::vector<int>& varying_indices() const { return varying_indices_; }

  // Resizes `out` and writes the shared values, which load_batch() does not overwrite.
  void broadcast_shared(std::vector<V>& out) const {
    out.resize(shared_values_.size());
    for (std::size_t k = 0; k < shared_values_.size(); ++k)
      out[k] = broadcast<V>(shared_values_[k]);
  }

  // Writes the varying values of `batch` to `out`.
  void load_batch(Index batch, std::vector<V>& out) const {
    const V* source = varying_values_.data() + batch * std::ssize(varying_indices_);
    for (const int target : varying_indices_) out[target] = *source++;
  }

  // Writes the varying values of `batch` that `subset` selects. It indexes varying_indices().
  void load_batch_subset(Index batch, const std::vector<int>& subset, std::vector<V>& out) const {
    const V* source = varying_values_.data() + batch * std::ssize(varying_indices_);
    for (const int k : subset) out[varying_indices_[k]] = source[k];
  }

  // Returns the relation, up to round-off, between the two values that each of `pairs` indexes.
  // Returns an empty vector if some pair is neither equal nor opposite in all scenarios.
  std::vector<PairRelation> compare_pairs(const std::vector<std::pair<int, int>>& pairs,
                                          Index batch_count, ParallelContext& context) const {
    std::atomic<bool> are_all_related{true};
    const Index distinct_batch_count = pairs.empty()              ? 0
                                       : varying_indices_.empty() ? 1
                                                                  : batch_count;
    const ChunkPartition chunks(distinct_batch_count,
                                1 + distinct_batch_count * size() / kComparisonsPerChunk);
    std::vector<PairRelation> relations(pairs.size());
    std::vector<std::vector<PairRelation>> chunk_relations(chunks.chunk_count, relations);
    context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
      // The largest amounts by which |a - b| and |a + b| exceed the tolerance.
      std::vector<V> values, difference_excess(pairs.size()), sum_excess(pairs.size());
      broadcast_shared(values);
      for (Index batch = chunks.begin(chunk); are_all_related && batch < chunks.end(chunk);
           ++batch) {
        load_batch(batch, values);
        V violation{};
        for (std::size_t k = 0; k < pairs.size(); ++k) {
          const V a = values[pairs[k].first], b = values[pairs[k].second];
          const V tolerance = kPairRoundoffTolerance * simd_abs(a);
          difference_excess[k] =
              simd_max(abs_nan_to_inf<V>(a - b) - tolerance, difference_excess[k]);
          sum_excess[k] = simd_max(abs_nan_to_inf<V>(a + b) - tolerance, sum_excess[k]);
          violation = simd_max(simd_min(difference_excess[k], sum_excess[k]), violation);
        }
        if (horizontal_max(violation) > 0) are_all_related = false;
      }
      for (std::size_t k = 0; k < pairs.size(); ++k)
        chunk_relations[chunk][k] = {.is_equal = !(horizontal_max(difference_excess[k]) > 0),
                                     .is_opposite = !(horizontal_max(sum_excess[k]) > 0)};
    });
    for (const std::vector<PairRelation>& partial_relations : chunk_relations)
      for (std::size_t k = 0; k < pairs.size(); ++k) {
        relations[k].is_equal &= partial_relations[k].is_equal;
        relations[k].is_opposite &= partial_relations[k].is_opposite;
        if (!relations[k].is_equal && !relations[k].is_opposite) are_all_related = false;
      }
    if (!are_all_related) relations.clear();
    return relations;
  }

 private:
  // The relative difference up to which compare_pairs() treats two magnitudes as the same.
  static constexpr double kPairRoundoffTolerance = 1e-14;
  // The vectors that one task of compare_pairs() reads, enough to amortize its dispatch.
  static constexpr Index kComparisonsPerChunk = 50'000;
  // The values that one task of interleave_columns() copies, enough to amortize its dispatch.
  static constexpr Index kCopiesPerChunk = 20'000;

  // A varying column of a table, and its index in `varying_indices_`.
  struct SourceColumn {
    const double* data;
    Index stride;
    Index storage_index;
    bool is_unchanged;
  };

  // Returns a mask of the columns of `segment` that differ between scenarios.
  static std::vector<char> find_varying_columns(const TableSegment& segment, Index scenario_count) {
    std::vector<char> is_varying(segment.column_count, 0);
    if (segment.is_shared) return is_varying;
    std::vector<Index> constant_columns(segment.column_count);
    std::iota(constant_columns.begin(), constant_columns.end(), Index{0});
    for (Index scenario = 1; scenario < scenario_count && !constant_columns.empty(); ++scenario) {
      const double* row = segment.row(scenario);
      std::size_t constant_count = 0;
      for (const Index k : constant_columns) {
        if (row[k] == segment.data[k]) {
          constant_columns[constant_count++] = k;
        } else {
          is_varying[k] = 1;
        }
      }
      constant_columns.resize(constant_count);
    }
    return is_varying;
  }

  // Copies `sources` into `varying_values_`. The padding lanes of the last batch repeat the last
  // scenario, so that they always contain valid data.
  void interleave_columns(const std::vector<SourceColumn>& sources, Index scenario_count,
                          ParallelContext& context) {
    if (sources.empty()) return;
    const Index varying_count = std::ssize(varying_indices_);
    const ChunkPartition chunks(count_batches<V>(scenario_count),
                                1 + scenario_count * std::ssize(sources) / kCopiesPerChunk);
    varying_values_.reserve(chunks.item_count * varying_count);
    context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
      for (Index batch = chunks.begin(chunk); batch < chunks.end(chunk); ++batch) {
        V* out = varying_values_.data() + batch * varying_count;
        for (const SourceColumn& source : sources) {
          V vector{};
          for (int lane = 0; lane < kLaneCount<V>; ++lane) {
            const Index scenario = std::min(batch * kLaneCount<V> + lane, scenario_count - 1);
            set_lane(vector, lane, source.data[scenario * source.stride]);
          }
          out[source.storage_index] = vector;
        }
      }
    });
  }

  std::vector<double> shared_values_;
  std::vector<int> varying_indices_;
  std::vector<std::vector<char>> varying_masks_;  // One mask of columns for each segment.
  AlignedBuffer<V> varying_values_;
};

// Copies one batch to its rows of `out`, a row-major (scenario_count, permutation.size()) array.
// Column k receives batch_values[permutation[k]].
template <class V>
void write_batch_rows(const V* batch_values, Index batch, Index scenario_count,
                      const std::vector<int>& permutation, double* out) {
  const Index column_count = std::ssize(permutation);
  for (int lane = 0; lane < kLaneCount<V> && batch * kLaneCount<V> + lane < scenario_count;
       ++lane) {
    double* row = out + (batch * kLaneCount<V> + lane) * column_count;
    for (Index k = 0; k < column_count; ++k) row[k] = get_lane(batch_values[permutation[k]], lane);
  }
}

// The inverse of write_batch_rows(). Padding lanes repeat the last scenario.
template <class V>
void read_batch_rows(const double* source, Index batch, Index scenario_count,
                     const std::vector<int>& permutation, V* batch_values) {
  const Index column_count = std::ssize(permutation);
  for (int lane = 0; lane < kLaneCount<V>; ++lane) {
    const double* row =
        source + std::min(batch * kLaneCount<V> + lane, scenario_count - 1) * column_count;
    for (Index k = 0; k < column_count; ++k) set_lane(batch_values[permutation[k]], lane, row[k]);
  }
}

}  // namespace bvi
