// The simplicial part of a sparse factorization: the columns at the bottom of the elimination tree
// that are too short to amortize a dense front.
//
// They are eliminated entry by entry, from a precomputed list of the target of each product.
// Columns of equal level and length are consecutive, which makes the branches predictable and
// consecutive columns independent.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "linalg/multifrontal/pivot_regularizer.hpp"
#include "linalg/ordering/graph.hpp"
#include "util/aligned_buffer.hpp"

namespace bvi {

// The symbolic structure of the simplicial columns, which are the first pivots of the order.
//
// Rows and columns are pivot indices. An entry index addresses one triangle of the storage: first
// the entries of the simplicial columns, and then those that they update in later columns.
struct SimplicialColumns {
  // Adds the matrix value `value_index` to `entry` of the lower or the upper triangle.
  struct Load {
    int value_index, entry;
    bool is_upper;
  };

  CompressedLists<int> rows;  // The sorted rows of each column, beginning with the diagonal.
  std::vector<int> targets;   // The entry that each product updates, column by column.
  std::vector<Load> loads;
  std::vector<std::pair<int, int>>
      update_entries;  // (row, column) of the entries in later columns.

  int size() const { return rows.size(); }
  // The number of entries in the simplicial columns, which is the index of the first update entry.
  Index factor_entry_count() const { return std::ssize(rows.items); }
  Index entry_count() const { return factor_entry_count() + std::ssize(update_entries); }

  // Returns the index of the entry (row, column), which must exist, of a simplicial column.
  int find_entry(int row, int column) const {
    const auto column_rows = rows[column];
    return static_cast<int>(rows.offsets[column] +
                            (std::ranges::lower_bound(column_rows, row) - column_rows.begin()));
  }
};

// Selects the simplicial columns from the leaves up. `order` and `parent` describe an elimination
// tree on vertices of `graph`. The vertices in the mask `is_excluded`, and their ancestors, are not
// selected. Returns a list for each column: its vertex, followed by the vertices of its other rows.
CompressedLists<int> select_simplicial_columns(const Graph& graph, const std::vector<int>& order,
                                               const std::vector<int>& parent,
                                               std::vector<char> is_excluded,
                                               ParallelContext& context);

// Builds all members but `loads` from the result of select_simplicial_columns().
// `inverse_permutation` is the pivot index of each vertex.
SimplicialColumns build_simplicial_columns(CompressedLists<int> columns,
                                           const std::vector<int>& inverse_permutation,
                                           ParallelContext& context);

// The values of the simplicial columns. As in a DenseFront, triangle 0 is the lower one and
// triangle 1 is the transposed upper one. For a symmetric matrix, both are the same array.
template <class T>
class SimplicialFactors {
 public:
  explicit SimplicialFactors(const SimplicialColumns& columns) : columns_(columns) {}

  T* triangle(int index) const { return triangles_[index]; }

  // Sets the simplicial columns to `entries`, which has `triangle_count` consecutive triangles of
  // them, and the entries that they update to zero.
  void load_values(int triangle_count, const double* entries) {
    const Index size = columns_.entry_count(), factor_size = columns_.factor_entry_count();
    storage_.reserve(triangle_count * size);
    triangles_[0] = storage_.data();
    triangles_[1] = triangles_[0] + (triangle_count - 1) * size;
    for (int k = 0; k < triangle_count; ++k) {
      std::copy_n(entries + k * factor_size, factor_size, triangles_[k]);
      std::fill(triangles_[k] + factor_size, triangles_[k] + size, T(0.0));
    }
  }

  // Eliminates all columns, and writes their `inverse_pivots`.
  void factor(const double* pivot_thresholds, T* inverse_pivots, PivotRegularizer& regularizer) {
    const int* targets = columns_.targets.data();
    const bool is_symmetric = triangles_[0] == triangles_[1];
    for (int j = 0; j < columns_.size(); ++j) {
      const Index begin = columns_.rows.offsets[j], end = columns_.rows.offsets[j + 1];
      const T scale = inverse_pivots[j] =
          regularizer.invert_pivot(triangles_[0][begin], pivot_thresholds[j]);
      for (Index t = begin + 1; t < end; ++t) {
        subtract_products(triangles_[0], t, end, triangles_[1][t] * scale, targets);
        if (!is_symmetric)
          subtract_products(triangles_[1], t, end, triangles_[0][t] * scale, targets);
        targets += end - t;
      }
    }
  }

  void solve_forward(const T* inverse_pivots, T* x) const {
    const int* rows = columns_.rows.items.data();
    for (int j = 0; j < columns_.size(); ++j) {
      const T multiplier = x[j] * inverse_pivots[j];
      for (Index t = columns_.rows.offsets[j] + 1; t < columns_.rows.offsets[j + 1]; ++t)
        x[rows[t]] -= triangles_[0][t] * multiplier;
    }
  }

  void solve_backward(const T* inverse_pivots, T* x) const {
    const int* rows = columns_.rows.items.data();
    for (int j = columns_.size() - 1; j >= 0; --j) {
      T sum = x[j];
      for (Index t = columns_.rows.offsets[j] + 1; t < columns_.rows.offsets[j + 1]; ++t)
        sum -= triangles_[1][t] * x[rows[t]];
      x[j] = sum * inverse_pivots[j];
    }
  }

 private:
  // Subtracts `multiplier` times the entries [begin, end) from the entries that `targets` lists.
  static void subtract_products(T* values, Index begin, Index end, T multiplier,
                                const int* targets) {
    for (Index t = begin; t < end; ++t) values[targets[t - begin]] -= values[t] * multiplier;
  }

  const SimplicialColumns& columns_;
  AlignedBuffer<T> storage_;
  T* triangles_[2] = {};
};

}  // namespace bvi
