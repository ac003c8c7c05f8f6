// Owns a `BlockOperator` and everything that is derived from its affine model: the layout, the
// scaling, the symbolic analysis and the interior-point kernel.
//
// The calls must be made in this order: set_coefficients(), linearize() if the operator has
// nonlinear terms, optionally set_scaling(), analyze(), allocate(), and then those of kernel().
// Analysis and allocation are separate so that the caller can check the memory estimate between
// them. A call out of order throws std::invalid_argument.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "first_order/first_order_solver.hpp"
#include "ipm/kernel.hpp"
#include "terms/block_operator.hpp"

namespace bvi {

struct BlockGroupStats {
  Index block_count;
  int block_size;
  int link_count;  // This and the following fields are those of one block.
  Index factor_entry_count;
  double factor_flops;
  double border_flops;  // The cost of forming its Schur complement.
};

struct FactorizationStats {
  std::vector<BlockGroupStats> block_groups;
  Index link_count;  // This and the next two fields describe the Schur system.
  Index front_count;
  double front_flops;
  bool is_symmetric;
  Index pivoted_lane_count;
  Index regularized_pivot_count;
};

class BlockArrowSystem {
 public:
  // The arrays that the tables of `problem` refer to must outlive this object. `cache` may be null.
  // See `ParallelContext` for `poll`.
  BlockArrowSystem(BlockArrowProblem problem, BlockDetection detection,
                   std::shared_ptr<SymbolicCache> cache, ProcessGroup process_group,
                   int thread_count, std::function<void()> poll);

  BlockOperator& block_operator() { return operator_; }
  const BlockArrowProblem& problem() const { return operator_.problem(); }
  const ProcessGroup& process_group() const { return process_group_; }
  ParallelContext& context() { return context_; }
  bool is_allocated() const { return kernel_ != nullptr; }

  // The arrays that the tables refer to must stay alive until the next call.
  void set_coefficients(Coefficients coefficients);

  // Writes the values of all rows at (u, y). Those of the links are summed over the processes.
  void evaluate_operator(const double* u, const double* y, double* f_u, double* f_y);

  // Loads the linearization at (u, y). A new pattern replaces an allocated kernel by one that has
  // the same scaling, the default regularization and no iterate.
  LinearizationStatus linearize(const double* u, const double* y);

  // Returns the scaling, and computes it first unless it has been set or computed before.
  const Scaling& scaling();
  void set_scaling(const Scaling& scaling);

  // Runs the symbolic analysis, and computes the scaling if there is none. Returns an upper
  // estimate of the bytes that allocate() needs.
  double analyze();
  void allocate();

  IpmKernel& kernel() const;
  // Like kernel(), for the operations that require each scenario to be one block.
  IpmKernel& scenario_kernel() const;

  // Needs only the coefficients. This object must outlive the result.
  std::unique_ptr<FirstOrderSolver> create_first_order_solver(FirstOrderOptions options);

  FactorizationStats get_factorization_stats() const;

 private:
  // Returns the layout of the model, which is built on first use.
  Layout& layout();
  void load_model();
  void ensure_layout_scaling();

  BlockDetection detection_;
  std::shared_ptr<SymbolicCache> cache_;
  ProcessGroup process_group_;
  ParallelContext context_;
  BlockOperator operator_;
  std::optional<Layout> layout_;
  bool has_coefficients_ = false;
  std::optional<BlockPattern> first_order_pattern_;
  std::optional<Scaling> scaling_;
  std::optional<LayoutScaling> layout_scaling_;
  std::optional<KernelAnalysis> analysis_;
  std::unique_ptr<IpmKernel> kernel_;
};

}  // namespace bvi
