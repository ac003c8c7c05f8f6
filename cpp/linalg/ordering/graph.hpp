// The undirected adjacency graph of a sparse matrix.
#pragma once

#include <vector>

#include "parallel/parallel_for.hpp"
#include "util/compressed_lists.hpp"

namespace bvi {

// The neighbors of each vertex, without duplicates or self-loops.
using Graph = CompressedLists<int>;

// Builds a graph from generate_edges(add_edge), which must call add_edge(i, j) for every edge, in
// either direction and any number of times. The generator runs twice.
template <class EdgeGenerator>
Graph build_graph(int vertex_count, EdgeGenerator generate_edges, ParallelContext& context) {
  Index edge_count = 0;
  Graph graph = Graph::from_generator(vertex_count, [&](auto add) {
    generate_edges([&](int i, int j) {
      context.check_interrupt_periodically(++edge_count);
      if (i == j) return;
      add(i, j);
      add(j, i);
    });
  });
  // Remove the duplicates in place.
  std::vector<int> last_seen_from(vertex_count, -1);
  Index write_index = 0, read_index = 0;
  for (int i = 0; i < vertex_count; ++i) {
    context.check_interrupt_periodically(i);
    for (; read_index < graph.offsets[i + 1]; ++read_index) {
      const int j = graph.items[read_index];
      if (last_seen_from[j] != i) graph.items[write_index++] = j;
      last_seen_from[j] = i;
    }
    graph.offsets[i + 1] = write_index;
  }
  graph.items.resize(write_index);
  return graph;
}

}  // namespace bvi
