#include "box_qp/box_qp_solver.hpp"

#include "box_qp/active_set_method.hpp"
#include "box_qp/barrier_method.hpp"
#include "box_qp/dense_system.hpp"
#include "box_qp/sparse_system.hpp"

namespace bvi {
namespace {

// Active-set steps may make no progress this many times in a row, and still converge. While the
// predicted active set is still changing, they get only one.
constexpr int kMaxStallCount = 3;
// Even at a condition number of 1e13, the interior-point method needs less than half of this.
constexpr int kMaxBarrierStepCount = 100;
// The prediction for a degenerate problem may never settle, so it is also tried whenever the
// barrier parameter has fallen by this factor.
constexpr double kPredictionBarrierRatio = 1e-6;

// From this size on, a dense block is faster on its own than in a SIMD lane.
constexpr Index kMinDenseSize = 32;
// Larger factors are not stored between solves.
constexpr Index kMaxStoredFactorBytes = Index{1} << 29;
// A task has about this many factor entries, which amortizes its dispatch.
constexpr Index kFactorEntriesPerChunk = 4000;

// One thread's workspace.
template <class System>
struct BatchSolver {
  using V = typename System::V;
  using Mask = typename ActiveSetMethod<System>::Mask;

  BatchSolver(const typename System::Structure& structure, int mu_count, double tolerance,
              ParallelContext& context)
      : batch(structure, mu_count, context),
        active_set(batch, structure.max_row_length, tolerance),
        barrier(batch) {}

  // Solves from the batch's point, and leaves a feasible point there.
  void solve() {
    batch.iteration_count = 0;
    batch.restore_feasibility();
    active_set.start();
    if (!active_set.run_steps(kMaxStallCount)) follow_central_path();
    batch.restore_feasibility();
  }

  void follow_central_path() {
    barrier.start(active_set.max_variable());
    V tried_parameter = barrier.barrier_parameter();
    auto is_new_prediction = active_set.pending_lanes();
    for (int k = 0; k < kMaxBarrierStepCount; ++k) {
      const auto has_changed = barrier.take_step() > 0;
      const auto is_overdue =
          !(barrier.barrier_parameter() > kPredictionBarrierRatio * tried_parameter);
      const auto is_pending = active_set.pending_lanes();
      is_new_prediction = is_new_prediction || has_changed;
      if (is_any_lane<V>(is_pending && has_changed && !is_overdue) ||
          !is_any_lane<V>(is_pending && (is_new_prediction || is_overdue)))
        continue;
      const int max_stall_count =
          is_any_lane<V>(is_pending && is_new_prediction && !is_overdue) ? 1 : kMaxStallCount;
      is_new_prediction = Mask{};
      tried_parameter = barrier.barrier_parameter();
      active_set.restart_at(barrier.point(), barrier.sides());
      if (active_set.run_steps(max_stall_count)) return;
    }
    active_set.restart_at(barrier.point(), barrier.sides());
  }

  void record_outcome(double tolerance) {
    V residual{};
    for (int i = 0; i < batch.size; ++i) {
      const V u = batch.u[i];
      const V entry = simd_clamp<V>(batch.f[i], u - batch.upper[i], u - batch.lower[i]);
      residual = simd_max(abs_nan_to_inf(entry), residual);
    }
    const bool has_failed = is_any_lane<V>((active_set.pending_lanes() && residual > tolerance) ||
                                           active_set.find_lanes_on_ray());
    info.residual = std::max(info.residual, horizontal_max(residual));
    info.is_solved = info.is_solved && !has_failed;
    info.iteration_count = std::max(info.iteration_count, batch.iteration_count);
  }

  QpBatch<System> batch;
  ActiveSetMethod<System> active_set;
  BarrierMethod<System> barrier;
  BoxQpInfo info;
};

template <class System>
class BatchedBoxQpSolver final : public BoxQpSolver {
 public:
  using V = typename System::V;

  BatchedBoxQpSolver(const BoxQpProblem& problem, ParallelContext& context)
      : structure_(problem, context),
        mu_indices_(structure_.indices.begin(),
                    structure_.indices.begin() + problem.P.column_count),
        lower_(problem.lower),
        upper_(problem.upper),
        block_count_(problem.block_count),
        batch_count_(count_batches<V>(block_count_)),
        storage_stride_(
            std::max<Index>(std::ssize(structure_.indices) + structure_.get_factor_size(), 1)),
        stores_factors_(batch_count_ * storage_stride_ * Index{sizeof(V)} <=
                        kMaxStoredFactorBytes) {
    if (!stores_factors_) return;
    storage_.reserve(batch_count_ * storage_stride_);
    for (Index index = 0; index < batch_count_; ++index) clear_storage(index);
  }

  BoxQpInfo solve(TableSegment linear, TableSegment start, double tolerance, double* mu,
                  ParallelContext& context) override {
    if (!stores_factors_) storage_.reserve(context.thread_count() * storage_stride_);
    std::vector<std::unique_ptr<BatchSolver<System>>> solvers(context.thread_count());
    const ChunkPartition chunks(batch_count_,
                                1 + batch_count_ * storage_stride_ / kFactorEntriesPerChunk);
    context.parallel_for(chunks.chunk_count, [&](Index chunk, int thread_index) {
      auto& solver = solvers[thread_index];
      if (!solver)
        solver = std::make_unique<BatchSolver<System>>(structure_, std::ssize(mu_indices_),
                                                       tolerance, context);
      QpBatch<System>& batch = solver->batch;
      for (Index index = chunks.begin(chunk); index < chunks.end(chunk); ++index) {
        if (!stores_factors_) clear_storage(thread_index);
        batch.load_matrices(index, get_storage(stores_factors_ ? index : thread_index));
        read_rows(linear, index, batch.linear);
        read_rows(lower_, index, batch.lower);
        read_rows(upper_, index, batch.upper);
        read_rows(start, index, batch.u);
        solver->solve();
        solver->record_outcome(tolerance);
        write_batch_rows(batch.u.data(), index, block_count_, mu_indices_, mu);
      }
    });
    BoxQpInfo total;
    for (const auto& solver : solvers) {
      if (!solver) continue;
      total.residual = std::max(total.residual, solver->info.residual);
      total.is_solved = total.is_solved && solver->info.is_solved;
      total.iteration_count = std::max(total.iteration_count, solver->info.iteration_count);
      total.factorization_count += solver->batch.factorization_count;
    }
    return total;
  }

 private:
  V* get_storage(Index index) const { return storage_.data() + index * storage_stride_; }
  void clear_storage(Index index) { *get_storage(index) = broadcast<V>(kNan); }

  void read_rows(TableSegment table, Index batch_index, std::vector<V>& out) const {
    read_batch_rows(table.data, batch_index, table.is_shared ? 1 : block_count_, mu_indices_,
                    out.data());
  }

  typename System::Structure structure_;
  std::vector<int> mu_indices_;
  TableSegment lower_, upper_;
  Index block_count_, batch_count_, storage_stride_;
  bool stores_factors_;
  // The storage of QpBatch for each batch if `stores_factors_`, and otherwise for each thread.
  AlignedBuffer<V> storage_;
};

}  // namespace

std::unique_ptr<BoxQpSolver> create_box_qp_solver(const BoxQpProblem& problem,
                                                  ParallelContext& context) {
  const Index size = problem.P.column_count;
  const bool is_dense = problem.R.column_count == 0 && std::ssize(problem.P.rows) == size * size;
  const bool use_simd = should_use_simd(problem.block_count);
  if (is_dense && (size >= kMinDenseSize || !use_simd))
    return std::make_unique<BatchedBoxQpSolver<DenseQpSystem>>(problem, context);
  if (use_simd)
    return std::make_unique<BatchedBoxQpSolver<SparseQpSystem<SimdDouble>>>(problem, context);
  return std::make_unique<BatchedBoxQpSolver<SparseQpSystem<double>>>(problem, context);
}

}  // namespace bvi
