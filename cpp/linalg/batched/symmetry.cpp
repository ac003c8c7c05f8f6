#include "linalg/batched/symmetry.hpp"

#include <algorithm>
#include <compare>

#include "linalg/sign_constraints.hpp"

namespace bvi {
namespace {

// An off-diagonal entry, with its coordinates reflected into the upper triangle.
struct TriangleEntry {
  int row, col, value_index;

  auto operator<=>(const TriangleEntry&) const = default;
};

}  // namespace

std::optional<std::vector<std::pair<int, int>>> find_transpose_pairs(const BlockEntries& entries) {
  std::vector<TriangleEntry> upper, lower;
  for (int k = 0; k < entries.first_skew_index; ++k) {
    const int i = entries.rows[k], j = entries.cols[k];
    if (i != j) (i < j ? upper : lower).push_back({std::min(i, j), std::max(i, j), k});
  }
  if (upper.size() != lower.size()) return std::nullopt;
  std::sort(upper.begin(), upper.end());
  std::sort(lower.begin(), lower.end());
  std::vector<std::pair<int, int>> pairs;
  for (std::size_t t = 0; t < upper.size(); ++t) {
    if (lower[t].row != upper[t].row || lower[t].col != upper[t].col) return std::nullopt;
    pairs.emplace_back(upper[t].value_index, lower[t].value_index);
  }
  return pairs;
}

void update_row_signs(const BlockEntries& entries, const std::vector<PairRelation>& relations,
                      BlockPattern& pattern) {
  pattern.row_signs.clear();
  if (!pattern.is_structurally_symmetric || relations.size() < pattern.transpose_pairs.size())
    return;
  SignConstraints constraints(entries.block_size + entries.link_count);
  for (std::size_t k = entries.first_skew_index; k < entries.rows.size(); ++k)
    constraints.add_constraint(entries.rows[k], entries.cols[k], /*is_opposite=*/true);
  for (std::size_t t = 0; t < relations.size(); ++t) {
    const int k = pattern.transpose_pairs[t].first;
    // A pair of zeros is both equal and opposite, and constrains nothing.
    if (relations[t].is_equal != relations[t].is_opposite)
      constraints.add_constraint(entries.rows[k], entries.cols[k], relations[t].is_opposite);
  }
  const std::vector<double> signs = constraints.solve_signs();
  if (signs.empty()) return;
  pattern.row_signs = signs;
  for (int i = 0; i < pattern.block_size; ++i)
    pattern.row_signs[pattern.inverse_permutation[i]] = signs[i];
}

}  // namespace bvi
