#include "linalg/ordering/ordering.hpp"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <future>

#include "linalg/ordering/metis.hpp"
#include "linalg/ordering/reduced_graph.hpp"

namespace bvi {
namespace {

// A graph with fewer adjacency entries is ordered too quickly to need interruption.
constexpr std::size_t kMinBackgroundEdgeCount = 100'000;
// The time between interrupt checks while an ordering runs on a background thread.
constexpr std::chrono::milliseconds kBackgroundPollInterval{20};

// A vertex is dense if its degree exceeds this multiple of the mean degree.
constexpr double kDenseDegreeRatio = 10;
// A vertex of at most this degree is never dense, however low the mean degree is.
constexpr double kMinDenseDegree = 100;

// Eliminating a vertex of at most this degree adds no more edges than it removes.
constexpr int kMaxLowDegree = 3;
// Each pass over the low-degree vertices rebuilds the graph, so the passes stop once one removes at
// most one vertex for this many that remain.
constexpr Index kMaxRemainingPerEliminated = 50;

// METIS roughly halves the flops of about thirty factorizations. It saves more than it costs if one
// factorization exceeds the sum of the following three terms.
// The term for the fixed cost of METIS.
constexpr double kDissectionBaseFlops = 2e6;
// The term for each vertex.
constexpr double kDissectionFlopsPerVertex = 6000;
// The term for each adjacency entry.
constexpr double kDissectionFlopsPerEdge = 500;

// Returns function(), which cannot be interrupted, from a background thread. After an interrupt the
// thread finishes detached, so `function` must own all of its data.
template <class Function>
auto run_in_background(const Function& function, ParallelContext& context) {
  std::packaged_task<decltype(function())()> task(function);
  auto result = task.get_future();
  std::thread(std::move(task)).detach();
  while (result.wait_for(kBackgroundPollInterval) != std::future_status::ready)
    context.check_interrupt();
  return result.get();
}

// Returns compute_order(graph), and keeps checking for interrupts if `graph` is large.
template <class OrderingFunction>
std::vector<int> run_interruptible_ordering(OrderingFunction compute_order, const Graph& graph,
                                            ParallelContext& context) {
  if (graph.items.size() < kMinBackgroundEdgeCount) return compute_order(graph);
  return run_in_background([compute_order, graph] { return compute_order(graph); }, context);
}

// Returns Eigen's approximate minimum degree order.
std::vector<int> compute_minimum_degree_order(const Graph& graph) {
  const int size = graph.size();
  Eigen::SparseMatrix<float, Eigen::ColMajor, int> lower(size, size);
  lower.reserve(std::ssize(graph.items) / 2 + size);
  std::vector<int> rows;
  for (int j = 0; j < size; ++j) {
    rows.assign(1, j);
    for (const int i : graph[j])
      if (i > j) rows.push_back(i);
    std::ranges::sort(rows);
    lower.startVec(j);
    for (const int i : rows) lower.insertBack(i, j) = 1;
  }
  lower.finalize();
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> permutation;
  if (size > 0) Eigen::AMDOrdering<int>()(lower.selfadjointView<Eigen::Lower>(), permutation);
  return {permutation.indices().data(), permutation.indices().data() + size};
}

// Orders the dense vertices last. They would belong to a separator in any case, and in the graph
// they slow minimum degree down and hide its structure from METIS.
void postpone_dense_vertices(ReducedGraph& reduced) {
  const Graph& graph = reduced.graph();
  const double mean_degree = static_cast<double>(graph.items.size()) / std::max(graph.size(), 1);
  const double max_degree = std::max(kMinDenseDegree, kDenseDegreeRatio * mean_degree);
  reduced.postpone_vertices([&](int i) { return graph.length(i) > max_degree; });
}

void eliminate_low_degree_vertices(ReducedGraph& reduced) {
  const auto has_low_degree = [&](int i) { return reduced.graph().length(i) <= kMaxLowDegree; };
  while (true) {
    const int eliminated_count = reduced.eliminate_independent_set(has_low_degree);
    if (eliminated_count * kMaxRemainingPerEliminated <= reduced.graph().size()) return;
  }
}

bool should_try_dissection(const Graph& graph, double flops) {
  const double edge_count = static_cast<double>(graph.items.size());
  return flops >= kDissectionBaseFlops + kDissectionFlopsPerVertex * graph.size() +
                      kDissectionFlopsPerEdge * edge_count;
}

}  // namespace

EliminationTree compute_fill_reducing_order(const Graph& graph,
                                            const std::vector<char>& eliminate_first,
                                            ParallelContext& context) {
  ReducedGraph reduced(graph, context);
  if (!eliminate_first.empty())
    reduced.eliminate_independent_set(
        [&](int i) { return eliminate_first[i] && graph.length(i) <= kMaxEliminateFirstDegree; });
  postpone_dense_vertices(reduced);
  const std::vector<int> degree_order =
      run_interruptible_ordering(compute_minimum_degree_order, reduced.graph(), context);
  EliminationTree degree_tree =
      build_elimination_tree(graph, reduced.expand_order(degree_order), context);
  if (!should_try_dissection(reduced.graph(), degree_tree.flops)) return degree_tree;

  eliminate_low_degree_vertices(reduced);
  const std::vector<int> dissection_order =
      run_interruptible_ordering(compute_nested_dissection_order, reduced.graph(), context);
  if (dissection_order.empty()) return degree_tree;
  EliminationTree dissection_tree =
      build_elimination_tree(graph, reduced.expand_order(dissection_order), context);
  return dissection_tree.flops < degree_tree.flops ? dissection_tree : degree_tree;
}

}  // namespace bvi
