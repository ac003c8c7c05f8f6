// Removes vertices from a graph before it is ordered, by assigning them to the beginning or to the
// end of the pivot order.
#pragma once

#include <numeric>
#include <utility>
#include <vector>

#include "linalg/ordering/graph.hpp"

namespace bvi {

// A prefix and a suffix of a pivot order, and the graph of the vertices that are in neither. Each
// removal renumbers the remaining vertices, and the predicates receive the current numbers.
class ReducedGraph {
 public:
  ReducedGraph(Graph full_graph, ParallelContext& context)
      : graph_(std::move(full_graph)), original_indices_(graph_.size()), context_(context) {
    std::iota(original_indices_.begin(), original_indices_.end(), 0);
  }

  const Graph& graph() const { return graph_; }

  // Appends to the prefix a maximal independent set of the vertices that satisfy `predicate`, and
  // adds their fill to the graph. Returns the size of the set.
  template <class Predicate>
  int eliminate_independent_set(Predicate predicate) {
    std::vector<char> is_removed(graph_.size(), 0), has_removed_neighbor = is_removed;
    for (int i = 0; i < graph_.size(); ++i) {
      if (has_removed_neighbor[i] || !predicate(i)) continue;
      is_removed[i] = 1;
      for (const int j : graph_[i]) has_removed_neighbor[j] = 1;
    }
    return remove_vertices(is_removed, prefix_, /*add_fill=*/true);
  }

  // Appends to the suffix the vertices that satisfy `predicate`.
  template <class Predicate>
  void postpone_vertices(Predicate predicate) {
    std::vector<char> is_removed(graph_.size());
    for (int i = 0; i < graph_.size(); ++i) is_removed[i] = predicate(i);
    remove_vertices(is_removed, suffix_, /*add_fill=*/false);
  }

  // Returns the order of the full graph that has `reduced_order` between the prefix and the suffix.
  std::vector<int> expand_order(const std::vector<int>& reduced_order) const {
    std::vector<int> full_order = prefix_;
    for (const int i : reduced_order) full_order.push_back(original_indices_[i]);
    full_order.insert(full_order.end(), suffix_.begin(), suffix_.end());
    return full_order;
  }

 private:
  // Moves the vertices in the mask `is_removed` to `destination`, and returns their number.
  int remove_vertices(const std::vector<char>& is_removed, std::vector<int>& destination,
                      bool add_fill) {
    const int size = graph_.size();
    std::vector<int> new_index(size, -1), remaining_vertices;
    for (int i = 0; i < size; ++i) {
      if (!is_removed[i]) new_index[i] = static_cast<int>(remaining_vertices.size());
      (is_removed[i] ? destination : remaining_vertices).push_back(original_indices_[i]);
    }
    if (std::ssize(remaining_vertices) == size) return 0;
    Graph remaining_graph;
    std::vector<int> last_seen_from(size, -1);
    for (int i = 0; i < size; ++i) {
      if (is_removed[i]) continue;
      context_.check_interrupt_periodically(i);
      last_seen_from[i] = i;
      const auto add_neighbor = [&](int j) {
        if (std::exchange(last_seen_from[j], i) != i) remaining_graph.items.push_back(new_index[j]);
      };
      for (const int j : graph_[i]) {
        if (!is_removed[j]) {
          add_neighbor(j);
        } else if (add_fill) {
          for (const int k : graph_[j]) add_neighbor(k);
        }
      }
      remaining_graph.finish_list();
    }
    graph_ = std::move(remaining_graph);
    original_indices_ = std::move(remaining_vertices);
    return size - graph_.size();
  }

  Graph graph_;
  std::vector<int> original_indices_;  // The index in the full graph of each remaining vertex.
  ParallelContext& context_;
  std::vector<int> prefix_, suffix_;
};

}  // namespace bvi
