#include "linalg/multifrontal/symbolic_factorization.hpp"

#include <numeric>

#include "linalg/ordering/ordering.hpp"

namespace bvi {
namespace {

using Front = SymbolicFactorization::Front;
using Entry = SymbolicFactorization::Entry;
using Element = SymbolicFactorization::Element;

// A mesh with more flops per variable has no simplicial columns. They would run on one thread,
// whereas the subtrees that contain them run in parallel.
constexpr double kMaxSimplicialFlopsPerVariable = 2000;

// The cost model of supernode amalgamation, in flops.
// The cost of assembling one entry of an update matrix into the parent front.
constexpr double kAssemblyFlopsPerEntry = 12;
// The fixed cost of a separate front.
constexpr double kAmalgamationBaseFlops = 150;
// The cost of an explicit zero in the several solves that follow a factorization.
constexpr double kSolveFlopsPerZero = 30;

// The fixed cost of a front in the load estimate of a task.
constexpr double kTaskFlopsPerFront = 200;
// The tree is divided into about this many tasks or more, enough to balance the load of the
// threads.
constexpr double kTargetTaskCount = 24;
// A subtree with fewer flops is never split, because a task would not amortize its dispatch.
constexpr double kMinTaskFlops = 3e5;
// Finding the rows of a front counts as this many steps between interrupt checks.
constexpr Index kStepsPerFront = 64;

// Returns the graph of `pattern` and `groups` on the variables i with vertex_of[i] >= 0.
Graph build_subgraph(const SparsePattern& pattern, const std::vector<ElementGroup>& groups,
                     const std::vector<int>& vertex_of, int vertex_count,
                     ParallelContext& context) {
  std::vector<int> clique;
  const auto generate_edges = [&](auto add_edge) {
    for (std::size_t k = 0; k < pattern.rows.size(); ++k) {
      const int i = vertex_of[pattern.rows[k]], j = vertex_of[pattern.cols[k]];
      if (i >= 0 && j >= 0) add_edge(i, j);
    }
    for (const ElementGroup& group : groups)
      for (Index element = 0; element < group.element_count; ++element) {
        clique.clear();
        for (int k = 0; k < group.size(); ++k) {
          const int link = group.link(element, k);
          if (link < 0 || vertex_of[link] < 0) continue;
          for (const int vertex : clique) add_edge(vertex, vertex_of[link]);
          clique.push_back(vertex_of[link]);
        }
      }
  };
  return build_graph(vertex_count, generate_edges, context);
}

// Groups the columns of `tree` into fronts, whose pivots are numbered from `first_pivot`. A column
// is merged into the front of its last child if the explicit zeros that this adds cost less than
// assembling that front's update matrix.
std::vector<Front> amalgamate_columns(const EliminationTree& tree, int first_pivot, int root_size) {
  std::vector<Front> fronts;
  double zero_flops = 0, previous_length = 0;
  for (int j = 0; j < std::ssize(tree.order); ++j) {
    // The counts exclude the root, so each column is assumed to contain half of its rows.
    const double length = tree.column_counts[j] + root_size / 2;
    const bool follows_child = j > 0 && tree.parent[j - 1] == j;
    if (follows_child) {
      const double pivot_count = fronts.back().pivot_count;
      const double zero_count = pivot_count * std::max(length + 1 - previous_length, 0.0);
      zero_flops += zero_count * (length + previous_length + pivot_count + kSolveFlopsPerZero);
    }
    if (follows_child && zero_flops <= kAssemblyFlopsPerEntry * previous_length * previous_length +
                                           kAmalgamationBaseFlops) {
      ++fronts.back().pivot_count;
    } else {
      fronts.push_back({.first_pivot = first_pivot + j, .pivot_count = 1});
      zero_flops = 0;
    }
    previous_length = length;
  }
  return fronts;
}

// Returns `tree` without the variables in the mask `is_removed`, which form complete subtrees.
EliminationTree prune_tree(const EliminationTree& tree, const std::vector<char>& is_removed) {
  EliminationTree pruned;
  std::vector<int> new_index(tree.order.size());
  for (std::size_t j = 0; j < new_index.size(); ++j) {
    if (is_removed[tree.order[j]]) continue;
    new_index[j] = static_cast<int>(pruned.order.size());
    pruned.order.push_back(tree.order[j]);
    pruned.parent.push_back(tree.parent[j]);
    pruned.column_counts.push_back(tree.column_counts[j]);
  }
  for (int& parent : pruned.parent) parent = parent < 0 ? -1 : new_index[parent];
  return pruned;
}

// Returns the flops of eliminating the k pivots of `front`, and of assembling its r update rows.
double estimate_front_flops(const Front& front) {
  const double k = front.pivot_count, r = front.update_row_count;
  return k * (k * k / 3 + k * r + r * r) + 2 * r * r;
}

// Fills a SymbolicFactorization. The public functions must be called in the order of declaration.
class SymbolicBuilder {
 public:
  SymbolicBuilder(SymbolicFactorization& result, const SparsePattern& pattern,
                  const std::vector<ElementGroup>& groups, ParallelContext& context)
      : result_(result),
        pattern_(pattern),
        groups_(groups),
        context_(context),
        inverse_permutation_(pattern.size) {}

  // Sets the pivot order, the simplicial columns, and the pivots of each front.
  void order_pivots(const std::vector<char>& is_root, const std::vector<char>& eliminate_first,
                    SymbolicCache& cache) {
    std::vector<int> nonroot_variables, root_variables;
    for (int i = 0; i < pattern_.size; ++i)
      (is_root[i] ? root_variables : nonroot_variables).push_back(i);
    CompressedLists<int> simplicial_columns;
    if (!nonroot_variables.empty())
      simplicial_columns = order_nonroot_variables(nonroot_variables, eliminate_first, cache);
    result_.fronts.push_back({.first_pivot = static_cast<int>(nonroot_variables.size()),
                              .pivot_count = static_cast<int>(root_variables.size())});
    result_.order.insert(result_.order.end(), root_variables.begin(), root_variables.end());
    for (int j = 0; j < pattern_.size; ++j) inverse_permutation_[result_.order[j]] = j;
    result_.simplicial =
        build_simplicial_columns(std::move(simplicial_columns), inverse_permutation_, context_);
    result_.flops = 2.0 * static_cast<double>(result_.simplicial.targets.size());
  }

  // Sets the parent, the depth and the children of each front.
  void connect_fronts() {
    const int front_count = static_cast<int>(result_.fronts.size()), root = front_count - 1;
    const int simplicial_count = result_.simplicial.size();
    front_of_pivot_.assign(simplicial_count, -1);
    for (int s = 0; s < front_count; ++s)
      front_of_pivot_.insert(front_of_pivot_.end(), result_.fronts[s].pivot_count, s);
    for (int s = root - 1; s >= 0; --s) {
      Front& front = result_.fronts[s];
      const int last_pivot = front.first_pivot + front.pivot_count - 1;
      const int parent_column = parent_columns_[last_pivot - simplicial_count];
      front.parent = parent_column < 0 ? root : front_of_pivot_[parent_column + simplicial_count];
      front.depth = result_.fronts[front.parent].depth + 1;
    }
    result_.children = CompressedLists<int>::from_generator(front_count, [&](auto add) {
      for (int s = 0; s < root; ++s) add(result_.fronts[s].parent, s);
    });
  }

  // Assigns each entry and each element to the front, or the simplicial column, of its first pivot.
  // The coordinates remain pivot indices until compute_front_rows().
  void assign_entries() {
    const Index front_count = std::ssize(result_.fronts);
    SimplicialColumns& simplicial = result_.simplicial;
    result_.matrix_entries = CompressedLists<Entry>::from_generator(front_count, [&](auto add) {
      for_each_matrix_entry([&](int k, int i, int j) {
        if (std::min(i, j) >= simplicial.size()) add(front_of_pivot_[std::min(i, j)], {k, i, j});
      });
    });
    for_each_matrix_entry([&](int k, int i, int j) {
      if (std::min(i, j) < simplicial.size())
        simplicial.loads.push_back({.value_index = k,
                                    .entry = simplicial.find_entry(std::max(i, j), std::min(i, j)),
                                    .is_upper = i < j});
    });
    result_.simplicial_updates = CompressedLists<Entry>::from_generator(front_count, [&](auto add) {
      int entry = static_cast<int>(simplicial.factor_entry_count());
      for (const auto& [i, j] : simplicial.update_entries) add(front_of_pivot_[j], {entry++, i, j});
    });
    result_.elements = CompressedLists<Element>::from_generator(front_count, [&](auto add) {
      for (int group = 0; group < std::ssize(groups_); ++group)
        for (int index = 0; index < groups_[group].element_count; ++index) {
          const Element element{.group = group, .index = index, .row_offset = 0};
          int first_pivot = pattern_.size;
          for_each_element_pivot(element, [&](int j) {
            if (j >= 0) first_pivot = std::min(first_pivot, j);
          });
          if (first_pivot < pattern_.size) add(front_of_pivot_[first_pivot], element);
        }
    });
  }

  // Sets the update rows of each front, which are the union of the rows of all that it assembles.
  void compute_front_rows() {
    std::vector<int> last_seen_in(pattern_.size, -1), local_index(pattern_.size);
    std::vector<int>& rows = result_.update_rows;
    for (int s = 0; s < std::ssize(result_.fronts); ++s) {
      context_.check_interrupt_periodically(s * kStepsPerFront);
      Front& front = result_.fronts[s];
      const int pivot_end = front.first_pivot + front.pivot_count;
      front.row_offset = std::ssize(rows);
      const auto add_row = [&](int j) {
        if (j >= pivot_end && std::exchange(last_seen_in[j], s) != s) rows.push_back(j);
      };
      for (const int child : result_.children[s])
        for_each_update_row(child, [&](Index t) { add_row(rows[t]); });
      for (const Entry& entry : result_.matrix_entries[s]) add_row(std::max(entry.row, entry.col));
      for (const Entry& entry : result_.simplicial_updates[s]) add_row(entry.row);
      for (const Element& element : result_.elements[s]) for_each_element_pivot(element, add_row);
      std::sort(rows.begin() + front.row_offset, rows.end());
      front.update_row_count = static_cast<int>(std::ssize(rows) - front.row_offset);
      front.factor_offset = result_.factor_entry_count;
      result_.factor_entry_count += front.size() * front.pivot_count;
      result_.flops += estimate_front_flops(front);
      for (int j = front.first_pivot; j < pivot_end; ++j) local_index[j] = j - front.first_pivot;
      for (int t = 0; t < front.update_row_count; ++t)
        local_index[rows[front.row_offset + t]] = front.pivot_count + t;
      convert_to_local_indices(s, local_index);
    }
  }

  // Divides the fronts into subtree tasks and upper fronts. The division depends only on the tree,
  // so the order of summation is the same for any number of threads.
  void partition_into_tasks() {
    const int root = static_cast<int>(result_.fronts.size()) - 1;
    std::vector<double> subtree_flops(root + 1, 0.0);
    for (int s = 0; s < root; ++s) {
      subtree_flops[s] += estimate_front_flops(result_.fronts[s]) + kTaskFlopsPerFront;
      subtree_flops[result_.fronts[s].parent] += subtree_flops[s];
    }
    const double max_flops = std::max(subtree_flops[root] / kTargetTaskCount, kMinTaskFlops);
    const auto is_upper_front = [&](int s) { return s == root || subtree_flops[s] > max_flops; };
    std::vector<int> copy_of_pivot(pattern_.size, -1);
    int task_begin = 0;
    double task_flops = 0;
    for (int s = 0; s <= root; ++s) {
      const bool is_upper = is_upper_front(s);
      if (!is_upper && is_upper_front(result_.fronts[s].parent)) task_flops += subtree_flops[s];
      // A task collects complete subtrees until it has half of the flops that one may have.
      if (!is_upper && task_flops < max_flops / 2) continue;
      add_task(task_begin, is_upper ? s : s + 1, copy_of_pivot);
      if (is_upper && s < root) result_.upper_fronts.push_back(s);
      task_begin = s + 1;
      task_flops = 0;
    }
  }

 private:
  // Appends `variables` to the order, and creates their fronts. Returns the simplicial columns, as
  // select_simplicial_columns() does.
  CompressedLists<int> order_nonroot_variables(const std::vector<int>& variables,
                                               const std::vector<char>& eliminate_first,
                                               SymbolicCache& cache) {
    const int vertex_count = static_cast<int>(variables.size());
    const int root_size = pattern_.size - vertex_count;
    std::vector<int> vertex_of(pattern_.size, -1);
    for (int k = 0; k < vertex_count; ++k) vertex_of[variables[k]] = k;
    std::vector<char> is_first_vertex(eliminate_first.empty() ? 0 : vertex_count);
    for (std::size_t k = 0; k < is_first_vertex.size(); ++k)
      is_first_vertex[k] = eliminate_first[variables[k]];
    Graph graph = build_subgraph(pattern_, groups_, vertex_of, vertex_count, context_);
    EliminationTree tree = cache.orderings.get_or_compute(
        vertex_count, HashBuilder().add(graph.offsets).add(graph.items).add(is_first_vertex),
        [&] { return compute_fill_reducing_order(graph, is_first_vertex, context_); });
    for (int& vertex : tree.order) vertex = variables[vertex];

    // The rows of a simplicial column include root variables, so they need the graph of all
    // variables. It needs no elements, because their variables are excluded.
    if (root_size > 0) {
      std::iota(vertex_of.begin(), vertex_of.end(), 0);
      graph = build_subgraph(pattern_, {}, vertex_of, pattern_.size, context_);
    }
    std::vector<char> is_excluded = build_element_variable_mask();
    if (eliminate_first.empty() && groups_.empty() &&
        tree.flops > kMaxSimplicialFlopsPerVariable * vertex_count)
      std::ranges::fill(is_excluded, 1);
    CompressedLists<int> columns =
        select_simplicial_columns(graph, tree.order, tree.parent, is_excluded, context_);

    std::vector<char> is_simplicial(pattern_.size, 0);
    for (int j = 0; j < columns.size(); ++j) {
      result_.order.push_back(columns[j].front());
      is_simplicial[columns[j].front()] = 1;
    }
    tree = prune_tree(tree, is_simplicial);
    result_.order.insert(result_.order.end(), tree.order.begin(), tree.order.end());
    result_.fronts = amalgamate_columns(tree, columns.size(), root_size);
    parent_columns_ = std::move(tree.parent);
    return columns;
  }

  std::vector<char> build_element_variable_mask() const {
    std::vector<char> mask(pattern_.size, 0);
    for (const ElementGroup& group : groups_)
      for (Index element = 0; element < group.element_count; ++element)
        for (int k = 0; k < group.size(); ++k)
          if (const int link = group.link(element, k); link >= 0) mask[link] = 1;
    return mask;
  }

  // Calls visit(value index, pivot index of the row, pivot index of the column) for each entry.
  template <class Visitor>
  void for_each_matrix_entry(Visitor visit) const {
    for (int k = 0; k < std::ssize(pattern_.rows); ++k) {
      context_.check_interrupt_periodically(k);
      visit(k, inverse_permutation_[pattern_.rows[k]], inverse_permutation_[pattern_.cols[k]]);
    }
  }

  // Calls visit(pivot index) for each row of `element`, with -1 for an absent link.
  template <class Visitor>
  void for_each_element_pivot(const Element& element, Visitor visit) const {
    const ElementGroup& group = groups_[element.group];
    for (int k = 0; k < group.size(); ++k) {
      const int link = group.link(element.index, k);
      visit(link < 0 ? -1 : inverse_permutation_[link]);
    }
  }

  // Calls visit(index in `update_rows`) for each update row of front `s`.
  template <class Visitor>
  void for_each_update_row(int s, Visitor visit) const {
    const Front& front = result_.fronts[s];
    for (Index t = front.row_offset; t < front.row_offset + front.update_row_count; ++t) visit(t);
  }

  // Stores the local indices of all that front `s` assembles. `local_index` is indexed by pivot.
  void convert_to_local_indices(int s, const std::vector<int>& local_index) {
    result_.parent_local_rows.resize(result_.update_rows.size());
    for (const int child : result_.children[s])
      for_each_update_row(child, [&](Index t) {
        result_.parent_local_rows[t] = local_index[result_.update_rows[t]];
      });
    for (auto* lists : {&result_.matrix_entries, &result_.simplicial_updates})
      for (Index k = lists->offsets[s]; k < lists->offsets[s + 1]; ++k) {
        Entry& entry = lists->items[k];
        entry.row = local_index[entry.row];
        entry.col = local_index[entry.col];
      }
    for (Index k = result_.elements.offsets[s]; k < result_.elements.offsets[s + 1]; ++k) {
      Element& element = result_.elements.items[k];
      element.row_offset = std::ssize(result_.element_local_rows);
      for_each_element_pivot(element, [&](int j) {
        result_.element_local_rows.push_back(j < 0 ? -1 : local_index[j]);
      });
    }
  }

  // Adds the task of the fronts [begin, end), and redirects their rows outside it to private
  // copies. `copy_of_pivot` is the latest copy of each pivot, which may be of an earlier task.
  void add_task(int begin, int end, std::vector<int>& copy_of_pivot) {
    if (begin == end) return;
    std::vector<int>& copied_pivots = result_.copied_pivots;
    const int first_copy = static_cast<int>(copied_pivots.size());
    const int pivot_end = result_.fronts[end].first_pivot;
    for (int s = begin; s < end; ++s)
      for_each_update_row(s, [&](Index t) {
        int& row = result_.update_rows[t];
        if (row < pivot_end) return;
        if (copy_of_pivot[row] < first_copy) {
          copy_of_pivot[row] = static_cast<int>(copied_pivots.size());
          copied_pivots.push_back(row);
        }
        row = pattern_.size + copy_of_pivot[row];
      });
    result_.tasks.push_back({begin, end});
  }

  SymbolicFactorization& result_;
  const SparsePattern& pattern_;
  const std::vector<ElementGroup>& groups_;
  ParallelContext& context_;
  std::vector<int> inverse_permutation_;  // The pivot index of each variable.
  std::vector<int> parent_columns_;       // The elimination tree without the simplicial columns.
  std::vector<int> front_of_pivot_;       // It is -1 for a simplicial column.
};

}  // namespace

SymbolicFactorization::SymbolicFactorization(const SparsePattern& pattern,
                                             const std::vector<ElementGroup>& groups,
                                             const std::vector<char>& is_root,
                                             const std::vector<char>& eliminate_first,
                                             SymbolicCache& cache, ParallelContext& context) {
  SymbolicBuilder builder(*this, pattern, groups, context);
  builder.order_pivots(is_root, eliminate_first, cache);
  builder.connect_fronts();
  builder.assign_entries();
  builder.compute_front_rows();
  builder.partition_into_tasks();
}

}  // namespace bvi
