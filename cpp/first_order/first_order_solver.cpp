#include "first_order/first_order_solver.hpp"

#include <utility>

#include "first_order/block_product.hpp"
#include "first_order/step_control.hpp"
#include "util/batched_array.hpp"

namespace bvi {
namespace {

using Vector = std::vector<double>;

// The estimated work of a batch is its matrix entries plus this much for each variable.
constexpr Index kWorkPerVariable = 4;
// A pass over a separable problem runs many iterations, so its work counts this many times.
constexpr Index kSeparableWorkFactor = 32;
// A chunk has at least about this much work, which amortizes its scheduling.
constexpr Index kMinChunkWork = 8000;
// This limits the cost of the serial reduction over the chunks.
constexpr Index kMaxChunkCount = 64;
// This many doubles separate the results of two chunks, so that they share no cache line.
constexpr Index kCacheLinePadding = 8;

// One thread's workspace for a batch of scenarios. It is a subproblem of step_control.hpp.
template <class V>
struct BatchSubproblem {
  const BlockProduct* product = nullptr;
  std::vector<V> values, offsets, lower, upper, scratch;
  FirstOrderIterate<V> iterate{};
  Index batch_index = 0;
  V weight{};

  template <class Function>
  void for_each_iterate(Function function) const {
    function(iterate);
  }

  // Evaluates K u + q, which omits the links and the nonlinear term.
  void evaluate_operator(IterateArray point) const {
    product->multiply(values.data(), iterate[point], offsets.data(), iterate.operator_value(point));
  }

  TrialDistances<V> compute_trial_distances() const { return iterate.compute_trial_distances(); }

  ProjectionResiduals<V> compute_residuals(IterateArray point) {
    return iterate.compute_residuals(point, scratch.data());
  }
};

// Stores the iterates in batches of type V. It is also the subproblem of step_control.hpp that
// represents the whole problem.
template <class V>
class BatchedFirstOrderSolver final : public FirstOrderSolver {
 public:
  BatchedFirstOrderSolver(const BlockArrowProblem& problem, const BlockPattern& pattern,
                          FirstOrderOptions options, const ProcessGroup& process_group,
                          ParallelContext& context)
      : problem_(problem),
        pattern_(pattern),
        product_(problem.entries),
        options_(std::move(options)),
        process_group_(process_group),
        context_(context),
        scenario_count_(problem.scenario_count),
        block_size_(pattern.block_size),
        link_count_(pattern.link_count),
        H_(problem.coefficients.H),
        g_(problem.coefficients.g),
        weights_(problem.weights),
        link_storage_(kIterateArrayCount * link_count_),
        link_scratch_(link_count_),
        workspaces_(context.thread_count()) {
    const Index batch_count = count_batches<V>(scenario_count_);
    values_.assign(problem.coefficients.values, scenario_count_, {}, context);
    offsets_.assign(problem.coefficients.offsets, scenario_count_, {}, context);
    lower_.assign(problem.lower, scenario_count_, {}, context);
    upper_.assign(problem.upper, scenario_count_, {}, context);
    const Index batch_work = (values_.size() + kWorkPerVariable * block_size_) *
                             (is_separable() ? kSeparableWorkFactor : 1);
    chunks_ = ChunkPartition(
        batch_count, std::min(kMaxChunkCount, 1 + batch_count * batch_work / kMinChunkWork));
    weights_.resize(batch_count * kLaneCount<V>, 0.0);
    block_storage_.reserve(batch_count * kIterateArrayCount * block_size_);
    batch_step_states_.resize(is_separable() ? batch_count : 0);
    for (const double entry : options_.metric) inverse_metric_.push_back(1 / entry);
    link_iterate_ = {.n = pattern.link_count,
                     .storage = link_storage_.data(),
                     .lower = problem.link_lower.data(),
                     .upper = problem.link_upper.data(),
                     .metric = options_.metric.data() + block_size_,
                     .inverse_metric = inverse_metric_.data() + block_size_,
                     .sets = &no_sets_};
  }

  const BlockArrowProblem& problem() const override { return problem_; }

  void start_at(const double* u, const double* y) override {
    run_pass({}, [&](BatchSubproblem<V>& batch, double*) {
      read_batch_rows(u, batch.batch_index, scenario_count_, pattern_.inverse_permutation,
                      batch.iterate[kPoint]);
    });
    std::copy_n(y, link_count_, link_iterate_[kPoint]);
    for_each_iterate([](const auto& iterate) { iterate.initialize_arrays(); });
    evaluate_operator(kPoint);
  }

  FirstOrderResult run_iterations(double tolerance, int max_iter) override {
    if (!is_separable())
      return run_projection_method(*this, step_state_, options_.use_extragradient, tolerance,
                                   max_iter, context_);
    enum { kResidual, kIterationCount, kMaxCount };
    const Vector maxima = run_pass(
        {.max_count = kMaxCount, .needs_coefficients = true},
        [&](BatchSubproblem<V>& batch, double* outputs) {
          const auto [residual, iteration_count] =
              run_projection_method(batch, batch_step_states_[batch.batch_index],
                                    options_.use_extragradient, tolerance, max_iter, context_);
          outputs[kResidual] = std::max(outputs[kResidual], residual);
          outputs[kIterationCount] = std::max<double>(outputs[kIterationCount], iteration_count);
        });
    return {maxima[kResidual], static_cast<int>(maxima[kIterationCount])};
  }

  void take_fixed_step() override {
    for_each_iterate([](const auto& iterate) {
      iterate.compute_trial_point(iterate.to_lanes(1.0), iterate.to_lanes(0.0),
                                  /*use_extragradient=*/true);
    });
    evaluate_operator(kTrialPoint);
    for_each_iterate([&](const auto& iterate) {
      iterate.accept_step(iterate.to_lanes(1.0), options_.use_extragradient);
    });
    if (options_.use_extragradient) evaluate_operator(kPoint);
  }

  void write_point(double* u, double* y) const override { write_array(kPoint, u, y); }

  template <class Function>
  void for_each_iterate(Function function) {
    function(link_iterate_);
    run_pass({}, [&](BatchSubproblem<V>& batch, double*) { function(batch.iterate); });
  }

  void evaluate_operator(IterateArray point) {
    const double* y = link_iterate_[point];
    const Index link_offset = scenario_count_ * block_size_;
    if (options_.nonlinear_term) {
      nonlinear_value_.resize(link_offset + link_count_);
      write_array(point, nonlinear_value_.data(), nonlinear_value_.data() + link_offset);
      options_.nonlinear_term(nonlinear_value_.data(), nonlinear_value_.data() + link_offset);
    }
    const Vector block_sums = run_pass(
        {.sum_count = link_count_, .needs_coefficients = true},
        [&](BatchSubproblem<V>& batch, double* sums) {
          const V *u = batch.iterate[point], *values = batch.values.data();
          V* f = batch.iterate.operator_value(point);
          batch.evaluate_operator(point);
          for (const int i : pattern_.linked_rows) f[i] = pattern_.E.dot(i, values, y, f[i]);
          for (int i = 0; i < link_count_; ++i) {
            const V link_part = pattern_.D.dot(i, values, y, batch.offsets[block_size_ + i]);
            sums[i] += horizontal_sum<V>(batch.weight * pattern_.C.dot(i, values, u, link_part));
          }
          if (!options_.nonlinear_term) return;
          read_batch_rows(nonlinear_value_.data(), batch.batch_index, scenario_count_,
                          pattern_.inverse_permutation, batch.scratch.data());
          for (int i = 0; i < block_size_; ++i) f[i] += batch.scratch[i];
        });
    double* f = link_iterate_.operator_value(point);
    for (Index i = 0; i < link_count_; ++i)
      f[i] =
          g_[i] + block_sums[i] + (options_.nonlinear_term ? nonlinear_value_[link_offset + i] : 0);
    const SparsePattern& link_pattern = problem_.link_pattern;
    for (std::size_t k = 0; k < H_.size(); ++k)
      f[link_pattern.rows[k]] += H_[k] * y[link_pattern.cols[k]];
  }

  TrialDistances<double> compute_trial_distances() {
    enum { kPointDistance, kValueDistance, kSumCount };
    const Vector totals =
        run_pass({.sum_count = kSumCount}, [](BatchSubproblem<V>& batch, double* sums) {
          const TrialDistances<V> distances = batch.compute_trial_distances();
          sums[kPointDistance] += horizontal_sum<V>(batch.weight * distances.point);
          sums[kValueDistance] += horizontal_sum<V>(batch.weight * distances.value);
        });
    const TrialDistances<double> link_distances = link_iterate_.compute_trial_distances();
    return {totals[kPointDistance] + link_distances.point,
            totals[kValueDistance] + link_distances.value};
  }

  ProjectionResiduals<double> compute_residuals(IterateArray point) {
    enum { kSquaredStep, kResidual };
    const Vector totals =
        run_pass({.sum_count = 1, .max_count = 1}, [&](BatchSubproblem<V>& batch, double* outputs) {
          const auto [squared_step, residual] = batch.compute_residuals(point);
          outputs[kSquaredStep] += horizontal_sum<V>(batch.weight * squared_step);
          outputs[kResidual] = std::max(outputs[kResidual], horizontal_max(residual));
        });
    const auto [squared_step, residual] =
        link_iterate_.compute_residuals(point, link_scratch_.data());
    return {totals[kSquaredStep] + squared_step, std::max(totals[kResidual], residual)};
  }

 private:
  // The outputs of a pass are `sum_count` sums, followed by `max_count` maxima.
  struct PassShape {
    Index sum_count = 0;
    Index max_count = 0;
    bool needs_coefficients = false;
  };

  // Returns true if each scenario can be solved independently of the others.
  bool is_separable() const { return link_count_ == 0 && !options_.nonlinear_term; }

  void write_array(IterateArray array, double* u, double* y) const {
    for (Index index = 0; index < chunks_.item_count; ++index)
      write_batch_rows(block_storage_.data() + (index * kIterateArrayCount + array) * block_size_,
                       index, scenario_count_, pattern_.inverse_permutation, u);
    std::copy_n(link_iterate_[array], link_count_, y);
  }

  // Calls process_batch(batch, outputs) for every batch, and returns the outputs reduced over all
  // chunks and processes.
  template <class Function>
  Vector run_pass(PassShape shape, Function process_batch) {
    const Index output_count = shape.sum_count + shape.max_count;
    const Index stride = output_count + kCacheLinePadding;
    chunk_outputs_.assign(chunks_.chunk_count * stride, 0.0);
    context_.parallel_for(chunks_.chunk_count, [&](Index chunk, int thread_index) {
      for (Index index = chunks_.begin(chunk); index < chunks_.end(chunk); ++index)
        process_batch(load_batch(thread_index, index, shape.needs_coefficients),
                      chunk_outputs_.data() + chunk * stride);
    });
    Vector sums(shape.sum_count, 0.0), maxima(shape.max_count, 0.0);
    for (Index chunk = 0; chunk < chunks_.chunk_count; ++chunk) {
      const double* outputs = chunk_outputs_.data() + chunk * stride;
      for (Index k = 0; k < shape.sum_count; ++k) sums[k] += outputs[k];
      for (Index k = 0; k < shape.max_count; ++k)
        maxima[k] = std::max(maxima[k], outputs[shape.sum_count + k]);
    }
    if (process_group_.is_distributed() && output_count > 0)
      process_group_.all_reduce(sums, maxima);
    sums.insert(sums.end(), maxima.begin(), maxima.end());
    return sums;
  }

  BatchSubproblem<V>& load_batch(int thread_index, Index batch_index, bool needs_coefficients) {
    if (!workspaces_[thread_index]) workspaces_[thread_index] = create_workspace();
    BatchSubproblem<V>& batch = *workspaces_[thread_index];
    if (needs_coefficients) {
      values_.load_batch(batch_index, batch.values);
      offsets_.load_batch(batch_index, batch.offsets);
    }
    lower_.load_batch(batch_index, batch.lower);
    upper_.load_batch(batch_index, batch.upper);
    batch.batch_index = batch_index;
    batch.weight = load_lanes<V>(weights_.data() + batch_index * kLaneCount<V>);
    batch.iterate.storage = block_storage_.data() + batch_index * kIterateArrayCount * block_size_;
    return batch;
  }

  std::unique_ptr<BatchSubproblem<V>> create_workspace() const {
    auto batch = std::make_unique<BatchSubproblem<V>>();
    batch->product = &product_;
    values_.broadcast_shared(batch->values);
    offsets_.broadcast_shared(batch->offsets);
    lower_.broadcast_shared(batch->lower);
    upper_.broadcast_shared(batch->upper);
    batch->scratch.resize(block_size_);
    batch->iterate = {.n = pattern_.block_size,
                      .storage = nullptr,
                      .lower = batch->lower.data(),
                      .upper = batch->upper.data(),
                      .metric = options_.metric.data(),
                      .inverse_metric = inverse_metric_.data(),
                      .sets = &options_.sets};
    return batch;
  }

  const BlockArrowProblem& problem_;
  const BlockPattern& pattern_;
  BlockProduct product_;
  FirstOrderOptions options_;
  const ProcessGroup& process_group_;
  ParallelContext& context_;
  Index scenario_count_, block_size_, link_count_;
  Vector H_, g_, weights_, inverse_metric_;
  Vector link_storage_, link_scratch_;
  Vector nonlinear_value_;  // Row-major u, followed by y.
  Vector chunk_outputs_;
  std::vector<std::unique_ptr<BatchSubproblem<V>>> workspaces_;  // One for each thread.
  std::vector<ProjectionSet> no_sets_;
  BatchedArray<V> values_, offsets_, lower_, upper_;
  AlignedBuffer<V> block_storage_;
  ChunkPartition chunks_;
  FirstOrderIterate<double> link_iterate_{};
  StepSizeState<double> step_state_;                 // Used unless the problem is separable.
  std::vector<StepSizeState<V>> batch_step_states_;  // Used if it is.
};

}  // namespace

std::unique_ptr<FirstOrderSolver> create_first_order_solver(const BlockArrowProblem& problem,
                                                            const BlockPattern& pattern,
                                                            FirstOrderOptions options,
                                                            const ProcessGroup& process_group,
                                                            ParallelContext& context) {
  if (should_use_simd(problem.scenario_count) || process_group.is_distributed())
    return std::make_unique<BatchedFirstOrderSolver<SimdDouble>>(
        problem, pattern, std::move(options), process_group, context);
  return std::make_unique<BatchedFirstOrderSolver<double>>(problem, pattern, std::move(options),
                                                           process_group, context);
}

}  // namespace bvi
