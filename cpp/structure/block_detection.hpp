// Detects repeated diagonal blocks in a sparse matrix, independently of the order of its rows.
//
// A block is a small connected set of vertices that is adjacent to no other block. Blocks with the
// same pattern form a group, and are eliminated together in SIMD lanes. The vertices in no block
// are the linking variables, or links.
#pragma once

#include <vector>

#include "linalg/ordering/graph.hpp"
#include "util/hash.hpp"

namespace bvi {

// The vertices of the blocks of one group, and the links adjacent to them.
struct BlockGroupShape {
  int block_size = 0;
  int private_link_count = 0;
  std::vector<int> vertices;  // `block_size` for each block, in corresponding order.
  // The links that differ between blocks: `private_link_count` for each block, -1 for none.
  std::vector<int> private_links;
  std::vector<int> shared_links;  // The links that are the same for all blocks, sorted.

  int block_count() const { return static_cast<int>(vertices.size()) / block_size; }
};

// Represents `copy_count` copies of the first `repeated_vertex_count` vertices of `graph`, one for
// each scenario. All copies share the remaining vertices.
struct RepeatedGraph {
  Graph graph;
  std::vector<Hash> labels;  // Vertices with different labels are never matched.
  int repeated_vertex_count;
  Index copy_count;
};

// Returns the groups of blocks in one copy of `input`, or an empty vector if they would cover no
// more than half of its vertices, or fewer than `min_vertex_count`.
std::vector<BlockGroupShape> detect_blocks(const RepeatedGraph& input, double min_vertex_count,
                                           ParallelContext& context);

}  // namespace bvi
