// Sorts connected components into groups of blocks with corresponding vertices.
#pragma once

#include <vector>

#include "structure/block_detection.hpp"

namespace bvi {

// Returns the groups among `components`, which are sets of vertices of `input`. A component that
// matches too few others is in no group. `is_dense` is the mask of the vertices whose edges are
// ignored when components are compared. There are no groups if they would have fewer than
// `min_vertex_count` vertices in all.
std::vector<BlockGroupShape> match_blocks(const RepeatedGraph& input,
                                          const CompressedLists<int>& components,
                                          const std::vector<char>& is_dense,
                                          double min_vertex_count, ParallelContext& context);

}  // namespace bvi
