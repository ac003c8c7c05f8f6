// The elimination tree and the column counts of a sparse factorization in a fixed pivot order.
#pragma once

#include <vector>

#include "linalg/ordering/graph.hpp"

namespace bvi {

// A pivot order that is a postorder of its elimination tree. All vectors are indexed by column.
struct EliminationTree {
  std::vector<int> order;          // The vertex that each column eliminates.
  std::vector<int> parent;         // The parent column, or -1 for a root.
  std::vector<int> column_counts;  // The entries of the factor below the diagonal.
  double flops = 0;                // The sum of the squared column counts.
};

// Returns the elimination tree of `graph` under `order`. The order of the result is equivalent to
// `order`: it causes the same fill.
EliminationTree build_elimination_tree(const Graph& graph, std::vector<int> order,
                                       ParallelContext& context);

}  // namespace bvi
