// Chooses the pivot order of a block, and computes the fill of its factors and of its border.
#pragma once

#include <vector>

#include "linalg/batched/block_pattern.hpp"

namespace bvi {

// A pivot order with its fill and its cost. The members have the meanings given in BlockPattern.
struct BlockOrdering {
  std::vector<int> inverse_permutation;
  FillPattern fill, border_fill;
  double factor_flops = 0, border_flops = 0;
};

// Returns true if column k of `fill`, where k > 0, is in the same supernode as column k - 1.
inline bool continues_supernode(const FillPattern& fill, int k) {
  return fill.length(k - 1) == fill.length(k) + 1 && fill[k - 1].front() == k;
}

// Returns the cheapest of up to three minimum degree orders, counting the cost of the border. The
// variables in the mask `eliminate_first`, which may be empty, precede their neighbors.
BlockOrdering compute_block_ordering(const BlockEntries& entries, std::vector<char> eliminate_first,
                                     ParallelContext& context);

// Returns the original order with empty fill patterns, for a block that is never factored.
BlockOrdering build_identity_ordering(int block_size);

}  // namespace bvi
