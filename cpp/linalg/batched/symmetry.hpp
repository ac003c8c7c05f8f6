// Finds row signs that make a block's matrix symmetric. Such signs exist for the KKT system of an
// optimization problem, and allow an L D L' factorization at half the cost of L U.
#pragma once

#include <optional>
#include <utility>
#include <vector>

#include "linalg/batched/block_pattern.hpp"

namespace bvi {

// Pairs each off-diagonal entry that is not skew with an entry at the transposed position. Returns
// the value indices (upper, lower) of the pairs, or nothing if some entry has no transpose.
std::optional<std::vector<std::pair<int, int>>> find_transpose_pairs(const BlockEntries& entries);

// Sets `pattern.row_signs`, or clears it if no signs make the matrix symmetric. `relations` is the
// result of BatchedArray::compare_pairs() on `pattern.transpose_pairs`.
void update_row_signs(const BlockEntries& entries, const std::vector<PairRelation>& relations,
                      BlockPattern& pattern);

}  // namespace bvi
