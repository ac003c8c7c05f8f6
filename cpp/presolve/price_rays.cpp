#include "presolve/price_rays.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>

#include "util/disjoint_sets.hpp"

namespace bvi {
namespace {

// Prices whose terms exceed what their conditions require by this factor mostly cancel each other,
// which indicates a ray.
constexpr double kCancellationFactor = 10;
// Up to this many prices, a linear program is cheap enough to be solved on suspicion.
constexpr Index kMaxCheapPriceCount = 1000;
// Up to this many prices, the rank of a component's equations is computed by dense elimination.
constexpr int kMaxDensePriceCount = 24;
// An equation is dependent if elimination reduces its largest coefficient by this factor.
constexpr double kRankTol = 1e-10;
// Up to this many unknowns, a second sign analysis takes a negligible time.
constexpr Index kMaxCheapUnknownCount = 50'000;

// One unknown of the solution.
struct Unknown {
  double value, condition, lower, upper;
};

// The constraints on some of the prices while all other unknowns are fixed, and the connected
// components of those prices.
class PriceGraph {
 public:
  struct Term {
    Index row_index;
    int price;
    double coefficient;
  };
  struct Row {
    std::span<const Term> terms;
    double lower, upper;
  };

  // Selects the prices whose entry of `selection` is nonzero.
  PriceGraph(const PriceSignProblem& problem, const PricePattern& pattern,
             const std::vector<SignSet>& selection, const std::vector<SignSet>& conditions)
      : problem_(problem),
        block_size_(pattern.block_size),
        first_link_(std::ssize(problem.weights) * block_size_) {
    for (Index index = 0; index < std::ssize(selection); ++index)
      if (selection[index]) add_price(pattern, index, conditions);
    std::ranges::stable_sort(terms_, {}, &Term::row_index);
    DisjointSets sets(price_count());
    for (auto first = terms_.begin(), last = first; first != terms_.end(); first = last) {
      for (; last != terms_.end() && last->row_index == first->row_index; ++last)
        sets.merge(first->price, last->price);
      add_row({first, last}, conditions[first->row_index]);
    }
    component_sizes.resize(price_count());
    for (int price = 0; price < price_count(); ++price) {
      components.push_back(sets.find_root(price));
      ++component_sizes[components.back()];
    }
  }

  int price_count() const { return static_cast<int>(indices.size()); }
  int get_component(const Row& row) const { return components[row.terms.front().price]; }

  std::vector<Index> indices;
  std::vector<Unknown> prices;
  std::vector<Row> rows;
  // A component is identified by one of its prices.
  std::vector<int> components, component_sizes;

 private:
  Unknown get_unknown(Index index) const {
    const Index scenario = index < first_link_ ? index / block_size_ : 0;
    Index j = index < first_link_ ? index % block_size_ : index - first_link_ + block_size_;
    const SolutionSegment* segment = problem_.segments.data();
    for (; j >= segment->values.column_count; ++segment) j -= segment->values.column_count;
    return {segment->values.row(scenario)[j], segment->conditions.row(scenario)[j],
            segment->lower.row(scenario)[j], segment->upper.row(scenario)[j]};
  }

  void add_price(const PricePattern& pattern, Index index, const std::vector<SignSet>& conditions) {
    const bool is_linking = index >= first_link_;
    const Index column = is_linking ? index - first_link_ + block_size_ : index % block_size_;
    const Index first_scenario = is_linking ? 0 : index / block_size_;
    const Index end_scenario = is_linking ? std::ssize(problem_.weights) : first_scenario + 1;
    for (Index w = first_scenario; w < end_scenario; ++w)
      for (const int k : pattern.by_column[column]) {
        const Index row = pattern.entries[k].row;
        const Index row_index =
            row + (row < block_size_ ? w * block_size_ : first_link_ - block_size_);
        const double coefficient = pattern.get_coefficient(k, w);
        if (coefficient != 0 && conditions[row_index] != kBothSigns)
          terms_.push_back({row_index, price_count(), coefficient});
      }
    indices.push_back(index);
    prices.push_back(get_unknown(index));
  }

  void add_row(std::span<const Term> terms, SignSet signs) {
    double activity = 0;
    for (const Term& term : terms) activity += term.coefficient * prices[term.price].value;
    const double condition = get_unknown(terms.front().row_index).condition;
    Row row{terms, activity, activity};
    if (signs == kPositiveSign) row = {terms, activity - std::max(condition, 0.0), kInfinity};
    if (signs == kNegativeSign) row = {terms, -kInfinity, activity - std::min(condition, 0.0)};
    rows.push_back(row);
  }

  const PriceSignProblem& problem_;
  Index block_size_, first_link_;
  std::vector<Term> terms_;
};

// Returns the rank of `equations` in the prices `members`, or an upper bound if these are many.
int estimate_rank(std::span<const PriceGraph::Row* const> equations, std::span<const int> members) {
  const Index size = std::ssize(members);
  if (size > kMaxDensePriceCount || std::ssize(equations) < std::max<Index>(size, 2))
    return static_cast<int>(equations.size());
  using DenseRow = std::array<double, kMaxDensePriceCount>;
  std::array<DenseRow, kMaxDensePriceCount> basis;
  std::array<Index, kMaxDensePriceCount> pivots;
  const auto find_pivot = [&](const DenseRow& row) {
    return std::ranges::max_element(row, {}, [](double value) { return std::abs(value); }) -
           row.begin();
  };
  int rank = 0;
  for (const PriceGraph::Row* equation : equations) {
    DenseRow& row = basis[rank] = {};
    for (const auto& term : equation->terms)
      row[std::ranges::lower_bound(members, term.price) - members.begin()] += term.coefficient;
    const double norm = std::abs(row[find_pivot(row)]);
    for (int k = 0; k < rank; ++k) {
      const double factor = row[pivots[k]] / basis[k][pivots[k]];
      for (Index j = 0; j < size; ++j) row[j] -= factor * basis[k][j];
    }
    pivots[rank] = find_pivot(row);
    if (std::abs(row[pivots[rank]]) > kRankTol * norm && ++rank == size) break;
  }
  return rank;
}

// Clears `ray_signs` in the components that are unlikely to contain a ray.
//
// The sign analysis also leaves the systems that it cannot solve by substitution, such as the
// prices of a meshed grid. Those have enough independent equations, and prices that do not cancel.
void discard_unlikely_rays(const PriceGraph& graph, std::vector<SignSet>& ray_signs) {
  using Row = PriceGraph::Row;
  const int price_count = graph.price_count();
  const auto members = CompressedLists<int>::from_generator(price_count, [&](auto add) {
    for (int price = 0; price < price_count; ++price) add(graph.components[price], price);
  });
  const auto equations = CompressedLists<const Row*>::from_generator(price_count, [&](auto add) {
    for (const Row& row : graph.rows)
      if (row.lower == row.upper) add(graph.get_component(row), &row);
  });
  std::vector<double> required_terms(price_count), largest_terms(price_count);
  for (const Row& row : graph.rows) {
    const int component = graph.get_component(row);
    required_terms[component] = std::max({required_terms[component], row.lower, -row.upper});
    for (const auto& term : row.terms)
      largest_terms[component] = std::max(
          largest_terms[component], std::abs(term.coefficient * graph.prices[term.price].value));
  }
  for (int component = 0; component < price_count; ++component) {
    const int size = members.length(component);
    // Prices without a sign are free only along a line, which has no smallest point.
    const bool has_signed_price = std::ranges::any_of(members[component], [&](int price) {
      return ray_signs[graph.indices[price]] != kBothSigns;
    });
    const bool is_underdetermined = size <= kMaxCheapPriceCount &&
                                    (has_signed_price || size == 1) &&
                                    estimate_rank(equations[component], members[component]) < size;
    if (is_underdetermined ||
        largest_terms[component] > kCancellationFactor * required_terms[component])
      continue;
    for (const int price : members[component]) ray_signs[graph.indices[price]] = 0;
  }
}

// Adds the finite end of the range of each unbounded price that is a component by itself.
void add_isolated_prices(const PriceGraph& graph, const std::vector<SignSet>& ray_signs,
                         double zero_tol, PriceRays& rays) {
  std::vector<Unknown> ranges = graph.prices;
  for (const auto& row : graph.rows) {
    if (graph.component_sizes[graph.get_component(row)] > 1) continue;
    double coefficient = 0;
    for (const auto& term : row.terms) coefficient += term.coefficient;
    if (coefficient == 0) continue;
    Unknown& range = ranges[row.terms.front().price];
    range.lower = std::max(range.lower, (coefficient > 0 ? row.lower : row.upper) / coefficient);
    range.upper = std::min(range.upper, (coefficient > 0 ? row.upper : row.lower) / coefficient);
  }
  for (int price = 0; price < graph.price_count(); ++price) {
    const Unknown& range = ranges[price];
    const bool has_lower = std::isfinite(range.lower), has_upper = std::isfinite(range.upper);
    const double end = has_lower ? range.lower : has_upper ? range.upper : 0.0;
    if (graph.component_sizes[graph.components[price]] == 1 && ray_signs[graph.indices[price]] &&
        !(has_lower && has_upper) && std::abs(end - range.value) > zero_tol * std::abs(end)) {
      rays.isolated_indices.push_back(graph.indices[price]);
      rays.isolated_values.push_back(end);
    }
  }
}

// Adds the components of several prices of which at least one is unbounded.
void add_coupled_prices(const PriceGraph& graph, const std::vector<SignSet>& ray_signs,
                        PriceRays& rays) {
  std::vector<char> is_selected(graph.price_count());
  for (int price = 0; price < graph.price_count(); ++price)
    if (const int component = graph.components[price]; ray_signs[graph.indices[price]])
      is_selected[component] = graph.component_sizes[component] > 1;
  std::vector<Index> columns(graph.price_count());
  for (int price = 0; price < graph.price_count(); ++price) {
    if (!is_selected[graph.components[price]]) continue;
    columns[price] = std::ssize(rays.indices);
    rays.indices.push_back(graph.indices[price]);
    rays.values.push_back(graph.prices[price].value);
    rays.lower.push_back(graph.prices[price].lower);
    rays.upper.push_back(graph.prices[price].upper);
    rays.is_unbounded.push_back(ray_signs[graph.indices[price]] != 0);
  }
  for (const auto& row : graph.rows) {
    if (!is_selected[graph.get_component(row)]) continue;
    for (const auto& term : row.terms) {
      rays.rows.push_back(std::ssize(rays.row_lower));
      rays.cols.push_back(columns[term.price]);
      rays.coefficients.push_back(term.coefficient);
    }
    rays.row_lower.push_back(row.lower);
    rays.row_upper.push_back(row.upper);
  }
}

Index count_nonzero(const std::vector<SignSet>& signs) {
  return std::ssize(signs) - std::ranges::count(signs, SignSet{0});
}

}  // namespace

PriceRays find_price_rays(const PriceSignProblem& problem, ParallelContext& context) {
  PriceRays rays;
  const PricePattern pattern(problem);
  const Index link_count = problem.segments.back().values.column_count;
  const bool is_small =
      std::ssize(problem.weights) * pattern.block_size + link_count <= kMaxCheapUnknownCount;
  // A large program may have as many unbounded prices as variables, but postsolve has left nearly
  // all of them at the start of their rays.
  const PriceDirections directions =
      is_small || link_count > 0 ? PriceDirections::kRays : PriceDirections::kRemovableRays;
  auto [ray_signs, conditions] = find_price_signs(problem, pattern, directions, context);
  if (count_nonzero(ray_signs) == 0) return rays;
  const PriceGraph ray_graph(problem, pattern, ray_signs, conditions);
  discard_unlikely_rays(ray_graph, ray_signs);
  if (count_nonzero(ray_signs) == 0) return rays;

  // A price that is bounded but not unique may have to move for an unbounded one to be smallest.
  // That is allowed where it is cheap, and for a linking price, such as that of a cap on average.
  const bool has_linking_ray =
      std::any_of(ray_signs.end() - link_count, ray_signs.end(), std::identity{});
  std::optional<PriceGraph> extended_graph;
  if (has_linking_ray || is_small) {
    const std::vector<SignSet> undetermined =
        find_price_signs(problem, pattern, PriceDirections::kAny, context).prices;
    if (has_linking_ray ||
        count_nonzero(undetermined) <= ray_graph.price_count() + kMaxCheapPriceCount)
      extended_graph.emplace(problem, pattern, undetermined, conditions);
  }
  const PriceGraph& graph = extended_graph ? *extended_graph : ray_graph;
  add_isolated_prices(graph, ray_signs, problem.zero_tol, rays);
  add_coupled_prices(graph, ray_signs, rays);
  return rays;
}

}  // namespace bvi
