// The main loop of the interior-point method, which follows the central path under a step rule.
#pragma once

#include <functional>
#include <optional>

#include "ipm/step_rule.hpp"

namespace bvi {

enum class IpmStatus { kConverged, kStalled, kDiverged, kStepFailed };

// Iterates from the kernel's starting point until `is_done` returns true for an iterate or an
// active-set trial point, or the method fails. Polishing is tried only with a `polish_tolerance`,
// which is the natural residual that `is_done` requires.
IpmStatus run_interior_point(BlockArrowSystem& system, IpmStepRule& rule,
                             std::optional<double> polish_tolerance,
                             const std::function<bool(const IterationInfo&)>& is_done);

}  // namespace bvi
