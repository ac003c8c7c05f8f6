// Euclidean projections onto a simplex and a ball, in each lane of V.
#pragma once

#include <vector>

#include "util/simd.hpp"

namespace bvi {

// A simplex or a ball on some of a block's variables. Those variables must have no other bounds,
// belong to no other set, and have equal entries in the metric.
struct ProjectionSet {
  std::vector<int> variables;
  double radius;               // For a simplex, the sum of its entries.
  std::vector<double> center;  // It is empty for a simplex.
};

// Michelot's algorithm: raises the threshold until no further entry falls below it.
template <class V>
void project_onto_simplex(const ProjectionSet& set, V* x) {
  V threshold = broadcast<V>(-kInfinity), previous_count{};
  for (std::size_t iteration = 0; iteration <= set.variables.size(); ++iteration) {
    V sum{}, count{};
    for (const int i : set.variables) {
      sum += x[i] > threshold ? x[i] : V{};
      count += x[i] > threshold ? broadcast<V>(1) : V{};
    }
    if (horizontal_max(simd_abs<V>(count - previous_count)) == 0) break;
    threshold = count > 0 ? (sum - set.radius) / count : threshold;
    previous_count = count;
  }
  for (const int i : set.variables) x[i] = simd_max(V{}, x[i] - threshold);
}

template <class V>
void project_onto_ball(const ProjectionSet& set, V* x) {
  const std::size_t size = set.variables.size();
  V squared_distance{};
  for (std::size_t k = 0; k < size; ++k) {
    const V offset = x[set.variables[k]] - set.center[k];
    squared_distance += offset * offset;
  }
  const V factor = set.radius / simd_max(broadcast<V>(set.radius), simd_sqrt(squared_distance));
  for (std::size_t k = 0; k < size; ++k)
    x[set.variables[k]] = set.center[k] + factor * (x[set.variables[k]] - set.center[k]);
}

}  // namespace bvi
