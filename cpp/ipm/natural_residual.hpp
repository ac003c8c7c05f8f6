// Measures how far a point is from solving f(x) _|_ lower <= x <= upper, on unscaled data. The
// convergence test of every method uses these measures.
#pragma once

#include "parallel/parallel_for.hpp"
#include "util/scenario_table.hpp"

namespace bvi {

struct ResidualAndGap {
  // The largest entry of |x - clip(x - f, lower, upper)|. It is infinite if f contains NaN or x is
  // not finite.
  double residual;
  // The weighted sum of |f| times the distance by which f would move its variable. That distance
  // ends at a bound, and is limited to |x|.
  double gap;
};

// All four arrays must have the same column count. `weights` has one entry for each scenario.
ResidualAndGap compute_residual_and_gap(TableSegment x, TableSegment f, TableSegment lower,
                                        TableSegment upper, const double* weights,
                                        Index scenario_count, ParallelContext& context);

}  // namespace bvi
