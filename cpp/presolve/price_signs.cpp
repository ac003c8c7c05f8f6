#include "presolve/price_signs.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace bvi {
namespace {

// The number of Jacobian entries and unknowns that one task processes.
constexpr Index kEntriesPerChunk = 100'000;
// A round carries information once between the scenarios and the linking unknowns. Few problems
// need more than three, and stopping early only leaves more directions open.
constexpr int kMaxRoundCount = 12;
// The rule distinguishes none, one and several terms of a sign.
constexpr int kSeveralTerms = 2;

// The number of terms of a condition that may be positive, and that may be negative.
using TermCounts = std::array<int, 2>;

SignSet multiply_signs(SignSet signs, int coefficient_sign) {
  const auto reversed = static_cast<SignSet>((signs >> 1 | signs << 1) & kBothSigns);
  return static_cast<SignSet>(signs * (coefficient_sign > 0) | reversed * (coefficient_sign < 0));
}

// Writes the initial sign sets of `segment`, whose first unknown has the index `offset`.
void classify_segment(const PriceSignProblem& problem, PriceDirections directions,
                      const SolutionSegment& segment, Index scenario, Index offset, SignSet* prices,
                      SignSet* conditions) {
  const double *x = segment.values.row(scenario), *f = segment.conditions.row(scenario);
  const double *lower = segment.lower.row(scenario), *upper = segment.upper.row(scenario);
  for (Index j = 0; j < segment.values.column_count; ++j) {
    const double lower_slack = x[j] - lower[j], upper_slack = upper[j] - x[j];
    const bool is_movable_price =
        problem.is_price[offset + j] && lower[j] < upper[j] &&
        std::abs(f[j]) <= std::max(std::min(lower_slack, upper_slack), problem.zero_tol);
    const double max_slack = std::max(std::abs(f[j]), problem.zero_tol);
    int price = kBothSigns;
    int condition =
        kPositiveSign * (lower_slack <= std::min(max_slack, upper_slack + problem.zero_tol)) |
        kNegativeSign * (upper_slack <= std::min(max_slack, lower_slack + problem.zero_tol));
    if (directions != PriceDirections::kAny)
      price = kPositiveSign * std::isinf(upper[j]) | kNegativeSign * std::isinf(lower[j]);
    else if (condition != 0)
      condition = kBothSigns;
    if (directions == PriceDirections::kRemovableRays) {
      if (std::min(lower_slack, upper_slack) <= problem.zero_tol) price = 0;
      if (condition != kBothSigns && std::abs(f[j]) <= problem.zero_tol) condition = 0;
    }
    prices[j] = static_cast<SignSet>(is_movable_price ? price : 0);
    conditions[j] = static_cast<SignSet>(is_movable_price ? 0 : condition);
  }
}

// What the scenarios know about the linking unknowns and their conditions.
struct LinkingSigns {
  std::vector<SignSet> prices;
  std::vector<TermCounts> term_counts;

  bool operator==(const LinkingSigns&) const = default;

  void merge(const SignSet* other_prices, const TermCounts* other_counts) {
    for (Index j = 0; j < std::ssize(prices); ++j) {
      prices[j] &= other_prices[j];
      for (int side : {0, 1})
        term_counts[j][side] =
            std::min(term_counts[j][side] + other_counts[j][side], kSeveralTerms);
    }
  }
};

// Applies the rule within one scenario at a time.
class ScenarioPropagator {
 public:
  ScenarioPropagator(const PricePattern& pattern, const LinkingSigns& linking,
                     const SignSet* linking_conditions)
      : pattern_(pattern),
        linking_(linking),
        linking_conditions_(linking_conditions),
        block_size_(pattern.block_size),
        prices_(pattern.by_row.size()),
        term_counts_(pattern.by_row.size()),
        coefficient_signs_(pattern.entries.size()) {}

  // Narrows `block_prices`, and merges the deductions about the linking unknowns into `deductions`.
  void propagate(Index scenario, SignSet* block_prices, const SignSet* block_conditions,
                 LinkingSigns& deductions) {
    std::copy_n(block_prices, block_size_, prices_.begin());
    std::ranges::copy(linking_.prices, prices_.begin() + block_size_);
    if (std::ranges::none_of(prices_, std::identity{})) return;
    count_terms(scenario);
    for (Index row = 0; row < std::ssize(prices_); ++row) {
      if (term_counts_[row][0] + term_counts_[row][1] == 0) continue;
      if (row < block_size_)
        apply_rule(row, block_conditions[row], term_counts_[row]);
      else
        apply_rule(row, linking_conditions_[row - block_size_],
                   linking_.term_counts[row - block_size_]);
      while (!pending_rows_.empty()) {
        const int pending_row = pending_rows_.back();
        pending_rows_.pop_back();
        apply_rule(pending_row, block_conditions[pending_row], term_counts_[pending_row]);
      }
    }
    std::copy_n(prices_.begin(), block_size_, block_prices);
    deductions.merge(prices_.data() + block_size_, term_counts_.data() + block_size_);
  }

 private:
  void count_terms(Index scenario) {
    std::ranges::fill(term_counts_, TermCounts{});
    for (int column = 0; column < pattern_.by_column.size(); ++column) {
      const SignSet signs = prices_[column];
      if (signs == 0) continue;
      for (const int k : pattern_.by_column[column]) {
        const double value = pattern_.get_coefficient(k, scenario);
        coefficient_signs_[k] = static_cast<signed char>((value > 0) - (value < 0));
        const SignSet term = multiply_signs(signs, coefficient_signs_[k]);
        for (int side : {0, 1}) term_counts_[pattern_.entries[k].row][side] += term >> side & 1;
      }
    }
  }

  // `counts` may exceed the current counts of `row`, which is why it is passed by value.
  void apply_rule(Index row, SignSet condition, TermCounts counts) {
    for (int side : {0, 1}) {
      const auto sign = static_cast<SignSet>(1 << side);
      const auto opposite_sign = static_cast<SignSet>(kBothSigns ^ sign);
      const int opposite_count = counts[1 - side];
      if (condition & sign || opposite_count >= kSeveralTerms || term_counts_[row][side] == 0)
        continue;
      for (const int k : pattern_.by_row[row]) {
        const int column = pattern_.entries[k].column;
        const SignSet term = multiply_signs(prices_[column], coefficient_signs_[k]);
        if (term & sign && (opposite_count == 0 || term & opposite_sign))
          exclude_sign(column, multiply_signs(sign, coefficient_signs_[k]));
      }
    }
  }

  void exclude_sign(int column, SignSet sign) {
    prices_[column] ^= sign;
    for (const int k : pattern_.by_column[column]) {
      const SignSet term = multiply_signs(sign, coefficient_signs_[k]);
      const int row = pattern_.entries[k].row;
      if (term != 0 && --term_counts_[row][term == kNegativeSign] < kSeveralTerms &&
          row < block_size_)
        pending_rows_.push_back(row);
    }
  }

  const PricePattern& pattern_;
  const LinkingSigns& linking_;
  const SignSet* linking_conditions_;
  Index block_size_;
  std::vector<SignSet> prices_;
  std::vector<TermCounts> term_counts_;
  std::vector<signed char> coefficient_signs_;
  std::vector<int> pending_rows_;
};

}  // namespace

PricePattern::PricePattern(const PriceSignProblem& problem)
    : block_size(std::ssize(problem.is_price) - problem.segments.back().values.column_count),
      weights_(problem.weights.data()) {
  for (const JacobianTerm& term : problem.jacobian)
    for (Index k = 0; k < term.matrix.values.column_count; ++k)
      if (problem.is_price[term.matrix.cols[k]])
        entries.push_back({static_cast<int>(term.matrix.rows[k]),
                           static_cast<int>(term.matrix.cols[k]), &term, k});
  const auto group_by = [&](int Entry::* key) {
    return CompressedLists<int>::from_generator(std::ssize(problem.is_price), [&](auto add) {
      for (int k = 0; k < std::ssize(entries); ++k) add(entries[k].*key, k);
    });
  };
  by_row = group_by(&Entry::row);
  by_column = group_by(&Entry::column);
}

PriceSigns find_price_signs(const PriceSignProblem& problem, const PricePattern& pattern,
                            PriceDirections directions, ParallelContext& context) {
  const Index scenario_count = std::ssize(problem.weights), size = std::ssize(problem.is_price);
  const Index block_size = pattern.block_size, link_count = size - block_size;
  const Index first_link = scenario_count * block_size;
  const Index work = scenario_count * (size + std::ssize(pattern.entries));
  const ChunkPartition chunks(scenario_count, 1 + work / kEntriesPerChunk);

  PriceSigns signs{std::vector<SignSet>(first_link + link_count),
                   std::vector<SignSet>(first_link + link_count)};
  SignSet *prices = signs.prices.data(), *conditions = signs.conditions.data();
  LinkingSigns linking{std::vector<SignSet>(link_count),
                       std::vector(link_count, TermCounts{kSeveralTerms, kSeveralTerms})};
  classify_segment(problem, directions, problem.segments.back(), 0, block_size,
                   linking.prices.data(), conditions + first_link);
  for (int round = 0; round < kMaxRoundCount; ++round) {
    LinkingSigns merged{linking.prices, std::vector<TermCounts>(link_count)};
    std::vector<LinkingSigns> deductions(chunks.chunk_count, merged);
    context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
      ScenarioPropagator propagator(pattern, linking, conditions + first_link);
      for (Index w = chunks.begin(chunk); w < chunks.end(chunk); ++w) {
        const Index start = w * block_size;
        for (Index k = 0, offset = 0; round == 0 && k + 1 < std::ssize(problem.segments); ++k) {
          classify_segment(problem, directions, problem.segments[k], w, offset,
                           prices + start + offset, conditions + start + offset);
          offset += problem.segments[k].values.column_count;
        }
        propagator.propagate(w, prices + start, conditions + start, deductions[chunk]);
      }
    });
    for (const LinkingSigns& chunk_deductions : deductions)
      merged.merge(chunk_deductions.prices.data(), chunk_deductions.term_counts.data());
    if (merged == linking) break;
    linking = std::move(merged);
  }
  std::ranges::copy(linking.prices, prices + first_link);
  return signs;
}

}  // namespace bvi
