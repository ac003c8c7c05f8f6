#include "ipm/kernel.hpp"

#include "ipm/active_set_iteration.hpp"
#include "ipm/barrier_iteration.hpp"
#include "ipm/batch_solver.hpp"
#include "ipm/linear_solver.hpp"
#include "ipm/starting_point.hpp"

namespace bvi {

struct IpmKernel::Impl {
  Impl(KernelAnalysis& analysis, const LayoutScaling& scaling, const ProcessGroup& process_group,
       ParallelContext& context)
      : iterate(analysis, scaling, process_group, context),
        barrier(iterate),
        active_set(iterate),
        linear_solver(iterate) {}

  Iterate iterate;
  BarrierIteration barrier;
  ActiveSetIteration active_set;
  LinearSolver linear_solver;
};

IpmKernel::IpmKernel(KernelAnalysis& analysis, const LayoutScaling& scaling,
                     const ProcessGroup& process_group, ParallelContext& context)
    : impl_(std::make_unique<Impl>(analysis, scaling, process_group, context)) {
  set_regularization(kDefaultRegularization);
}

IpmKernel::~IpmKernel() = default;

void IpmKernel::reload_coefficients() {
  impl_->iterate.load_coefficients(impl_->iterate.layout.are_values_unchanged);
}

void IpmKernel::set_regularization(double regularization) {
  impl_->iterate.links.barrier_data.regularization = regularization;
  for (const auto& group : impl_->iterate.groups) {
    group->barrier_data.regularization = regularization;
    group->invalidate_active_set_factors();
  }
}

bool IpmKernel::extend_precision() { return impl_->iterate.links.system.extend_precision(); }

bool IpmKernel::has_extended_precision() const {
  return impl_->iterate.links.system.has_extended_precision();
}

void IpmKernel::start_cold() { recenter_iterate(take_initial_proximal_step(impl_->iterate)); }

void IpmKernel::start_at(const double* u, const double* y, double barrier_parameter) {
  set_iterate(u, y);
  recenter_iterate(barrier_parameter);
}

void IpmKernel::recenter_iterate(double barrier_parameter) {
  center_starting_point(impl_->iterate, barrier_parameter);
  impl_->barrier.start_iterations(barrier_parameter);
}

void IpmKernel::set_iterate(const double* u, const double* y) { impl_->iterate.set_point(u, y); }

void IpmKernel::take_step(double step) { impl_->barrier.take_step(step); }

IterationInfo IpmKernel::evaluate_iterate(double step) {
  return impl_->barrier.evaluate_iterate(step);
}

DirectionInfo IpmKernel::compute_direction(double min_barrier_parameter, bool use_mean_step) {
  return impl_->barrier.compute_direction(min_barrier_parameter, use_mean_step);
}

TrialInfo IpmKernel::begin_active_set(double step) {
  impl_->barrier.take_step(step);
  return impl_->active_set.update_trial_point(/*is_first=*/true, /*update_schur=*/true);
}

TrialInfo IpmKernel::step_active_set(bool update_schur) {
  return impl_->active_set.update_trial_point(/*is_first=*/false, update_schur);
}

void IpmKernel::write_scenario_steps(double* steps) const {
  std::fill_n(steps, impl_->iterate.layout.scenario_count, 1.0);
  for (const auto& group : impl_->iterate.groups) group->reduce_scenario_steps(steps);
}

void IpmKernel::limit_scenario_steps(const double* steps) {
  for (const auto& group : impl_->iterate.groups) group->set_scenario_steps(steps);
  impl_->barrier.limit_link_steps(steps);
}

SeparateSolveInfo IpmKernel::solve_separately(const SeparateSolveOptions& options) {
  enum { kFactorizationCount, kSumCount };
  enum { kResidual, kIterationCount, kMaxCount };
  Iterate& iterate = impl_->iterate;
  const ReductionResult total = iterate.run_pass(
      {.sum_count = kSumCount, .max_count = kMaxCount, .y = iterate.links.y.data()},
      [&](BatchWorkspace<SimdDouble>& batch, ReductionResult& result) {
        BatchSolver<SimdDouble> solver(batch, options, iterate.context);
        result.update_max(kResidual, solver.solve_batch());
        result.update_max(kIterationCount, solver.iteration_count());
        result.sums[kFactorizationCount] += solver.factorization_count();
      });
  iterate.update_best_point(total.maxima[kResidual]);
  return {.residual = total.maxima[kResidual],
          .iteration_count = static_cast<int>(total.maxima[kIterationCount]),
          .factorization_count = total.sums[kFactorizationCount]};
}

void IpmKernel::compute_schur_complement(const double* u, const double* y, double barrier_parameter,
                                         double* matrix) {
  Iterate& iterate = impl_->iterate;
  set_iterate(u, y);
  iterate.run_pass({.y = iterate.links.y.data(), .kind = PassOptions::kFormSchur},
                   [&](BatchWorkspace<SimdDouble>& batch, ReductionResult&) {
                     batch.evaluate_operator();
                     batch.barrier.clip_to_bounds();
                     batch.barrier.center_iterate(broadcast<SimdDouble>(barrier_parameter));
                     batch.barrier.update_slacks();
                     batch.barrier.write_newton_diagonal(batch.system.diagonal.data());
                     batch.factor_blocks();
                     batch.system.add_schur_complement(batch.weight, batch.schur_complement.data());
                   });
  write_schur_complement(matrix, iterate.links.size);
}

void IpmKernel::write_schur_complement(double* matrix, Index row_stride) const {
  // The element stores its lower triangle by columns. Unless it has row signs, the transpose of its
  // upper triangle follows.
  const ElementGroup& element = impl_->iterate.links.system.shared_element(0);
  const double* signs = element.row_signs;
  const Index m = element.size();
  for (Index j = 0; j < m; ++j)
    for (Index i = j; i < m; ++i) {
      const double lower_entry = element.values[i + j * m];
      matrix[j * row_stride + i] =
          signs ? signs[i] * signs[j] * lower_entry : element.values[i + (m + j) * m];
      matrix[i * row_stride + j] = lower_entry;
    }
}

void IpmKernel::set_diagonal(const double* diagonal_u, const double* diagonal_y) {
  impl_->linear_solver.set_diagonal(diagonal_u, diagonal_y);
}

LinearSolveInfo IpmKernel::solve_linear_system(double accuracy, double* u, double* y) {
  return impl_->linear_solver.solve_system(accuracy, u, y);
}

void IpmKernel::write_point(bool best, double* u, double* y) const {
  const Iterate& iterate = impl_->iterate;
  iterate.write_vector(best ? iterate.best_point : iterate.current_point,
                       best ? iterate.links.best_y : iterate.links.y, u, y);
}

void IpmKernel::write_trial_point(double* u, double* y) const {
  impl_->iterate.write_vector(BlockGroupState::kOperatorValue, impl_->active_set.trial_y(), u, y);
}

void IpmKernel::write_direction(double* du, double* dy) const {
  impl_->iterate.write_vector(BlockGroupState::kDirection, impl_->iterate.links.dy, du, dy);
}

Iterate& IpmKernel::iterate() { return impl_->iterate; }

bool IpmKernel::is_symmetric() const {
  const Iterate& iterate = impl_->iterate;
  if (iterate.groups.empty()) return iterate.links.system.is_symmetric();
  return std::ranges::all_of(iterate.groups,
                             [](const auto& group) { return group->is_symmetric(); });
}

Index IpmKernel::count_pivoted_lanes() const {
  Index count = 0;
  for (const auto& group : impl_->iterate.groups) count += group->count_pivoted_lanes();
  return count;
}

}  // namespace bvi
