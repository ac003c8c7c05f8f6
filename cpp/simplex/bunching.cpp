#include "simplex/bunching.hpp"

#include <algorithm>
#include <limits>
#include <numeric>
#include <stdexcept>
#include <string>

namespace bvi {
namespace {

// Scenarios with more rows rarely share a basis, so each starts from its previous one.
constexpr int kMaxBunchingRowCount = 300;
// Each chunk has to discover the same bases again, so there are few chunks.
constexpr Index kMaxChunkCount = 16;
// The scenarios of a chunk if they share bases: enough to amortize the discovery of those.
constexpr Index kScenariosPerBunchingChunk = 16384;
// The scenarios of a chunk if they do not share bases, and each is expensive.
constexpr Index kScenariosPerExpensiveChunk = 32;
// With more scenarios than this, a second thread saves more than a second graph costs.
constexpr Index kMaxSingleChunkScenarioCount = 500;
// The limit on the memory of all graphs together.
constexpr double kMaxGraphBytes = 2e9;
// The scenarios that share bases and are solved between interrupt checks.
constexpr Index kScenariosPerInterruptCheck = 256;

Index choose_chunk_count(const ScenarioLp& problem) {
  const Index count = problem.scenario_count;
  if (problem.row_count > kMaxBunchingRowCount)
    return std::clamp<Index>(count / kScenariosPerExpensiveChunk, 2, kMaxChunkCount);
  const Index min_chunk_count = count > kMaxSingleChunkScenarioCount ? 2 : 1;
  return std::clamp(count / kScenariosPerBunchingChunk, min_chunk_count, kMaxChunkCount);
}

}  // namespace

BunchingSolver::BunchingSolver(const ScenarioLp& problem, ParallelContext& context)
    : context_(context),
      chunks_(problem.scenario_count, choose_chunk_count(problem)),
      objective_scale_(problem.objective_scale),
      probabilities_(problem.probabilities, problem.probabilities + problem.scenario_count),
      x_scale_(problem.x_scale, problem.x_scale + problem.variable_count),
      multiplier_scale_(problem.multiplier_scale, problem.multiplier_scale + problem.row_count),
      previous_bases_(problem.scenario_count, -1) {
  const Index row_count = problem.row_count;
  build_standard_lp(problem);
  for (Index i = 0; i < row_count; ++i) {
    const bool is_varying = problem.is_varying[i] != 0;
    lp_.data_indices.push_back(is_varying ? static_cast<int>(varying_row_count_++) : -1);
    shared_d_.push_back(!is_varying && problem.scenario_count > 0 ? problem.d[i] : 0.0);
  }
  varying_rhs_.reserve(problem.scenario_count * varying_row_count_);
  for (Index w = 0; w < problem.scenario_count; ++w)
    for (Index i = 0; i < row_count; ++i)
      if (lp_.data_indices[i] >= 0)
        varying_rhs_.push_back(problem.d[w * row_count + i] * multiplier_scale_[i] /
                               objective_scale_);
  for (Index chunk = 0; chunk < chunks_.chunk_count; ++chunk)
    graphs_.push_back(std::make_unique<BasisGraph>(lp_));
}

void BunchingSolver::build_standard_lp(const ScenarioLp& problem) {
  const int m = lp_.row_count = problem.row_count, n = lp_.variable_count = problem.variable_count;
  lp_.artificial_bound = problem.artificial_bound;
  const auto finish_column = [&](double cost, double lower, double upper) {
    lp_.columns.finish_list();
    lp_.cost.push_back(cost);
    lp_.lower.push_back(lower);
    lp_.upper.push_back(upper);
  };
  for (int j = 0; j < n; ++j) {
    const double scale = x_scale_[j];
    for (int i = 0; i < m; ++i)
      if (const double value = problem.A[Index{i} * n + j]; value != 0)
        lp_.columns.items.push_back({i, value * scale * multiplier_scale_[i] / objective_scale_});
    finish_column(problem.cost[j] * scale / objective_scale_, problem.lower[j] / scale,
                  problem.upper[j] / scale);
  }
  // The slacks.
  for (int i = 0; i < m; ++i) {
    lp_.columns.items.push_back({i, 1.0});
    finish_column(0, 0, problem.is_equality[i] != 0 ? 0 : kInfinity);
  }
  // The elastic variables: one for an inequality, and one of each sign for an equation.
  for (int i = 0; i < m; ++i) {
    lp_.columns.items.push_back({i, -1.0});
    finish_column(problem.max_multiplier, 0, kInfinity);
    if (problem.is_equality[i] == 0) continue;
    lp_.columns.items.push_back({i, 1.0});
    finish_column(problem.max_multiplier, 0, kInfinity);
  }
  lp_.rows = CompressedLists<StandardLp::Entry>::from_generator(m, [&](auto add) {
    for (int j = 0; j < lp_.columns.size(); ++j)
      for (const auto& entry : lp_.columns[j]) add(entry.index, {j, entry.value});
  });
}

void BunchingSolver::set_shift(const double* shift, bool is_per_scenario) {
  const Index scenario_count = chunks_.item_count;
  std::vector<double> shared_rhs(lp_.row_count, 0.0);
  if (is_per_scenario && unshifted_varying_rhs_.empty()) unshifted_varying_rhs_ = varying_rhs_;
  for (int i = 0; i < lp_.row_count && scenario_count > 0; ++i) {
    const double row_scale = multiplier_scale_[i] / objective_scale_;
    const int k = lp_.data_indices[i];
    if (k < 0 || !is_per_scenario) {
      shared_rhs[i] = (shared_d_[i] - shift[i]) * row_scale;
      continue;
    }
    for (Index w = 0; w < scenario_count; ++w)
      varying_rhs_[w * varying_row_count_ + k] =
          unshifted_varying_rhs_[w * varying_row_count_ + k] -
          shift[w * lp_.row_count + i] * row_scale;
  }
  for (const auto& graph : graphs_) graph->set_shared_rhs(shared_rhs);
}

double BunchingSolver::solve_chunk(Index chunk, int* bases, std::vector<double>& multiplier_sums) {
  const bool shares_bases = lp_.row_count <= kMaxBunchingRowCount;
  BasisGraph& graph = *graphs_[chunk];
  // In double precision, the error of a sum of a million terms would make the cuts inaccurate.
  std::vector<long double> basis_probabilities;
  long double cost = 0;
  int basis = 0;
  for (Index w = chunks_.begin(chunk), end = chunks_.end(chunk); w < end; ++w) {
    if (w % kScenariosPerInterruptCheck == 0 || !shares_bases) context_.check_interrupt();
    const int previous_basis = previous_bases_[w];
    if (previous_basis >= 0 && graph.check_optimality(previous_basis, scenario_data(w))) {
      basis = previous_basis;
    } else {
      // Starting from the basis of scenario w - 1 keeps the number of distinct bases small.
      const int start = shares_bases || previous_basis < 0 ? basis : previous_basis;
      basis = graph.find_optimal_basis(start, scenario_data(w));
    }
    if (basis < 0 || graph.byte_count() * static_cast<double>(chunks_.chunk_count) > kMaxGraphBytes)
      return std::numeric_limits<double>::quiet_NaN();
    bases[w] = previous_bases_[w] = basis;
    if (std::ssize(basis_probabilities) <= basis) basis_probabilities.resize(graph.size(), 0.0);
    basis_probabilities[basis] += probabilities_[w];
    cost += probabilities_[w] * graph.compute_cost(basis, scenario_data(w));
  }
  for (int k = 0; k < std::ssize(basis_probabilities); ++k) {
    if (basis_probabilities[k] == 0) continue;
    for (int i = 0; i < lp_.row_count; ++i)
      multiplier_sums[i] += static_cast<double>(basis_probabilities[k]) * graph.multipliers(k)[i];
  }
  return static_cast<double>(cost);
}

double BunchingSolver::solve(int* bases, double* multipliers) {
  std::vector<double> chunk_costs(chunks_.chunk_count, 0.0);
  std::vector<std::vector<double>> chunk_multipliers(chunks_.chunk_count,
                                                     std::vector<double>(lp_.row_count, 0.0));
  context_.parallel_for(chunks_.chunk_count, [&](Index chunk, int) {
    chunk_costs[chunk] = solve_chunk(chunk, bases, chunk_multipliers[chunk]);
  });
  std::fill_n(multipliers, lp_.row_count, 0.0);
  for (const std::vector<double>& sums : chunk_multipliers)
    for (int i = 0; i < lp_.row_count; ++i) multipliers[i] += sums[i] * multiplier_scale_[i];
  return objective_scale_ * std::accumulate(chunk_costs.begin(), chunk_costs.end(), 0.0);
}

double BunchingSolver::compute_cut_gap(const int* bases, const int* cut_bases) {
  double gap = 0;
  for (Index w = 0; w < chunks_.item_count; ++w) {
    // Skipping equal bases keeps their round-off error out of the sum.
    if (bases[w] == cut_bases[w]) continue;
    for (const int basis : {bases[w], cut_bases[w]})
      if (!has_basis(w, basis))
        throw std::invalid_argument("basis " + std::to_string(basis) + " of scenario " +
                                    std::to_string(w) + " is out of range");
    gap += compute_weighted_cost(w, bases[w]) - compute_weighted_cost(w, cut_bases[w]);
  }
  return gap;
}

bool BunchingSolver::has_basis(Index scenario, int basis) const {
  return 0 <= scenario && scenario < chunks_.item_count && 0 <= basis &&
         basis < scenario_graph(scenario).size();
}

// Inlined into compute_cut_gap(), one of the two products would be fused with the subtraction, and
// two bases of equal cost would no longer cancel exactly.
[[gnu::noinline]] double BunchingSolver::compute_weighted_cost(Index scenario, int basis) {
  return objective_scale_ * probabilities_[scenario] *
         scenario_graph(scenario).compute_cost(basis, scenario_data(scenario));
}

void BunchingSolver::write_primal(Index scenario, int basis, double* x) {
  scenario_graph(scenario).write_primal(basis, scenario_data(scenario), x);
  for (int j = 0; j < lp_.variable_count; ++j) x[j] *= x_scale_[j];
}

void BunchingSolver::add_multipliers(Index scenario, int basis, double weight,
                                     double* multipliers) const {
  const std::vector<double>& scaled_multipliers = scenario_graph(scenario).multipliers(basis);
  for (int i = 0; i < lp_.row_count; ++i)
    multipliers[i] += weight * scaled_multipliers[i] * multiplier_scale_[i];
}

}  // namespace bvi
