#include "ipm/block_group_state.hpp"

#include <bit>
#include <utility>

#include "linalg/batched/symmetry.hpp"

namespace bvi {
namespace {

using V = SimdDouble;

// Factors are expensive to recompute if their flop count per stored entry exceeds these values. A
// symmetric factorization stores half as many entries.
constexpr double kExpensiveLdlFlopsPerEntry = 8;
constexpr double kExpensiveLuFlopsPerEntry = 4;
// The memory that the stored factors of one group may take.
constexpr double kMaxExpensiveFactorBytes = 2e9;
constexpr double kMaxCheapFactorBytes = 4e8;

// A pass checks for an interrupt after about this many matrix entries of successive batches.
constexpr Index kEntriesPerInterruptCheck = 2000;

// A chunk processes at least about this many SIMD values, which amortizes its scheduling.
constexpr Index kMinChunkWork = 4000;
// It also processes this many values for each Schur complement entry that it adds to the reduction.
constexpr Index kMinWorkPerSchurEntry = 4;
// This limits the cost of the serial reduction over the chunks.
constexpr Index kMaxChunkCount = 64;
// The number of variables that one task copies to or from the problem's arrays.
constexpr Index kVariablesPerCopyChunk = 50000;

}  // namespace

bool should_store_factors(const BlockPattern& pattern, bool is_symmetric, Index block_count) {
  const double entry_count = static_cast<double>(get_factor_storage_size(pattern, is_symmetric));
  const bool is_expensive =
      pattern.factor_flops >
      (is_symmetric ? kExpensiveLdlFlopsPerEntry : kExpensiveLuFlopsPerEntry) * entry_count;
  const double max_bytes = is_expensive ? kMaxExpensiveFactorBytes : kMaxCheapFactorBytes;
  return block_count <= kLaneCount<V> ||
         sizeof(double) * entry_count * static_cast<double>(block_count) < max_bytes;
}

BlockGroupState::BlockGroupState(const BlockGroup& block_group, Index scenario_size,
                                 BlockPattern& pattern, const std::vector<double>& scale,
                                 double objective_scale, ParallelContext& context)
    : group(block_group),
      barrier_data(build_barrier_data(group.lower, group.upper, group.block_count,
                                      group.is_indicator, pattern.inverse_permutation, scale.data(),
                                      objective_scale)),
      pattern_(pattern),
      context_(context),
      scenario_size_(scenario_size),
      batch_count_(count_batches<V>(group.block_count)),
      interrupt_check_period_(1 + kEntriesPerInterruptCheck / (1 + std::ssize(group.entries.rows))),
      weights_(group.weights) {
  barrier_data.is_dual.resize(group.is_dual.size());
  for (std::size_t k = 0; k < group.is_dual.size(); ++k)
    barrier_data.is_dual[pattern.inverse_permutation[k]] = group.is_dual[k];
  weights_.resize(batch_count_ * kLaneCount<V>, 0.0);
  lower_.assign(group.lower, group.block_count, pattern.inverse_permutation, context);
  upper_.assign(group.upper, group.block_count, pattern.inverse_permutation, context);
  for (AlignedBuffer<V>& array : arrays_) array.reserve(batch_count_ * pattern.block_size);
  bound_duals_.reserve(batch_count_ * barrier_data.bound_count());
  bound_dual_steps_.reserve(batch_count_ * barrier_data.bound_count());
  batch_caches_.resize(batch_count_);
  workspaces_.resize(context.thread_count());
}

void BlockGroupState::load_matrix_values() {
  values_.assign(group.values, group.block_count, {}, context_);
  update_row_signs(group.entries,
                   values_.compare_pairs(pattern_.transpose_pairs, batch_count_, context_),
                   pattern_);
  stores_factors_ = should_store_factors(pattern_, is_symmetric(), group.block_count);
  factor_storage_size_ = get_factor_storage_size(pattern_, is_symmetric());
  if (stores_factors_) factors_.reserve(batch_count_ * factor_storage_size_);
  invalidate_active_set_factors();

  std::vector<char> is_in_block_matrix(values_.size(), 0);
  for (const SignedRows::Term term : pattern_.K.terms) is_in_block_matrix[term.value_index] = 1;
  const auto& varying_indices = values_.varying_indices();
  varying_border_indices_.clear();
  for (int k = 0; k < std::ssize(varying_indices); ++k)
    if (!is_in_block_matrix[varying_indices[k]]) varying_border_indices_.push_back(k);
  is_block_matrix_shared_ = varying_border_indices_.size() == varying_indices.size();
}

void BlockGroupState::load_coefficients(bool are_values_unchanged, ElementGroup& private_elements,
                                        ElementGroup& shared_element) {
  if (!are_values_unchanged) load_matrix_values();
  offsets_.assign(group.offsets, group.block_count, pattern_.inverse_permutation, context_);
  for (auto& workspace : workspaces_)
    if (workspace) load_shared_data(*workspace);

  const Index shared_count = pattern_.link_count - group.private_link_count;
  private_schur_complements_.reserve(batch_count_ * triangle_count() * pattern_.link_count *
                                     group.private_link_count);
  shared_schur_complement_.resize(triangle_count() * shared_count * shared_count);
  const double* link_signs =
      is_symmetric() ? pattern_.row_signs.data() + pattern_.block_size : nullptr;
  private_elements.values = reinterpret_cast<const double*>(private_schur_complements_.data());
  private_elements.row_signs = link_signs;
  shared_element.values = shared_schur_complement_.data();
  shared_element.row_signs = link_signs ? link_signs + group.private_link_count : nullptr;
}

void BlockGroupState::invalidate_active_set_factors() {
  for (BatchCache<V>& cache : batch_caches_) cache.has_active_set_factors = false;
}

Index BlockGroupState::count_pivoted_lanes() const {
  Index count = 0;
  for (const auto& workspace : workspaces_)
    if (workspace) count += workspace->system.pivoted_lane_count;
  return count;
}

Index BlockGroupState::begin_pass(const PassOptions& options) {
  const Index work = batch_count_ * (values_.size() + factor_storage_size_);
  const Index schur_entry_count =
      options.kind == PassOptions::kFormSchur ? std::ssize(shared_schur_complement_) : 0;
  const std::uint64_t max_chunk_count =
      std::min({1 + work / kMinChunkWork,
                2 + work / (kMinWorkPerSchurEntry * schur_entry_count + 1), kMaxChunkCount});
  // A power of two divides evenly among the most common thread counts.
  chunks_ = ChunkPartition(batch_count_, static_cast<Index>(std::bit_floor(max_chunk_count)));
  chunk_results_.resize(chunks_.chunk_count);
  private_link_sums_.reserve(batch_count_ * options.link_vector_count * group.private_link_count);
  return chunks_.chunk_count;
}

// Loads the coefficients and settings that are the same for every batch.
void BlockGroupState::load_shared_data(BatchWorkspace<V>& batch) const {
  values_.broadcast_shared(batch.system.values);
  offsets_.broadcast_shared(batch.offsets);
  batch.temporary_factors.resize(stores_factors_ ? 0 : factor_storage_size_);
  batch.stores_factors = stores_factors_;
  batch.system.is_symmetric = is_symmetric();
  batch.system.shared_values = is_block_matrix_shared_ ? values_.shared_values() : nullptr;
}

// Returns the thread's workspace, with its sums set to zero and the shared links loaded.
BatchWorkspace<V>& BlockGroupState::begin_chunk(const PassOptions& options, Index chunk,
                                                int thread_index) {
  auto& workspace = workspaces_[thread_index];
  if (!workspace) {
    workspace = std::make_unique<BatchWorkspace<V>>(pattern_, barrier_data, context_);
    lower_.broadcast_shared(workspace->barrier.lower);
    upper_.broadcast_shared(workspace->barrier.upper);
    load_shared_data(*workspace);
  }
  BatchWorkspace<V>& batch = *workspace;
  const Index link_count = pattern_.link_count;
  batch.link_sums.assign(options.link_vector_count * link_count, V{});
  if (options.kind == PassOptions::kFormSchur)
    batch.schur_complement.assign(link_count * link_count, V{});
  for (int k = group.private_link_count; k < link_count; ++k) {
    const int link = group.shared_links[k - group.private_link_count];
    if (options.y) batch.y[k] = broadcast<V>(options.y[link]);
    if (options.dy) batch.dy[k] = broadcast<V>(options.dy[link]);
  }
  chunk_results_[chunk].reduction.sums.assign(options.sum_count, 0.0);
  chunk_results_[chunk].reduction.maxima.assign(options.max_count, 0.0);
  return batch;
}

void BlockGroupState::load_batch(BatchWorkspace<V>& batch, const PassOptions& options,
                                 Array current_point, Index batch_index) {
  batch.batch_index = batch_index;
  batch.cache = &batch_caches_[batch_index];
  batch.cache->has_active_set_factors &= stores_factors_;
  if (options.kind == PassOptions::kReuseFactors && batch.has_reliable_factors()) {
    values_.load_batch_subset(batch_index, varying_border_indices_, batch.system.values);
  } else {
    values_.load_batch(batch_index, batch.system.values);
    offsets_.load_batch(batch_index, batch.offsets);
  }
  lower_.load_batch(batch_index, batch.barrier.lower);
  upper_.load_batch(batch_index, batch.barrier.upper);
  batch.weight = load_lanes<V>(weights_.data() + batch_index * kLaneCount<V>);
  V lane_mask{};
  for (int lane = 0; lane < kLaneCount<V>; ++lane)
    set_lane(lane_mask, lane, batch_index * kLaneCount<V> + lane < group.block_count);
  batch.lane_mask = lane_mask;

  const int private_count = group.private_link_count;
  const auto gather_private_links = [&](const double* source, std::vector<V>& target) {
    if (!source) return;
    for (int k = 0; k < private_count; ++k) {
      V values{};
      for (int lane = 0; lane < kLaneCount<V>; ++lane) {
        const int link =
            group.private_links[get_block_index(batch_index, lane) * private_count + k];
        set_lane(values, lane, link < 0 ? 0.0 : source[link]);
      }
      target[k] = values;
    }
  };
  gather_private_links(options.y, batch.y);
  gather_private_links(options.dy, batch.dy);

  const Index variable_offset = batch_index * pattern_.block_size;
  const Index bound_offset = batch_index * barrier_data.bound_count();
  batch.barrier.u = arrays_[current_point].data() + variable_offset;
  batch.alternate_u = arrays_[get_other_point(current_point)].data() + variable_offset;
  batch.du = arrays_[kDirection].data() + variable_offset;
  batch.stored_f = arrays_[kOperatorValue].data() + variable_offset;
  batch.barrier.bound_dual = bound_duals_.data() + bound_offset;
  batch.bound_dual_step = bound_dual_steps_.data() + bound_offset;
  batch.factors = stores_factors_ ? factors_.data() + batch_index * factor_storage_size_
                                  : batch.temporary_factors.data();
}

// Moves the sums on the private links from the workspace to the storage of the batch. The sums on
// the shared links keep accumulating until the end of the chunk.
void BlockGroupState::store_private_rows(BatchWorkspace<V>& batch, const PassOptions& options) {
  const Index n = pattern_.link_count, private_count = group.private_link_count;
  V* sums =
      private_link_sums_.data() + batch.batch_index * options.link_vector_count * private_count;
  for (int v = 0; v < options.link_vector_count; ++v)
    for (Index k = 0; k < private_count; ++k)
      *sums++ = std::exchange(batch.link_sums[v * n + k], V{});
  if (options.kind != PassOptions::kFormSchur) return;

  V* element =
      private_schur_complements_.data() + batch.batch_index * triangle_count() * n * private_count;
  for (Index j = 0; j < private_count; ++j)
    for (Index i = j; i < n; ++i) {
      element[i + j * n] = std::exchange(batch.schur_complement[i + j * n], V{});
      if (!is_symmetric())
        element[i + (private_count + j) * n] =
            std::exchange(batch.schur_complement[j + i * n], V{});
    }
}

// Adds up the lanes of the sums on the shared links.
void BlockGroupState::end_chunk(BatchWorkspace<V>& batch, const PassOptions& options,
                                ChunkResult& result) const {
  const Index n = pattern_.link_count, private_count = group.private_link_count;
  const Index shared_count = n - private_count;
  result.reduction.link_vectors.resize(options.link_vector_count);
  for (int v = 0; v < options.link_vector_count; ++v) {
    std::vector<double>& sums = result.reduction.link_vectors[v];
    sums.resize(shared_count);
    for (Index k = 0; k < shared_count; ++k)
      sums[k] = horizontal_sum(batch.link_sums[v * n + private_count + k]);
  }
  if (options.kind != PassOptions::kFormSchur) return;

  result.schur_complement.resize(shared_schur_complement_.size());
  const V* shared_part = batch.schur_complement.data() + private_count * (n + 1);
  for (Index j = 0; j < shared_count; ++j)
    for (Index i = j; i < shared_count; ++i) {
      result.schur_complement[i + j * shared_count] = horizontal_sum(shared_part[i + j * n]);
      if (!is_symmetric())
        result.schur_complement[i + (shared_count + j) * shared_count] =
            horizontal_sum(shared_part[j + i * n]);
    }
}

void BlockGroupState::reduce_chunks(const PassOptions& options, ReductionResult& result) {
  const bool forms_schur = options.kind == PassOptions::kFormSchur;
  if (forms_schur) std::ranges::fill(shared_schur_complement_, 0.0);
  for (const auto& [reduction, schur_complement] : chunk_results_) {
    for (int k = 0; k < options.sum_count; ++k) result.sums[k] += reduction.sums[k];
    for (int k = 0; k < options.max_count; ++k) result.update_max(k, reduction.maxima[k]);
    for (int v = 0; v < options.link_vector_count; ++v)
      for (std::size_t k = 0; k < group.shared_links.size(); ++k)
        result.link_vectors[v][group.shared_links[k]] += reduction.link_vectors[v][k];
    if (!forms_schur) continue;
    for (std::size_t k = 0; k < shared_schur_complement_.size(); ++k)
      shared_schur_complement_[k] += schur_complement[k];
  }

  const int private_count = group.private_link_count;
  if (private_count == 0) return;
  const double* private_sums = reinterpret_cast<const double*>(private_link_sums_.data());
  for (int v = 0; v < options.link_vector_count; ++v)
    for (Index block = 0; block < group.block_count; ++block) {
      const Index batch_index = block / kLaneCount<V>, lane = block % kLaneCount<V>;
      const double* block_sums =
          private_sums +
          (batch_index * options.link_vector_count + v) * private_count * kLaneCount<V> + lane;
      for (int k = 0; k < private_count; ++k)
        if (const int link = group.private_links[block * private_count + k]; link >= 0)
          result.link_vectors[v][link] += block_sums[k * kLaneCount<V>];
    }
}

// Calls visit(entry of `array`, its index in the problem's u) for every lane. The lanes run in
// reverse, so that the last block is visited after the padding lanes that repeat it.
template <class Visitor>
void BlockGroupState::for_each_variable(Array array, Visitor visit) const {
  const Index n = pattern_.block_size;
  const ChunkPartition chunks(batch_count_, 1 + group.block_count * n / kVariablesPerCopyChunk);
  // This loop is short, and is needed to retrieve the point after an interrupt.
  context_.parallel_for_uninterruptible(chunks.chunk_count, [&](Index chunk, int) {
    for (Index index = chunks.begin(chunk), end = chunks.end(chunk); index < end; ++index)
      for (int lane = kLaneCount<V> - 1; lane >= 0; --lane) {
        double* entries = reinterpret_cast<double*>(arrays_[array].data() + index * n) + lane;
        const Index block = get_block_index(index, lane);
        const Index scenario_offset = block / group.blocks_per_scenario * scenario_size_;
        const int* vertices = group.vertices.data() + block % group.blocks_per_scenario * n;
        for (Index k = 0; k < n; ++k)
          visit(entries[pattern_.inverse_permutation[k] * kLaneCount<V>],
                scenario_offset + vertices[k]);
      }
  });
}

void BlockGroupState::gather_array(Array array, const double* u) {
  for_each_variable(array, [u](double& entry, Index i) { entry = u[i]; });
}

void BlockGroupState::scatter_array(Array array, double* u) const {
  for_each_variable(array, [u](const double& entry, Index i) { u[i] = entry; });
}

void BlockGroupState::reduce_scenario_steps(double* steps) const {
  for (Index block = 0; block < group.block_count; ++block) {
    const V batch_steps = batch_caches_[block / kLaneCount<V>].max_step.minimum();
    double& step = steps[block / group.blocks_per_scenario];
    step = std::min(step, get_lane(batch_steps, static_cast<int>(block % kLaneCount<V>)));
  }
}

void BlockGroupState::set_scenario_steps(const double* steps) {
  for (Index index = 0; index < batch_count_; ++index)
    for (int lane = 0; lane < kLaneCount<V>; ++lane) {
      const double step = steps[get_block_index(index, lane) / group.blocks_per_scenario];
      set_lane(batch_caches_[index].max_step.primal, lane, step);
      set_lane(batch_caches_[index].max_step.dual, lane, step);
    }
}

}  // namespace bvi
