// Finds the prices that a solution leaves unbounded, and the constraints on their values.
//
// An index here is flat: it runs over the blocks of all scenarios, and then the linking unknowns.
#pragma once

#include <vector>

#include "presolve/price_signs.hpp"

namespace bvi {

struct PriceRays {
  // The unbounded prices that no other undetermined price affects, and the finite end of each
  // one's range. A price that is already there is omitted.
  std::vector<Index> isolated_indices;
  std::vector<double> isolated_values;

  // The other prices that are probably unbounded, and bounded ones that are coupled to them.
  std::vector<Index> indices;
  std::vector<double> values, lower, upper;
  std::vector<std::uint8_t> is_unbounded;
  // They preserve the solution if row_lower <= matrix * values <= row_upper. The matrix is in
  // coordinate format, and may have duplicate entries.
  std::vector<Index> rows, cols;
  std::vector<double> coefficients, row_lower, row_upper;
};

PriceRays find_price_rays(const PriceSignProblem& problem, ParallelContext& context);

}  // namespace bvi
