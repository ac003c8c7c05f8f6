// Caches the results of symbolic analyses for later solves with the same sparsity pattern.
//
// A key must hash every input of its analysis. A cache hit then returns exactly what the analysis
// would compute, and changes no iterate.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "linalg/ordering/elimination_tree.hpp"
#include "structure/block_detection.hpp"
#include "util/hash.hpp"

namespace bvi {

// The cached results of one kind of analysis, for one solve.
template <class Result>
class AnalysisCache {
 public:
  Index hit_count() const { return hit_count_; }

  // Makes available the entries that `previous` used. Unused entries are not passed on again, so
  // the cache does not grow along a chain of warm starts.
  void inherit_from(const AnalysisCache& previous) { available_entries_ = previous.used_entries_; }

  // Returns the result stored under `key`, or else compute(), for a graph of `vertex_count`.
  template <class Analysis>
  Result get_or_compute(Index vertex_count, const HashBuilder& key, Analysis compute) {
    if (vertex_count < kMinVertexCount) return compute();
    const auto entry = available_entries_.find(key.value());
    const bool is_hit = entry != available_entries_.end();
    hit_count_ += is_hit;
    const auto result = is_hit ? entry->second : std::make_shared<Result>(compute());
    if (used_entries_.size() < kMaxEntryCount)
      used_entries_[key.value()] = available_entries_[key.value()] = result;
    return *result;
  }

 private:
  // The analysis of a smaller graph takes less than a millisecond, and is not cached.
  static constexpr Index kMinVertexCount = 1000;
  // Bounds the memory, since a decomposition method has a new pattern in every iteration.
  static constexpr std::size_t kMaxEntryCount = 4;

  Index hit_count_ = 0;
  std::map<Hash, std::shared_ptr<const Result>> available_entries_, used_entries_;
};

// The caches of block detection and of the ordering of the linking variables.
struct SymbolicCache {
  AnalysisCache<std::vector<BlockGroupShape>> block_groups;
  AnalysisCache<EliminationTree> orderings;
};

}  // namespace bvi
