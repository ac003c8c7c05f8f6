// Color refinement (the one-dimensional Weisfeiler-Leman algorithm), with hashes as colors.
#pragma once

#include <vector>

#include "linalg/ordering/graph.hpp"
#include "util/hash.hpp"

namespace bvi {

// Returns `colors` refined by the colors of nearby vertices, so that two vertices keep the same
// color only if their neighborhoods agree. Only neighbors in the mask `is_included` contribute.
std::vector<Hash> refine_colors(const Graph& graph, std::vector<Hash> colors,
                                const std::vector<char>& is_included, ParallelContext& context);

}  // namespace bvi
