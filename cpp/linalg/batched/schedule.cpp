#include "linalg/batched/schedule.hpp"

#include "linalg/batched/block_pattern.hpp"

namespace bvi {
namespace {

using Term = DotProductList::Term;
using TermLists = CompressedLists<Term>;

// With more flops, the columns are long enough for supernodes, and the indices of a CroutProgram
// would evict the values from the cache.
constexpr double kMaxCroutFlops = 60'000;
// Building a CroutProgram takes a table of link_count^2 integers, which this limit keeps small.
constexpr int kMaxCroutLinkCount = 400;

// Calls visit(pivot, index, entry) for each entry of `fill`, where `index` is fill.items[entry].
template <class Visitor>
void for_each_entry(const FillPattern& fill, Visitor visit) {
  for (int j = 0; j < fill.size(); ++j)
    for (Index t = fill.offsets[j]; t < fill.offsets[j + 1]; ++t)
      visit(j, fill.items[t], static_cast<int>(t));
}

// Calls visit(col, value_index, sign) for each term of `row`.
template <class Visitor>
void for_each_signed_term(const SignedRows& rows, int row, Visitor visit) {
  for (Index t = rows.offsets[2 * row]; t < rows.offsets[2 * row + 2]; ++t)
    visit(rows.terms[t].col, rows.terms[t].value_index, t < rows.offsets[2 * row + 1] ? 1.0 : -1.0);
}

// Returns the height of each pivot in the elimination tree. A leaf has height 0.
std::vector<int> compute_heights(const BlockPattern& pattern) {
  std::vector<int> heights(pattern.block_size, 0);
  for_each_entry(pattern.fill,
                 [&](int j, int i, int) { heights[i] = std::max(heights[i], heights[j] + 1); });
  return heights;
}

// Builds the plan of K, or of the border if `is_border`. upper_columns[j] lists (entry, row) for
// the entries of U above pivot j.
CroutPlan build_crout_plan(const BlockPattern& pattern, bool is_border,
                           const TermLists& upper_columns, const std::vector<int>& heights) {
  const FillPattern& fill = is_border ? pattern.border_fill : pattern.fill;
  const int entry_count = static_cast<int>(fill.items.size());
  CroutPlan plan;
  for_each_entry(fill, [&](int j, int, int) { plan.entry_pivots.push_back(j); });
  // Maps a column to its entry in the row of the selected pivot.
  std::vector<int> entry_of_column(is_border ? pattern.link_count : pattern.block_size);
  const auto select_pivot = [&](int j) {
    for (Index t = fill.offsets[j]; t < fill.offsets[j + 1]; ++t)
      entry_of_column[fill.items[t]] = static_cast<int>(t);
    if (!is_border) entry_of_column[j] = entry_count + j;
  };
  for (int j = 0; j < pattern.block_size; ++j) {
    select_pivot(j);
    const auto append_loads = [&](const SignedRows& rows, std::vector<CroutPlan::Load>& loads) {
      for_each_signed_term(rows, j, [&](int col, int value_index, double sign) {
        if (entry_of_column[col] < entry_count)
          loads.push_back({entry_of_column[col], value_index, sign});
      });
    };
    append_loads(is_border ? pattern.E : pattern.K_upper, plan.upper_loads);
    append_loads(is_border ? pattern.C_transposed : pattern.K_lower_transposed, plan.lower_loads);
  }
  const int update_count = entry_count + (is_border ? 0 : pattern.block_size);
  const TermLists terms = TermLists::from_generator(update_count, [&](auto add) {
    for (int j = 0; j < pattern.block_size; ++j) {
      select_pivot(j);
      for (const auto [entry, row] : upper_columns[j])
        for (Index t = is_border ? fill.offsets[row] : entry; t < fill.offsets[row + 1]; ++t)
          add(entry_of_column[fill.items[t]], {entry, static_cast<int>(t)});
    }
  });
  // The entries of a pivot are scaled by its inverse, so they are one level after it.
  plan.updates = DotProductList(terms, [&](int k) {
    return k < entry_count ? 2 * heights[plan.entry_pivots[k]] + 1 : 2 * heights[k - entry_count];
  });
  return plan;
}

// Sets `schur_entries` and `schur_updates` of `program`.
void plan_schur_updates(const BlockPattern& pattern, CroutProgram& program) {
  const FillPattern& fill = pattern.border_fill;
  const int link_count = pattern.link_count;
  // Calls visit(column-major index in the Schur complement, pair of border entries).
  const auto for_each_product = [&](auto visit) {
    for (const int j : pattern.sparse_border_rows)
      for (Index s = fill.offsets[j]; s < fill.offsets[j + 1]; ++s)
        for (Index t = s; t < fill.offsets[j + 1]; ++t)
          visit(fill.items[t] + fill.items[s] * link_count,
                Term{static_cast<int>(t), static_cast<int>(s)});
  };
  std::vector<int> update_index(link_count * link_count, -1);
  for_each_product([&](int flat_index, Term) {
    if (update_index[flat_index] >= 0) return;
    update_index[flat_index] = static_cast<int>(program.schur_entries.size());
    program.schur_entries.emplace_back(flat_index % link_count, flat_index / link_count);
  });
  const auto generate_terms = [&](auto add) {
    for_each_product([&](int flat_index, Term term) { add(update_index[flat_index], term); });
  };
  program.schur_updates =
      DotProductList(TermLists::from_generator(std::ssize(program.schur_entries), generate_terms));
}

CroutProgram build_crout_program(const BlockPattern& pattern, const TermLists& upper_columns,
                                 const std::vector<int>& heights) {
  CroutProgram program;
  program.block = build_crout_plan(pattern, /*is_border=*/false, upper_columns, heights);
  program.border = build_crout_plan(pattern, /*is_border=*/true, upper_columns, heights);
  for (int j = 0; j < pattern.block_size; ++j)
    for_each_signed_term(pattern.K_upper, j, [&](int col, int value_index, double sign) {
      if (col == j) program.diagonal_loads.push_back({j, value_index, sign});
    });
  plan_schur_updates(pattern, program);
  return program;
}

}  // namespace

SparseProduct::SparseProduct(const SignedRows& rows) {
  const int row_count = static_cast<int>(rows.offsets.size() / 2);
  for (const int is_negative : {0, 1}) {
    TermLists terms;
    for (int i = 0; i < row_count; ++i) {
      const int range = 2 * i + is_negative;
      for (Index t = rows.offsets[range]; t < rows.offsets[range + 1]; ++t)
        terms.items.push_back({rows.terms[t].value_index, rows.terms[t].col});
      terms.finish_list();
    }
    (is_negative ? negative_terms : positive_terms) = DotProductList(terms);
  }
}

BlockSchedule::BlockSchedule(const BlockPattern& pattern, ParallelContext& context)
    : K(pattern.K), E(pattern.E), C(pattern.C) {
  const FillPattern& fill = pattern.fill;
  const std::vector<int> heights = compute_heights(pattern);
  context.check_interrupt();
  // In both solves, the term whose operand is computed last is added last, which shortens the
  // dependency chain.
  const TermLists upper_columns = TermLists::from_generator(pattern.block_size, [&](auto add) {
    for_each_entry(fill, [&](int j, int i, int entry) { add(i, {entry, j}); });
  });
  forward_solve = DotProductList(upper_columns, [&](int j) { return heights[j]; });
  context.check_interrupt();
  TermLists upper_rows;
  for (int j = 0; j < pattern.block_size; ++j) {
    for (Index t = fill.offsets[j + 1] - 1; t >= fill.offsets[j]; --t)
      upper_rows.items.push_back({static_cast<int>(t), fill.items[t]});
    upper_rows.finish_list();
  }
  backward_solve =
      DotProductList(upper_rows, [&](int j) { return pattern.block_size - heights[j]; });

  if (pattern.factor_flops + pattern.border_flops <= kMaxCroutFlops &&
      pattern.link_count <= kMaxCroutLinkCount)
    crout_program = build_crout_program(pattern, upper_columns, heights);
}

}  // namespace bvi
