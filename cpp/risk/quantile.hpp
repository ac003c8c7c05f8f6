// Selects a quantile of weighted costs, exactly and in linear time, without moving the costs
// between processes.
#pragma once

#include "parallel/process_group.hpp"

namespace bvi {

// A non-owning view of the scenarios of this process.
struct CostDistribution {
  const double *costs, *probabilities;
  Index scenario_count;
};

// Returns the lowest cost v of positive probability for which the costs above v have a probability
// of at most `max_tail_probability`. All such costs must lie in [min_cost, max_cost].
double select_quantile(const CostDistribution& distribution, double max_tail_probability,
                       double min_cost, double max_cost, const ProcessGroup& process_group);

}  // namespace bvi
