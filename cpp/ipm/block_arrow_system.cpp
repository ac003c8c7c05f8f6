#include "ipm/block_arrow_system.hpp"

#include <stdexcept>
#include <utility>

namespace bvi {
namespace {

// With at least this many links, analysis and scaling take long enough to run concurrently.
constexpr int kMinConcurrentLinkCount = 2000;

void check_precondition(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

}  // namespace

BlockArrowSystem::BlockArrowSystem(BlockArrowProblem problem, BlockDetection detection,
                                   std::shared_ptr<SymbolicCache> cache, ProcessGroup process_group,
                                   int thread_count, std::function<void()> poll)
    : detection_(detection),
      cache_(cache ? std::move(cache) : std::make_shared<SymbolicCache>()),
      process_group_(std::move(process_group)),
      context_(thread_count, std::move(poll)),
      operator_(std::move(problem), process_group_, context_) {}

void BlockArrowSystem::set_coefficients(Coefficients coefficients) {
  operator_.set_coefficients(std::move(coefficients));
  has_coefficients_ = true;
  if (operator_.is_affine()) load_model();
}

void BlockArrowSystem::evaluate_operator(const double* u, const double* y, double* f_u,
                                         double* f_y) {
  check_precondition(has_coefficients_,
                     "set_coefficients() must be called before evaluate_operator()");
  operator_.evaluate(u, y, f_u, f_y);
}

LinearizationStatus BlockArrowSystem::linearize(const double* u, const double* y) {
  check_precondition(has_coefficients_, "set_coefficients() must be called before linearize()");
  const LinearizationStatus status = operator_.linearize(u, y);
  if (status == LinearizationStatus::kSamePattern && !operator_.is_affine()) load_model();
  if (status != LinearizationStatus::kNewPattern) return status;

  const bool was_allocated = is_allocated();
  if (was_allocated) scaling();  // The new layout takes its scaling from that of the problem.
  kernel_.reset();
  analysis_.reset();
  layout_scaling_.reset();
  layout_.reset();
  if (was_allocated) {
    analyze();
    allocate();
  }
  return status;
}

void BlockArrowSystem::load_model() {
  if (layout_) layout_->load_coefficients(operator_.model().coefficients);
  if (kernel_) kernel_->reload_coefficients();
}

Layout& BlockArrowSystem::layout() {
  check_precondition(has_coefficients_, "set_coefficients() must be called before scaling");
  check_precondition(operator_.has_model(), "linearize() must be called before scaling");
  if (!layout_) {
    layout_.emplace(operator_.model(), detection_, *cache_, context_);
    layout_->load_coefficients(operator_.model().coefficients);
  }
  return *layout_;
}

void BlockArrowSystem::ensure_layout_scaling() {
  if (layout_scaling_) return;
  layout_scaling_ = scaling_ ? to_layout_scaling(layout(), *scaling_)
                             : compute_scaling(layout(), process_group_, context_);
}

const Scaling& BlockArrowSystem::scaling() {
  if (!scaling_) {
    ensure_layout_scaling();
    scaling_ = to_problem_scaling(layout(), *layout_scaling_);
  }
  return *scaling_;
}

void BlockArrowSystem::set_scaling(const Scaling& scaling) {
  scaling_ = scaling;
  layout_scaling_.reset();
}

double BlockArrowSystem::analyze() {
  check_precondition(has_coefficients_, "set_coefficients() must be called before analyze()");
  check_precondition(!analysis_, "analyze() must be called only once");
  const Layout& blocks = layout();
  const auto run_analysis = [&] { analysis_.emplace(blocks, process_group_, *cache_, context_); };
  // Both tasks call collective operations, which all processes must make in the same order.
  if (process_group_.is_distributed() || blocks.links.size() < kMinConcurrentLinkCount) {
    run_analysis();
    ensure_layout_scaling();
  } else {
    context_.parallel_for(
        2, [&](Index task, int) { task == 0 ? run_analysis() : ensure_layout_scaling(); });
  }
  return analysis_->estimate_bytes(context_.thread_count());
}

void BlockArrowSystem::allocate() {
  check_precondition(analysis_ && layout_scaling_, "analyze() must be called before allocate()");
  kernel_ = std::make_unique<IpmKernel>(*analysis_, *layout_scaling_, process_group_, context_);
}

IpmKernel& BlockArrowSystem::kernel() const {
  check_precondition(is_allocated(), "allocate() must be called before the kernel is used");
  return *kernel_;
}

IpmKernel& BlockArrowSystem::scenario_kernel() const {
  check_precondition(!layout_ || !layout_->is_regrouped,
                     "this operation requires one block per scenario, but the scenarios were "
                     "regrouped; use block_detection=SCENARIOS");
  return kernel();
}

std::unique_ptr<FirstOrderSolver> BlockArrowSystem::create_first_order_solver(
    FirstOrderOptions options) {
  check_precondition(has_coefficients_,
                     "set_coefficients() must be called before create_first_order_solver()");
  if (!first_order_pattern_)
    first_order_pattern_.emplace(problem().entries, /*will_factor=*/false, context_);
  return bvi::create_first_order_solver(problem(), *first_order_pattern_, std::move(options),
                                        process_group_, context_);
}

FactorizationStats BlockArrowSystem::get_factorization_stats() const {
  check_precondition(analysis_.has_value(),
                     "analyze() must be called before get_factorization_stats()");
  std::vector<BlockGroupStats> block_groups;
  for (std::size_t g = 0; g < layout_->groups.size(); ++g) {
    const BlockPattern& pattern = analysis_->block_patterns[g];
    block_groups.push_back({.block_count = layout_->groups[g].block_count,
                            .block_size = pattern.block_size,
                            .link_count = pattern.link_count,
                            .factor_entry_count = std::ssize(pattern.fill.items),
                            .factor_flops = pattern.factor_flops,
                            .border_flops = pattern.border_flops});
  }
  const SymbolicFactorization& symbolic = analysis_->schur_system.symbolic();
  return {.block_groups = std::move(block_groups),
          .link_count = symbolic.size(),
          .front_count = std::ssize(symbolic.fronts),
          .front_flops = symbolic.flops,
          .is_symmetric = kernel_ && kernel_->is_symmetric(),
          .pivoted_lane_count = kernel_ ? kernel_->count_pivoted_lanes() : 0,
          .regularized_pivot_count = analysis_->schur_system.regularized_pivot_count()};
}

}  // namespace bvi
