// Stores the data and iterates of one block group in SIMD batches, and runs the group's part of a
// pass. A pass applies one function to every batch, and reduces the results in a fixed order.
#pragma once

#include <memory>
#include <vector>

#include "ipm/batch_workspace.hpp"
#include "structure/layout.hpp"
#include "util/batched_array.hpp"

namespace bvi {

// What a pass reads of the linking variables, and what it reduces.
struct PassOptions {
  enum Kind {
    kDefault,
    kFormSchur,  // It also forms the blocks' Schur complements.
    // It follows an evaluation at the same point, so it loads K only for the batches that lack
    // reliable factors.
    kReuseFactors,
  };

  int sum_count = 0;
  int max_count = 0;
  int link_vector_count = 0;
  const double* y = nullptr;   // If not null, it is copied to `BatchWorkspace::y`.
  const double* dy = nullptr;  // If not null, it is copied to `BatchWorkspace::dy`.
  Kind kind = kDefault;
};

// The sums, maxima and link vectors that a pass reduces over the batches.
struct ReductionResult {
  std::vector<double> sums, maxima;
  std::vector<std::vector<double>> link_vectors;

  void update_max(int index, double value) { maxima[index] = std::max(maxima[index], value); }
};

// Returns true if the factors of all blocks should be stored between passes. Loading factors is
// faster than recomputing them, but they take more memory than all other data.
bool should_store_factors(const BlockPattern& pattern, bool is_symmetric, Index block_count);

class BlockGroupState {
 public:
  using V = SimdDouble;

  // The arrays that have one entry for each variable. Two of them store u, so that the best iterate
  // can be preserved without a copy.
  enum Array { kFirstPoint, kSecondPoint, kDirection, kOperatorValue, kArrayCount };

  static Array get_other_point(Array point) {
    return point == kFirstPoint ? kSecondPoint : kFirstPoint;
  }

  // `block_group`, `pattern` and `context` must outlive this object.
  BlockGroupState(const BlockGroup& block_group, Index scenario_size, BlockPattern& pattern,
                  const std::vector<double>& scale, double objective_scale,
                  ParallelContext& context);

  const BlockGroup& group;
  BarrierData barrier_data;

  // Copies the group's current tables. Points `private_elements` to the blocks' Schur complements,
  // and `shared_element` to their sum on the shared links.
  void load_coefficients(bool are_values_unchanged, ElementGroup& private_elements,
                         ElementGroup& shared_element);
  void invalidate_active_set_factors();
  bool is_symmetric() const { return !pattern_.row_signs.empty(); }
  Index count_pivoted_lanes() const;

  // A pass calls begin_pass(), which returns a chunk count, then run_chunk() for each chunk on any
  // thread, and then reduce_chunks(), which adds to `result`.
  Index begin_pass(const PassOptions& options);
  void reduce_chunks(const PassOptions& options, ReductionResult& result);

  // Calls process_batch(workspace, result) for each batch of `chunk`, with u in `current_point`.
  template <class Function>
  void run_chunk(const PassOptions& options, Array current_point, Index chunk, int thread_index,
                 Function process_batch) {
    BatchWorkspace<V>& batch = begin_chunk(options, chunk, thread_index);
    for (Index index = chunks_.begin(chunk), end = chunks_.end(chunk); index < end; ++index) {
      if (index % interrupt_check_period_ == 0) context_.check_interrupt();
      load_batch(batch, options, current_point, index);
      process_batch(batch, chunk_results_[chunk].reduction);
      if (group.private_link_count > 0) store_private_rows(batch, options);
    }
    end_chunk(batch, options, chunk_results_[chunk]);
  }

  // Copy `array` from, and to, the problem's row-major u.
  void gather_array(Array array, const double* u);
  void scatter_array(Array array, double* u) const;

  // Lowers each scenario's entry of `steps` to the shortest step limit of its blocks.
  void reduce_scenario_steps(double* steps) const;
  // Sets the step limit of each block to its scenario's entry of `steps`.
  void set_scenario_steps(const double* steps);

 private:
  // The result of one chunk. Its link vectors and Schur complement cover the shared links only.
  struct ChunkResult {
    ReductionResult reduction;
    std::vector<double> schur_complement;
  };

  void load_matrix_values();
  void load_shared_data(BatchWorkspace<V>& batch) const;
  BatchWorkspace<V>& begin_chunk(const PassOptions& options, Index chunk, int thread_index);
  void load_batch(BatchWorkspace<V>& batch, const PassOptions& options, Array current_point,
                  Index batch_index);
  void store_private_rows(BatchWorkspace<V>& batch, const PassOptions& options);
  void end_chunk(BatchWorkspace<V>& batch, const PassOptions& options, ChunkResult& result) const;
  template <class Visitor>
  void for_each_variable(Array array, Visitor visit) const;

  // Padding lanes repeat the last block.
  Index get_block_index(Index batch_index, int lane) const {
    return std::min(batch_index * kLaneCount<V> + lane, group.block_count - 1);
  }
  // A symmetric Schur complement stores its lower triangle only.
  Index triangle_count() const { return is_symmetric() ? 1 : 2; }

  BlockPattern& pattern_;
  ParallelContext& context_;
  Index scenario_size_;
  Index batch_count_;
  Index interrupt_check_period_;  // In batches.
  std::vector<double> weights_;
  bool stores_factors_ = false;
  bool is_block_matrix_shared_ = false;  // True if K is the same in every block.
  Index factor_storage_size_ = 0;        // For one batch.
  BatchedArray<V> values_, offsets_, lower_, upper_;
  AlignedBuffer<V> arrays_[kArrayCount], bound_duals_, bound_dual_steps_, factors_;
  // Each block's link vectors and Schur complement on its private links.
  AlignedBuffer<V> private_link_sums_, private_schur_complements_;
  std::vector<double> shared_schur_complement_;
  std::vector<int> varying_border_indices_;  // Among the varying values, those outside K.
  std::vector<BatchCache<V>> batch_caches_;
  std::vector<std::unique_ptr<BatchWorkspace<V>>> workspaces_;  // One for each thread.
  ChunkPartition chunks_;
  std::vector<ChunkResult> chunk_results_;
};

}  // namespace bvi
