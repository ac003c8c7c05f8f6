#include "linalg/batched/block_pattern.hpp"

#include <numeric>
#include <utility>

#include "linalg/batched/block_ordering.hpp"
#include "linalg/batched/symmetry.hpp"

namespace bvi {
namespace {

// The columns that are processed between interrupt checks.
constexpr int kColumnsPerInterruptCheck = 256;
// A row of the border is dense if it contains more than one in this many of the linking variables
// that the border contains. Its outer product then fills a ninth of the dense one, and a dense
// product costs about a ninth as much per entry as a scattered one.
constexpr int kDenseRowRatio = 3;

// Returns a submatrix of `entries`, in pivot order. map_entry(i, j) returns true for an entry of
// the submatrix, and converts its arguments in place to the coordinates there.
template <class EntryMap>
SignedRows extract_submatrix(const BlockEntries& entries,
                             const std::vector<int>& inverse_permutation, int row_count,
                             EntryMap map_entry) {
  const auto permute = [&](int i) { return i < entries.block_size ? inverse_permutation[i] : i; };
  auto lists = CompressedLists<SignedRows::Term>::from_generator(2 * row_count, [&](auto add) {
    for (Index k = 0; k < std::ssize(entries.rows); ++k) {
      const int occurrence_count = k < entries.first_skew_index ? 1 : 2;
      for (int is_negative = 0; is_negative < occurrence_count; ++is_negative) {
        int i = permute(entries.rows[k]), j = permute(entries.cols[k]);
        if (is_negative) std::swap(i, j);
        if (map_entry(i, j)) add(2 * i + is_negative, {j, static_cast<int>(k)});
      }
    }
  });
  return {std::move(lists.offsets), std::move(lists.items)};
}

// Lists the earlier columns that update each pivot, and groups those of one supernode.
CompressedLists<SupernodeUpdate> plan_supernode_updates(const BlockPattern& pattern,
                                                        ParallelContext& context) {
  const FillPattern& fill = pattern.fill;
  std::vector<std::vector<SupernodeUpdate>> updates_by_target(pattern.block_size);
  for (int k = 0; k < pattern.block_size; ++k) {
    if ((k + 1) % kColumnsPerInterruptCheck == 0) context.check_interrupt();
    const bool is_same_supernode =
        k > 0 && continues_supernode(fill, k) &&
        pattern.border_fill.length(k - 1) == pattern.border_fill.length(k);
    for (Index t = fill.offsets[k]; t < fill.offsets[k + 1]; ++t) {
      std::vector<SupernodeUpdate>& updates = updates_by_target[fill.items[t]];
      if (is_same_supernode && updates.back().column_count < BlockPattern::kMaxUpdateColumnCount) {
        ++updates.back().column_count;
      } else {
        updates.push_back({.first_column = k,
                           .column_count = 1,
                           .tail_length = static_cast<int>(fill.offsets[k + 1] - t - 1)});
      }
    }
  }
  CompressedLists<SupernodeUpdate> lists;
  for (const std::vector<SupernodeUpdate>& updates : updates_by_target) {
    lists.items.insert(lists.items.end(), updates.begin(), updates.end());
    lists.finish_list();
  }
  return lists;
}

// Divides the nonempty rows of the border into dense and sparse ones, and lists the linking
// variables of the dense rows.
void classify_border_rows(BlockPattern& pattern) {
  const FillPattern& fill = pattern.border_fill;
  std::vector<char> is_in_border(pattern.link_count, 0), is_in_dense_row(pattern.link_count, 0);
  for (const int link : fill.items) is_in_border[link] = 1;
  const auto border_link_count = std::ranges::count(is_in_border, 1);
  for (int j = 0; j < pattern.block_size; ++j) {
    if (kDenseRowRatio * fill.length(j) > border_link_count) {
      pattern.dense_border_rows.push_back(j);
      for (const int link : fill[j]) is_in_dense_row[link] = 1;
    } else if (fill.length(j) > 0) {
      pattern.sparse_border_rows.push_back(j);
    }
  }
  for (int link = 0; link < pattern.link_count; ++link) {
    pattern.dense_link_indices.push_back(static_cast<int>(pattern.dense_links.size()));
    if (is_in_dense_row[link]) pattern.dense_links.push_back(link);
  }
  // The padding subtracts zeros from the entries of linking variable 0.
  while (pattern.dense_links.size() % BlockPattern::kSchurTileSize != 0)
    pattern.dense_links.push_back(0);
}

}  // namespace

BlockPattern::BlockPattern(const BlockEntries& entries, bool will_factor, ParallelContext& context,
                           const std::vector<char>& eliminate_first)
    : block_size(entries.block_size), link_count(entries.link_count) {
  BlockOrdering ordering = will_factor ? compute_block_ordering(entries, eliminate_first, context)
                                       : build_identity_ordering(block_size);
  inverse_permutation = std::move(ordering.inverse_permutation);
  fill = std::move(ordering.fill);
  border_fill = std::move(ordering.border_fill);
  factor_flops = ordering.factor_flops;
  border_flops = ordering.border_flops;

  const int n = block_size;
  const auto extract = [&](int row_count, auto map_entry) {
    context.check_interrupt();
    return extract_submatrix(entries, inverse_permutation, row_count, map_entry);
  };
  K = extract(n, [n](int& i, int& j) { return i < n && j < n; });
  E = extract(n, [n](int& i, int& j) { return i < n && (j -= n) >= 0; });
  C = extract(link_count, [n](int& i, int& j) { return (i -= n) >= 0 && j < n; });
  D = extract(link_count, [n](int& i, int& j) { return (i -= n) >= 0 && (j -= n) >= 0; });
  K_upper = extract(n, [n](int& i, int& j) { return i <= j && j < n; });
  K_lower_transposed = extract(n, [n](int& i, int& j) {
    std::swap(i, j);
    return i < j && j < n;
  });
  C_transposed = extract(n, [n](int& i, int& j) {
    std::swap(i, j);
    return i < n && (j -= n) >= 0;
  });

  for (int j = 0; j < n; ++j)
    if (E.offsets[2 * j + 2] > E.offsets[2 * j]) linked_rows.push_back(j);
  classify_border_rows(*this);
  if (will_factor) schedule = BlockSchedule(*this, context);
  if (!schedule.crout_program) supernode_updates = plan_supernode_updates(*this, context);
  if (!will_factor) return;
  if (auto pairs = find_transpose_pairs(entries)) {
    is_structurally_symmetric = true;
    transpose_pairs = std::move(*pairs);
  }
}

}  // namespace bvi
