// Fill-reducing pivot orders for sparse factorizations.
#pragma once

#include <vector>

#include "linalg/ordering/elimination_tree.hpp"
#include "linalg/ordering/graph.hpp"

namespace bvi {

// Eliminating a vertex makes its neighbors a clique. To limit that fill, `eliminate_first` is
// ignored for a vertex of higher degree than this.
inline constexpr int kMaxEliminateFirstDegree = 30;

// Orders the vertices in the mask `eliminate_first`, which may be empty, and then the others by
// approximate minimum degree. If the resulting factorization is expensive, this also tries nested
// dissection, and returns the order with fewer flops.
EliminationTree compute_fill_reducing_order(const Graph& graph,
                                            const std::vector<char>& eliminate_first,
                                            ParallelContext& context);

}  // namespace bvi
