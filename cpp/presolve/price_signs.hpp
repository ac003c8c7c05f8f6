// Finds, from signs alone, the directions in which the prices of a solution may move while all
// other unknowns stay fixed.
//
// A change dp of the prices changes the conditions by J dp. The point remains a solution if each
// condition stays zero, or keeps its sign where its unknown is at a bound. If a condition may not
// fall, a term of it can be negative only if another can be positive, and likewise for a rise.
// That rule is applied until it excludes nothing more, in time linear in the entries of J. An
// excluded direction is impossible; a remaining one may be impossible too.
#pragma once

#include <cstdint>
#include <vector>

#include "linalg/sparse_products.hpp"
#include "parallel/parallel_for.hpp"
#include "util/compressed_lists.hpp"
#include "util/scenario_table.hpp"

namespace bvi {

// A set of signs that a change may have.
using SignSet = std::uint8_t;
inline constexpr SignSet kPositiveSign = 1;
inline constexpr SignSet kNegativeSign = 2;
inline constexpr SignSet kBothSigns = kPositiveSign | kNegativeSign;

// Consecutive unknowns of a solution, with the values of their conditions.
struct SolutionSegment {
  TableSegment values, conditions, lower, upper;
};

// The term `factor` * `matrix` of J. Its indices run over a scenario's block, and then over the
// linking unknowns.
struct JacobianTerm {
  ScenarioMatrixView matrix;
  double factor;
};

struct PriceSignProblem {
  // The segments of a scenario's block, and last that of the linking unknowns.
  std::vector<SolutionSegment> segments;
  // An entry in a linking row and a linking column counts once, and not in each scenario.
  std::vector<JacobianTerm> jacobian;
  std::vector<char> is_price;
  // The weight of each scenario in the linking rows.
  std::vector<double> weights;
  // A slack or a condition up to this size counts as zero.
  double zero_tol;
};

// The entries of the Jacobian in the columns of the prices.
class PricePattern {
 public:
  struct Entry {
    int row, column;
    const JacobianTerm* term;
    Index value_index;
  };

  explicit PricePattern(const PriceSignProblem& problem);

  // Returns what entry `k` of `scenario` contributes to the Jacobian of the whole problem.
  double get_coefficient(int k, Index scenario) const {
    const Entry& entry = entries[k];
    const double value =
        entry.term->factor * entry.term->matrix.values.row(scenario)[entry.value_index];
    if (entry.row < block_size) return value;
    return value * (entry.column < block_size ? weights_[scenario] : scenario == 0);
  }

  Index block_size;
  std::vector<Entry> entries;
  CompressedLists<int> by_row, by_column;

 private:
  const double* weights_;
};

// Sign sets for the blocks of all scenarios in order, followed by those of the linking unknowns.
struct PriceSigns {
  // The possible changes of each unknown. The set is empty unless it is a price.
  std::vector<SignSet> prices;
  // The changes that each condition admits.
  std::vector<SignSet> conditions;
};

// The directions that an analysis considers.
enum class PriceDirections {
  kAny,   // Only the conditions that must stay zero restrict the prices.
  kRays,  // The prices can move without limit.
  // They can also move backward, so each price that is at its bound and each condition that is
  // zero stays there. If there is no such direction, the prices are at the start of all rays.
  kRemovableRays,
};

PriceSigns find_price_signs(const PriceSignProblem& problem, const PricePattern& pattern,
                            PriceDirections directions, ParallelContext& context);

}  // namespace bvi
