#include "linalg/batched/block_ordering.hpp"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <bitset>
#include <cstdint>
#include <numeric>
#include <tuple>
#include <utility>

#include "linalg/ordering/ordering.hpp"

namespace bvi {
namespace {

using AdjacencyMatrix = Eigen::SparseMatrix<char, Eigen::ColMajor, int>;
using Edge = Eigen::Triplet<char, int>;

// An iteration factors K up to this many times, and eliminates the border once.
constexpr double kFactorizationsPerIteration = 3;
// If the border causes more than this fraction of the cost, orders that account for it are tried.
constexpr double kMinBorderCostFraction = 0.3;
// The most vertices for minimum degree with exact degrees, whose cost is quadratic in their number.
constexpr int kMaxExactDegreeSize = 1024;
// A larger block keeps its depth-first order, whose cache locality then matters more.
constexpr int kMaxLevelOrderSize = 4000;
// The level order keeps a supernode together only if its columns are longer than this, since
// shorter ones gain little from a grouped update.
constexpr int kMinSupernodeLength = 8;
// The columns that are processed between interrupt checks.
constexpr int kColumnsPerInterruptCheck = 256;

AdjacencyMatrix assemble_adjacency(int size, const std::vector<Edge>& edges) {
  AdjacencyMatrix graph(size, size);
  graph.setFromTriplets(edges.begin(), edges.end(), [](char first, char) { return first; });
  return graph;
}

// Returns the pattern of M + M' + I, where M is [K E; C D].
AdjacencyMatrix build_symmetric_graph(const BlockEntries& entries) {
  const int size = entries.block_size + entries.link_count;
  std::vector<Edge> edges;
  edges.reserve(2 * entries.rows.size() + size);
  for (int i = 0; i < size; ++i) edges.emplace_back(i, i, 1);
  for (std::size_t k = 0; k < entries.rows.size(); ++k) {
    edges.emplace_back(entries.rows[k], entries.cols[k], 1);
    edges.emplace_back(entries.cols[k], entries.rows[k], 1);
  }
  return assemble_adjacency(size, edges);
}

// Removes the vertices of too high a degree from the mask `eliminate_first`, and returns `graph`
// with the fill that eliminating the others causes.
AdjacencyMatrix add_initial_fill(const AdjacencyMatrix& graph, std::vector<char>& eliminate_first) {
  std::vector<Edge> edges;
  for (int k = 0; k < std::ssize(eliminate_first); ++k) {
    if (graph.col(k).nonZeros() > kMaxEliminateFirstDegree + 1) eliminate_first[k] = 0;
    if (!eliminate_first[k]) continue;
    for (AdjacencyMatrix::InnerIterator i(graph, k); i; ++i)
      for (AdjacencyMatrix::InnerIterator j(graph, k); j; ++j)
        edges.emplace_back(i.index(), j.index(), 1);
  }
  return graph + assemble_adjacency(static_cast<int>(graph.rows()), edges);
}

// Orders the first `vertex_count` vertices by approximate minimum degree, and returns the
// subsequence of those that belong to the block.
std::vector<int> compute_approximate_degree_order(const AdjacencyMatrix& graph, int vertex_count,
                                                  int block_size) {
  std::vector<int> order;
  if (block_size == 0) return order;
  Eigen::SparseMatrix<float, Eigen::ColMajor, int> subgraph =
      graph.topLeftCorner(vertex_count, vertex_count).cast<float>();
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> permutation;
  Eigen::AMDOrdering<int>()(subgraph, permutation);
  for (int k = 0; k < vertex_count; ++k)
    if (permutation.indices()[k] < block_size) order.push_back(permutation.indices()[k]);
  return order;
}

// Orders the block by minimum degree with exact degrees. A linking variable counts twice in a
// degree, and is never eliminated.
std::vector<int> compute_exact_degree_order(const AdjacencyMatrix& graph, int block_size) {
  using VertexSet = std::bitset<kMaxExactDegreeSize>;
  VertexSet links;
  for (int i = block_size; i < graph.rows(); ++i) links.set(i);
  std::vector<VertexSet> neighbors(block_size);
  std::vector<std::size_t> degrees(block_size);
  const auto update_degree = [&](int i) {
    neighbors[i].reset(i);
    degrees[i] = neighbors[i].count() + (neighbors[i] & links).count();
  };
  for (int i = 0; i < block_size; ++i) {
    for (AdjacencyMatrix::InnerIterator edge(graph, i); edge; ++edge)
      neighbors[i].set(edge.index());
    update_degree(i);
  }
  std::vector<int> order(block_size);
  for (int& pivot : order) {
    pivot = static_cast<int>(std::ranges::min_element(degrees) - degrees.begin());
    degrees[pivot] = SIZE_MAX;
    for (int i = 0; i < block_size; ++i) {
      if (!neighbors[pivot][i]) continue;
      (neighbors[i] |= neighbors[pivot]).reset(pivot);
      update_degree(i);
    }
  }
  return order;
}

double estimate_iteration_flops(const BlockOrdering& ordering) {
  return kFactorizationsPerIteration * ordering.factor_flops + ordering.border_flops;
}

// Computes the fill of `order`. The indices of a column are the union of its neighbors and of the
// indices of its children in the elimination tree.
BlockOrdering eliminate_symbolically(const AdjacencyMatrix& graph, const std::vector<int>& order,
                                     ParallelContext& context) {
  const int n = static_cast<int>(order.size());
  BlockOrdering result;
  result.inverse_permutation.resize(n);
  for (int j = 0; j < n; ++j) result.inverse_permutation[order[j]] = j;
  FillPattern &fill = result.fill, &border = result.border_fill;
  std::vector<int> last_seen_in(graph.rows(), -1), first_child(n, -1), next_sibling(n, -1), rows;
  for (int j = 0; j < n; ++j) {
    if ((j + 1) % kColumnsPerInterruptCheck == 0) context.check_interrupt();
    rows.clear();
    const auto add_row = [&](int i) {
      if (i > j && last_seen_in[i] != j) {
        last_seen_in[i] = j;
        rows.push_back(i);
      }
    };
    for (AdjacencyMatrix::InnerIterator edge(graph, order[j]); edge; ++edge)
      add_row(edge.index() < n ? result.inverse_permutation[edge.index()] : edge.index());
    for (int child = first_child[j]; child >= 0; child = next_sibling[child]) {
      for (const int i : fill[child]) add_row(i);
      for (const int link : border[child]) add_row(n + link);
    }
    std::sort(rows.begin(), rows.end());
    for (const int i : rows) {
      if (i < n) {
        fill.items.push_back(i);
      } else {
        border.items.push_back(i - n);
      }
    }
    fill.finish_list();
    border.finish_list();
    const double fill_length = fill.length(j), border_length = border.length(j);
    if (fill_length > 0) next_sibling[j] = std::exchange(first_child[rows.front()], j);
    result.factor_flops += fill_length * fill_length;
    result.border_flops += border_length * (2 * fill_length + border_length);
  }
  return result;
}

// Returns an equivalent order that goes through the elimination tree level by level from its
// leaves, and keeps supernodes together. Consecutive pivots are then independent and of similar
// length, which improves instruction-level parallelism and branch prediction.
BlockOrdering reorder_by_level(const AdjacencyMatrix& graph, BlockOrdering ordering,
                               ParallelContext& context) {
  const FillPattern& fill = ordering.fill;
  const int n = static_cast<int>(ordering.inverse_permutation.size());
  if (n > kMaxLevelOrderSize) return ordering;
  std::vector<int> levels(n, 0), lengths(n), order(n);
  for (int j = 0; j < n; ++j)
    if (fill.length(j) > 0) {
      int& parent_level = levels[fill[j].front()];
      parent_level = std::max(parent_level, levels[j] + 1);
    }
  // All columns of a supernode take the sort key of its last column.
  for (int j = n - 1; j >= 0; --j) {
    const bool is_grouped =
        j + 1 < n && continues_supernode(fill, j + 1) && fill.length(j) > kMinSupernodeLength;
    levels[j] = is_grouped ? levels[j + 1] : levels[j];
    lengths[j] = is_grouped ? lengths[j + 1] : fill.length(j);
  }
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](int variable) {
    const int j = ordering.inverse_permutation[variable];
    return std::tuple{levels[j], lengths[j], j};
  });
  return eliminate_symbolically(graph, order, context);
}

}  // namespace

BlockOrdering compute_block_ordering(const BlockEntries& entries, std::vector<char> eliminate_first,
                                     ParallelContext& context) {
  const int block_size = entries.block_size;
  eliminate_first.resize(block_size, 0);
  const AdjacencyMatrix graph = add_initial_fill(build_symmetric_graph(entries), eliminate_first);
  const auto evaluate_order = [&](std::vector<int> order) {
    std::stable_partition(order.begin(), order.end(), [&](int i) { return eliminate_first[i]; });
    return eliminate_symbolically(graph, order, context);
  };
  BlockOrdering best =
      evaluate_order(compute_approximate_degree_order(graph, block_size, block_size));
  const auto update_best = [&](const std::vector<int>& order) {
    BlockOrdering candidate = evaluate_order(order);
    if (estimate_iteration_flops(candidate) < estimate_iteration_flops(best))
      best = std::move(candidate);
  };
  // The first order ignores the border, whose fill can exceed that of K.
  if (best.border_flops > kMinBorderCostFraction * estimate_iteration_flops(best)) {
    const int size = block_size + entries.link_count;
    update_best(compute_approximate_degree_order(graph, size, block_size));
    if (size <= kMaxExactDegreeSize) update_best(compute_exact_degree_order(graph, block_size));
  }
  return reorder_by_level(graph, std::move(best), context);
}

BlockOrdering build_identity_ordering(int block_size) {
  BlockOrdering ordering;
  ordering.inverse_permutation.resize(block_size);
  std::iota(ordering.inverse_permutation.begin(), ordering.inverse_permutation.end(), 0);
  ordering.fill.offsets.assign(block_size + 1, 0);
  ordering.border_fill.offsets.assign(block_size + 1, 0);
  return ordering;
}

}  // namespace bvi
