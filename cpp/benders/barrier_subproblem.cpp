#include "benders/barrier_subproblem.hpp"

#include <stdexcept>

#include "ipm/iterate.hpp"

namespace bvi {
namespace {

using V = SimdDouble;
using Batch = BatchWorkspace<V>;

// A step that is not full covers this fraction of the distance to the boundary. A longer one leaves
// the iterate too close to a bound for the next change of z.
constexpr double kStepFraction = 0.7;
// A centering step gets Gondzio's correctors while the boundary is closer than this.
constexpr double kDesiredStep = 0.6;
// The weight of the damping term, relative to t. A variable that nothing else bounds reaches about
// the inverse of this, over the next constant, times its scale.
constexpr double kDampingWeight = 1e-5;
// The damping of a variable grows with its scaled magnitude up to this value.
constexpr double kMaxDampedMagnitude = 10;
// The scaled error of a linear solve, as a fraction of the scaled barrier parameter.
constexpr double kSolveAccuracyRatio = 1e-3;

}  // namespace

struct BarrierSubproblem::Impl {
  Impl(IpmKernel& ipm_kernel, int count)
      : kernel(ipm_kernel),
        iterate(ipm_kernel.iterate()),
        elastic_count(count),
        zero_step(iterate.links.size, 0.0),
        needs_centering(count_batches<V>(iterate.layout.scenario_count), true) {
    if (iterate.layout.is_regrouped || count < 0 || count > iterate.links.size ||
        count > iterate.layout.scenario_size)
      throw std::invalid_argument("each block must be a scenario with elastic_count variables");
    for (AlignedBuffer<V>* array : {&predictions, &centers, &next_centers})
      array->reserve(std::ssize(needs_centering) * count);
    iterate.run_pass({.y = iterate.links.y.data()}, [&](Batch& batch, ReductionResult&) {
      batch.cache->max_step = {V{}, V{}};
      for_each_elastic(batch, [&](int j, int, Index k) {
        predictions[k] = V{};
        centers[k] = batch.y[j];
      });
    });
  }

  // Calls visit(parameter index, index of s in the block, index in the elastic arrays).
  template <class Visitor>
  void for_each_elastic(const Batch& batch, Visitor visit) const {
    const int first = batch.pattern.block_size - elastic_count;
    for (int j = 0; j < elastic_count; ++j)
      visit(j, batch.pattern.inverse_permutation[first + j], batch.batch_index * elastic_count + j);
  }

  // Calls visit(lane, scenario) for each lane. Padding lanes repeat the last scenario, and come
  // first.
  template <class Visitor>
  void for_each_scenario(const Batch& batch, Visitor visit) const {
    const Index first = batch.batch_index * kLaneCount<V>;
    for (int lane = kLaneCount<V> - 1; lane >= 0; --lane)
      visit(lane, std::min(first + lane, iterate.layout.scenario_count - 1));
  }

  // Calls add(i, term) for the term that is added to row i. It vanishes with `t`, and bounds the
  // central point of a scenario whose constraints have no interior.
  template <class Accumulate>
  void for_each_damping_term(const Batch& batch, double t, Accumulate add) const {
    const V limit = broadcast<V>(kMaxDampedMagnitude);
    for (int i = 0; i < batch.pattern.block_size; ++i) {
      const double inverse_scale = batch.barrier_data.inverse_scale[i];
      add(i, kDampingWeight * t * inverse_scale *
                 simd_clamp(batch.barrier.u[i] * inverse_scale, -limit, limit));
    }
  }

  // Completes the operator value, which the kernel has evaluated at s = 0.
  void add_subproblem_terms(Batch& batch, double t) const {
    V* f = batch.barrier.f.data();
    for_each_damping_term(batch, t, [f](int i, V term) { f[i] += term; });
    for_each_elastic(batch, [&](int, int i, Index k) { f[i] -= predictions[k]; });
  }

  V compute_accuracy(double t) const {
    return broadcast<V>(kSolveAccuracyRatio * t / iterate.objective_scale);
  }

  // Solves for the step to the complementarity `t`, and returns the steps to the boundary.
  StepLengths<V> compute_newton_step(Batch& batch, double t) const {
    std::fill_n(batch.bound_dual_step, batch.barrier_data.bound_count(), V{});
    return batch.compute_corrector(broadcast<V>(t), compute_accuracy(t));
  }

  // Makes the direction pending, and returns the mask of the lanes whose step is short. The
  // iterate keeps s = 0, so the direction's s moves to `next_centers`.
  V set_pending_step(Batch& batch, StepLengths<V> step_to_boundary, double t) const {
    const V root_weight = simd_sqrt(batch.weight);
    const V max_step = step_to_boundary.minimum();
    // A full step must shrink some slacks and duals as much as t shrinks.
    const double min_retained = (1 - kStepFraction) * std::min(t / column_t, 1.0);
    V step = max_step * (1 - min_retained) >= 1 ? broadcast<V>(1) : kStepFraction * max_step;
    step = batch.barrier.compute_squared_norm(batch.du) < kInfinity ? step : V{};
    batch.cache->max_step = {step, step};
    for_each_elastic(batch, [&](int j, int i, Index k) {
      next_centers[k] = batch.y[j] + batch.dy[j] + root_weight * std::exchange(batch.du[i], V{});
    });
    return step < 1 ? batch.lane_mask : V{};
  }

  void take_pending_step(Batch& batch) const {
    const V step = batch.cache->max_step.minimum();
    if (!(horizontal_max(step) > 0)) return;
    batch.take_step({1, 1}, /*use_alternate_u=*/false);
    for_each_elastic(batch, [&](int, int, Index k) {
      centers[k] += step > V{} ? step * (next_centers[k] - centers[k]) : V{};
    });
    batch.cache->max_step = {V{}, V{}};
  }

  // Adds the batch's weighted columns to its link vectors and its Schur complement.
  void accumulate_columns(Batch& batch, double t) const {
    const auto get_target = [t](int) { return broadcast<V>(t); };
    BarrierState<V>& barrier = batch.barrier;
    batch.prepare_newton_system(/*is_new_point=*/true);
    // The elastic rows hold at the iterate's own output.
    for_each_elastic(batch, [&](int, int i, Index) { barrier.f[i] = V{}; });

    for_each_damping_term(batch, t, [&](int i, V term) { barrier.rhs[i] = -term; });
    barrier.add_targets_to_rhs(get_target, V{});
    batch.solve_refined(batch.scratch.data(), compute_accuracy(t));
    batch.cache->needs_refinement = batch.system.needs_refinement;
    batch.add_link_product(batch.scratch.data(), kBarrierSlope);
    for (std::size_t i = 0; i < barrier.f.size(); ++i) barrier.rhs[i] -= barrier.f[i];
    batch.eliminate_blocks(get_lane(compute_accuracy(t), 0));
    batch.cache->needs_refinement |= batch.system.needs_refinement;
  }

  // Moves the columns of `batch` from its accumulators to their scenarios' rows.
  void extract_columns(Batch& batch, double* columns, double* scenario_centers) const {
    const Index n = batch.pattern.link_count, width = kFirstDerivative + n;
    const std::vector<double>& signs = batch.pattern.row_signs;
    const int first_sign = batch.pattern.block_size;
    for_each_scenario(batch, [&](int lane, Index scenario) {
      for (Index i = 0; i < n; ++i) {
        double* row = columns + (scenario * n + i) * width;
        for (int k = 0; k < kFirstDerivative; ++k)
          row[k] = get_lane(batch.link_sums[k * n + i], lane);
        // A symmetric factorization computes only the lower triangle.
        for (Index j = 0; j < n; ++j)
          row[kFirstDerivative + j] = signs.empty() || j <= i
                                          ? get_lane(batch.schur_complement[i + j * n], lane)
                                          : signs[first_sign + i] * signs[first_sign + j] *
                                                get_lane(batch.schur_complement[j + i * n], lane);
      }
      for_each_elastic(batch, [&](int j, int, Index k) {
        scenario_centers[scenario * elastic_count + j] = get_lane(centers[k], lane);
      });
    });
    std::ranges::fill(batch.link_sums, V{});
    std::ranges::fill(batch.schur_complement, V{});
  }

  IpmKernel& kernel;
  Iterate& iterate;
  int elastic_count;
  double column_t = 0;  // The barrier parameter of the last columns.
  std::vector<double> zero_step;
  std::vector<char> needs_centering;  // For each batch.
  // For each batch and elastic variable: sqrt(p) b_M, and y + sqrt(p) s before and after a step.
  AlignedBuffer<V> predictions, centers, next_centers;
};

BarrierSubproblem::BarrierSubproblem(IpmKernel& kernel, int elastic_count)
    : impl_(std::make_unique<Impl>(kernel, elastic_count)) {}

BarrierSubproblem::~BarrierSubproblem() = default;

Index BarrierSubproblem::scenario_count() const { return impl_->iterate.layout.scenario_count; }
int BarrierSubproblem::parameter_count() const { return impl_->iterate.links.size; }
int BarrierSubproblem::elastic_count() const { return impl_->elastic_count; }

double BarrierSubproblem::compute_centering_step(const double* y, double t) {
  Impl& self = *impl_;
  const auto process_batch = [&](Batch& batch, ReductionResult& result) {
    self.take_pending_step(batch);
    if (!self.needs_centering[batch.batch_index]) return;
    batch.prepare_newton_system(/*is_new_point=*/true);
    self.add_subproblem_terms(batch, t);
    // The first solve is always checked, and shows whether the later ones need refinement.
    batch.cache->needs_refinement = true;
    StepLengths<V> max_step = self.compute_newton_step(batch, t);
    batch.cache->needs_refinement = batch.system.needs_refinement;
    max_step = batch.apply_centrality_correctors(max_step, broadcast<V>(kDesiredStep),
                                                 broadcast<V>(t), self.compute_accuracy(t));
    const double short_count = horizontal_sum(self.set_pending_step(batch, max_step, t));
    self.needs_centering[batch.batch_index] = short_count > 0;
    result.sums[0] += short_count;
  };
  return self.iterate.run_pass({.sum_count = 1, .y = y, .dy = self.zero_step.data()}, process_batch)
      .sums[0];
}

void BarrierSubproblem::take_pending_step() {
  impl_->iterate.run_pass({.kind = PassOptions::kReuseFactors},
                          [&](Batch& batch, ReductionResult&) { impl_->take_pending_step(batch); });
}

double BarrierSubproblem::compute_columns(const double* y, double t, bool is_averaged,
                                          double* columns, double* centers) {
  static_assert(kOutputValue == kOperatorVector && kCenteringChange == kEliminatedVector);
  Impl& self = *impl_;
  self.column_t = t;
  const PassOptions options{.sum_count = 1,
                            .link_vector_count = kFirstDerivative,
                            .y = y,
                            .kind = PassOptions::kFormSchur};
  const ReductionResult total =
      self.iterate.run_pass(options, [&](Batch& batch, ReductionResult& result) {
        self.take_pending_step(batch);
        const V probability = batch.weight;
        V pair_count{};
        if (!is_averaged) batch.weight = batch.lane_mask;
        self.accumulate_columns(batch, t);
        if (!is_averaged) self.extract_columns(batch, columns, centers);
        for (int k = 0; k < batch.barrier_data.bound_count(); ++k)
          pair_count += batch.barrier.bound_dual[k] > V{} ? probability : V{};
        result.sums[0] += horizontal_sum(pair_count);
      });
  const Index n = parameter_count(), width = kFirstDerivative + n;
  if (is_averaged) {
    self.kernel.write_schur_complement(columns + kFirstDerivative, width);
    for (Index i = 0; i < n; ++i)
      for (int k = 0; k < kFirstDerivative; ++k) columns[i * width + k] = total.link_vectors[k][i];
  }
  return total.sums[0];
}

double BarrierSubproblem::predict_step(const double* y, const TableSegment& dy, double t) {
  Impl& self = *impl_;
  const auto process_batch = [&](Batch& batch, ReductionResult& result) {
    if (!dy.is_shared)
      self.for_each_scenario(batch, [&](int lane, Index scenario) {
        for (Index j = 0; j < dy.column_count; ++j)
          set_lane(batch.dy[j], lane, dy.row(scenario)[j]);
      });
    batch.prepare_newton_system(/*is_new_point=*/false);
    self.for_each_elastic(batch,
                          [&](int, int i, Index k) { self.predictions[k] = batch.stored_f[i]; });
    self.add_subproblem_terms(batch, t);
    StepLengths<V> max_step = self.compute_newton_step(batch, t);

    V error{};
    const std::vector<int>& bound_variables = batch.barrier_data.bound_variables;
    for (std::size_t k = 0; k < bound_variables.size(); ++k)
      error += abs_nan_to_inf(batch.du[bound_variables[k]] * batch.bound_dual_step[k]);
    result.sums[0] += horizontal_sum(batch.weight > V{} ? batch.weight * error : V{});
    self.needs_centering[batch.batch_index] =
        horizontal_max(self.set_pending_step(batch, max_step, t)) > 0;
    // With s = 0, the change of an elastic row is that of sqrt(p) C u.
    self.for_each_elastic(batch, [&](int, int i, Index k) {
      self.predictions[k] =
          batch.pattern.K.dot(i, batch.system.values.data(), batch.du, self.predictions[k]);
    });
  };
  const PassOptions options{
      .sum_count = 1, .y = y, .dy = dy.is_shared ? dy.data : self.zero_step.data()};
  return self.iterate.run_pass(options, process_batch).sums[0];
}

}  // namespace bvi
