// Non-owning views of per-scenario data, in the row-major layout that NumPy supplies.
#pragma once

#include <vector>

#include "util/simd.hpp"

namespace bvi {

// A row-major array with one row per scenario or, if `is_shared`, one row for all scenarios.
struct TableSegment {
  const double* data;
  Index column_count;
  bool is_shared;
  // True if the previous BatchedArray::assign() received the same array at the same index.
  bool is_unchanged = false;

  const double* row(Index scenario) const {
    return data + (is_shared ? 0 : scenario * column_count);
  }
};

// The horizontal concatenation of its segments.
using ScenarioTable = std::vector<TableSegment>;

}  // namespace bvi
