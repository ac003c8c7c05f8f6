#include "linalg/ordering/elimination_tree.hpp"

#include <numeric>
#include <utility>

namespace bvi {
namespace {

std::vector<int> invert_permutation(const std::vector<int>& order) {
  std::vector<int> inverse(order.size());
  for (std::size_t k = 0; k < order.size(); ++k) inverse[order[k]] = static_cast<int>(k);
  return inverse;
}

// Returns the parent of each column, by Liu's algorithm with path compression.
std::vector<int> find_parents(const Graph& graph, const std::vector<int>& order,
                              ParallelContext& context) {
  const std::vector<int> inverse_permutation = invert_permutation(order);
  std::vector<int> parent(order.size(), -1), ancestor = parent;
  for (int j = 0; j < graph.size(); ++j) {
    context.check_interrupt_periodically(j);
    for (const int neighbor : graph[order[j]])
      for (int i = inverse_permutation[neighbor]; i >= 0 && i < j;) {
        if (ancestor[i] < 0) parent[i] = j;
        i = std::exchange(ancestor[i], j);
      }
  }
  return parent;
}

// Renumbers the columns in postorder. If the column counts are known, the child with the largest
// count is ordered last, so that it can form a supernode with its parent.
void sort_in_postorder(EliminationTree& tree) {
  const int size = static_cast<int>(tree.order.size());
  const std::vector<int> counts = tree.column_counts;
  std::vector<int> subtree_size(size, 1), last_child(size, -1);
  for (int j = 0; j < size; ++j) {
    const int parent = tree.parent[j];
    if (parent < 0) continue;
    subtree_size[parent] += subtree_size[j];
    if (last_child[parent] < 0 || counts.empty() || counts[j] >= counts[last_child[parent]])
      last_child[parent] = j;
  }
  // Each subtree takes a contiguous range of indices. They are assigned from the roots down, and
  // unassigned_end[j] is the end of the range that remains for the other children of column j.
  std::vector<int> new_index(size), unassigned_end(size), new_order(size), new_parent(size);
  int unassigned_root_end = size;
  for (int j = size - 1; j >= 0; --j) {
    const int parent = tree.parent[j];
    if (parent >= 0 && last_child[parent] == j) {
      new_index[j] = new_index[parent] - 1;
    } else {
      int& range_end = parent < 0 ? unassigned_root_end : unassigned_end[parent];
      new_index[j] = range_end - 1;
      range_end -= subtree_size[j];
    }
    unassigned_end[j] = new_index[j] - (last_child[j] < 0 ? 0 : subtree_size[last_child[j]]);
    new_order[new_index[j]] = tree.order[j];
    new_parent[new_index[j]] = parent < 0 ? -1 : new_index[parent];
    if (!counts.empty()) tree.column_counts[new_index[j]] = counts[j];
  }
  tree.order = std::move(new_order);
  tree.parent = std::move(new_parent);
}

// Sets `column_counts` and `flops` of a postordered tree, by the algorithm of Gilbert, Ng and
// Peyton. Each row of the factor is a subtree. It is marked with +1 at its leaves, and with -1 at
// its root and at the common ancestors of consecutive leaves. The count of a column is then the sum
// of the marks on its descendants.
void compute_column_counts(const Graph& graph, EliminationTree& tree, ParallelContext& context) {
  const int size = graph.size();
  const std::vector<int> inverse_permutation = invert_permutation(tree.order);
  std::vector<int> previous_column(size, -1), ancestor(size);
  std::iota(ancestor.begin(), ancestor.end(), 0);
  std::vector<int>& counts = tree.column_counts;
  counts.assign(size, 0);
  for (int j = 0; j < size; ++j) {
    context.check_interrupt_periodically(j);
    for (const int neighbor : graph[tree.order[j]]) {
      const int row = inverse_permutation[neighbor];
      if (row < j) continue;
      int common_ancestor = previous_column[row] < 0 ? row : previous_column[row];
      while (ancestor[common_ancestor] != common_ancestor)
        common_ancestor = ancestor[common_ancestor] = ancestor[ancestor[common_ancestor]];
      ++counts[j];
      --counts[common_ancestor];
      previous_column[row] = j;
    }
    tree.flops += static_cast<double>(counts[j]) * counts[j];
    if (tree.parent[j] < 0) continue;
    ancestor[j] = tree.parent[j];
    counts[tree.parent[j]] += counts[j];
  }
}

}  // namespace

EliminationTree build_elimination_tree(const Graph& graph, std::vector<int> order,
                                       ParallelContext& context) {
  EliminationTree tree;
  tree.parent = find_parents(graph, order, context);
  tree.order = std::move(order);
  sort_in_postorder(tree);
  compute_column_counts(graph, tree, context);
  sort_in_postorder(tree);
  return tree;
}

}  // namespace bvi
