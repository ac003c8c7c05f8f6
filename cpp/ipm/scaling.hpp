// Computes variable and objective scales that bring the entries of a problem near 1.
//
// The method is least squares on the logarithms of the data (Curtis and Reid), made robust to
// outliers such as a huge right-hand side, and followed by Ruiz equilibration. A change of units
// changes the scales by the same factors.
#pragma once

#include <vector>

#include "parallel/process_group.hpp"
#include "structure/layout.hpp"

namespace bvi {

// A `Scaling` in the indices of a `Layout`. All blocks of a group have the same scales.
struct LayoutScaling {
  std::vector<std::vector<double>> group_scales;
  std::vector<double> link_scales;
  double objective_scale = 1;
};

// Computes the scaling from the coefficients that are loaded in `layout`.
LayoutScaling compute_scaling(const Layout& layout, const ProcessGroup& process_group,
                              ParallelContext& context);

// Converts from the problem's indices. A group takes the geometric mean over its blocks.
LayoutScaling to_layout_scaling(const Layout& layout, const Scaling& scaling);

// Converts to the problem's indices. Scenario links take their scales from the first scenario.
Scaling to_problem_scaling(const Layout& layout, const LayoutScaling& scaling);

}  // namespace bvi
