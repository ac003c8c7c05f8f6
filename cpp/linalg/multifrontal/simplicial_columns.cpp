#include "linalg/multifrontal/simplicial_columns.hpp"

#include <span>

namespace bvi {
namespace {

// With more entries below the diagonal, the vectorized arithmetic of a dense front is faster.
constexpr int kMaxColumnLength = 12;
// Limits the number of products, so that an entry index fits in an int.
constexpr Index kMaxProductCount = 1 << 29;
// Columns are sorted only within windows of this size, so that the children of a column are still
// in the cache when it is eliminated.
constexpr std::size_t kSortWindowSize = 4096;

// The products that update one column: the entries `rows` of a simplicial column, times its entry
// in the first of those rows. Their targets begin at index `first_product`.
struct ColumnUpdate {
  std::span<const int> rows;
  int first_product;
};

}  // namespace

CompressedLists<int> select_simplicial_columns(const Graph& graph, const std::vector<int>& order,
                                               const std::vector<int>& parent,
                                               std::vector<char> is_excluded,
                                               ParallelContext& context) {
  const int column_count = static_cast<int>(order.size());
  std::vector<int> last_seen_in(graph.size(), -1), levels(column_count, 0);
  std::vector<int> first_child(column_count, -1), next_sibling(column_count, -1);
  std::vector<char> is_eliminated(graph.size(), 0);
  CompressedLists<int> columns;  // It is empty for a column that is not selected.
  std::vector<int> selected_columns;
  Index product_count = 0;
  for (int j = 0; j < column_count; ++j, columns.finish_list()) {
    context.check_interrupt_periodically(j);
    const int vertex = order[j];
    const auto add_row = [&](int i) {
      if (!is_eliminated[i] && std::exchange(last_seen_in[i], j) != j) columns.items.push_back(i);
    };
    if (!is_excluded[vertex]) {
      add_row(vertex);
      for (const int i : graph[vertex]) add_row(i);
      // The loop uses indices because add_row() may reallocate `columns.items`.
      for (int child = first_child[j]; child >= 0; child = next_sibling[child])
        for (Index t = columns.offsets[child]; t < columns.offsets[child + 1]; ++t)
          add_row(columns.items[t]);
    }
    const Index length = std::ssize(columns.items) - columns.offsets[j];
    is_eliminated[vertex] = 1;
    if (is_excluded[vertex] || length > kMaxColumnLength + 1 || product_count > kMaxProductCount) {
      columns.items.resize(columns.offsets[j]);
      if (parent[j] >= 0) is_excluded[order[parent[j]]] = 1;
      continue;
    }
    selected_columns.push_back(j);
    product_count += length * length;
    if (parent[j] < 0) continue;
    next_sibling[j] = std::exchange(first_child[parent[j]], j);
    levels[parent[j]] = std::max(levels[parent[j]], levels[j] + 1);
  }
  for (std::size_t begin = 0; begin < selected_columns.size(); begin += kSortWindowSize) {
    const std::size_t end = std::min(begin + kSortWindowSize, selected_columns.size());
    std::ranges::stable_sort(selected_columns.begin() + begin, selected_columns.begin() + end, {},
                             [&](int j) { return std::pair{levels[j], columns.length(j)}; });
  }
  CompressedLists<int> sorted_columns;
  for (const int j : selected_columns) {
    sorted_columns.items.insert(sorted_columns.items.end(), columns[j].begin(), columns[j].end());
    sorted_columns.finish_list();
  }
  return sorted_columns;
}

SimplicialColumns build_simplicial_columns(CompressedLists<int> columns,
                                           const std::vector<int>& inverse_permutation,
                                           ParallelContext& context) {
  SimplicialColumns result;
  result.rows = std::move(columns);
  CompressedLists<int>& rows = result.rows;
  for (int& i : rows.items) i = inverse_permutation[i];
  for (int j = 0; j < rows.size(); ++j)
    std::sort(rows.items.begin() + rows.offsets[j], rows.items.begin() + rows.offsets[j + 1]);

  const int size = static_cast<int>(inverse_permutation.size());
  int product_count = 0;
  const auto updates = CompressedLists<ColumnUpdate>::from_generator(size, [&](auto add) {
    product_count = 0;
    for (int j = 0; j < rows.size(); ++j) {
      context.check_interrupt_periodically(j);
      for (auto tail = rows[j].subspan(1); !tail.empty(); tail = tail.subspan(1)) {
        add(tail.front(), {tail, product_count});
        product_count += static_cast<int>(tail.size());
      }
    }
  });
  result.targets.resize(product_count);

  std::vector<int> entry_of_row(size), last_seen_in(size, -1);
  for (int j = 0; j < size; ++j) {
    context.check_interrupt_periodically(j);
    if (j < rows.size())
      for (Index t = rows.offsets[j]; t < rows.offsets[j + 1]; ++t) {
        last_seen_in[rows.items[t]] = j;
        entry_of_row[rows.items[t]] = static_cast<int>(t);
      }
    for (const ColumnUpdate& update : updates[j]) {
      int product = update.first_product;
      for (const int i : update.rows) {
        if (std::exchange(last_seen_in[i], j) != j) {
          entry_of_row[i] = static_cast<int>(result.entry_count());
          result.update_entries.emplace_back(i, j);
        }
        result.targets[product++] = entry_of_row[i];
      }
    }
  }
  return result;
}

}  // namespace bvi
