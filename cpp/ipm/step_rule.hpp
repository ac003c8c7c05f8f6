// The interface through which run_interior_point() chooses its steps.
#pragma once

#include "ipm/block_arrow_system.hpp"
#include "ipm/predictor_corrector.hpp"
#include "ipm/termination.hpp"

namespace bvi {

// This base class takes predictor-corrector steps, which suit an affine problem. A rule for a
// nonlinear problem loads a new linearization in each step, which may replace the kernel.
class IpmStepRule {
 public:
  // See IpmKernel::compute_direction() for `use_mean_step`.
  explicit IpmStepRule(double regularization, bool use_mean_step = false)
      : predictor_corrector(regularization, use_mean_step) {}
  virtual ~IpmStepRule() = default;

  PredictorCorrector predictor_corrector;

  // Declares the pattern of the rule's damping. It is called before the first linearization.
  virtual void prepare_system(BlockArrowSystem&) {}

  // The solver stops after this many iterations without progress.
  virtual int max_stall_iterations() const { return kDefaultMaxStallIterations; }

  // Returns the infeasibility that the termination tests and the polish schedule should use. It is
  // called once for each iterate, before compute_step().
  virtual double measure_infeasibility(const IterationInfo& info) { return info.infeasibility; }

  virtual Step compute_step(BlockArrowSystem& system, const IterationInfo& info) {
    return predictor_corrector.compute_step(system.kernel(), info);
  }
};

}  // namespace bvi
