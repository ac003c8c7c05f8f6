// The symbolic phase of a multifrontal factorization: the pivot order, the assembly tree, and its
// division into parallel tasks.
//
// The matrix is the sum of sparse entries, a diagonal, and dense elements, which are the Schur
// complements of the eliminated blocks. The last front, the root, is assembled but not eliminated.
#pragma once

#include <vector>

#include "linalg/multifrontal/simplicial_columns.hpp"
#include "structure/symbolic_cache.hpp"

namespace bvi {

// `element_count` dense square matrices of one size. The variables of an element are its private
// links followed by the shared links of the group. The submatrix on the shared links alone is not
// stored here.
struct ElementGroup {
  Index element_count = 0;
  int private_link_count = 0;
  int shared_link_count = 0;
  int lane_count = 1;
  const int* private_links = nullptr;  // `private_link_count` for each element, -1 for none.
  const int* shared_links = nullptr;
  // For each batch of `lane_count` elements, interleaved by lane: the columns of the private links
  // and then, if `row_signs` is null, their transposed rows.
  const double* values = nullptr;
  const double* row_signs = nullptr;  // Signs that make each element symmetric, or null.

  int size() const { return private_link_count + shared_link_count; }

  // The variable of row k of `element`, or -1.
  int link(Index element, int k) const {
    return k < private_link_count ? private_links[element * private_link_count + k]
                                  : shared_links[k - private_link_count];
  }
};

// The coordinates of the entries of a (size, size) matrix.
struct SparsePattern {
  int size = 0;
  std::vector<int> rows, cols;
};

// The assembly tree. A pivot index is the position of a variable in `order`, and a local index is a
// row of one front.
struct SymbolicFactorization {
  // A dense frontal matrix on consecutive pivots, followed by the rows that they update.
  struct Front {
    int first_pivot = 0;
    int pivot_count = 0;
    int update_row_count = 0;
    int parent = -1;
    int depth = 0;            // The distance from the root.
    Index row_offset = 0;     // The index of its first row in `update_rows`.
    Index factor_offset = 0;  // The index of its first entry in one triangle of the factors.

    Index size() const { return Index{pivot_count} + update_row_count; }
    Index update_size() const { return Index{update_row_count} * update_row_count; }
  };
  // A value that is added to a front, at the local indices `row` and `col`.
  struct Entry {
    int value_index, row, col;
  };
  // An element that is added to a front.
  struct Element {
    int group, index;
    Index row_offset;  // The index of its first row in `element_local_rows`.
  };
  // The fronts [begin, end), which are complete subtrees, as the task of one thread.
  struct SubtreeTask {
    int begin, end;
  };

  // The variables in the mask `is_root` are ordered last, in their original order. Those in the
  // mask `eliminate_first`, which may be empty, are ordered first.
  SymbolicFactorization(const SparsePattern& pattern, const std::vector<ElementGroup>& groups,
                        const std::vector<char>& is_root, const std::vector<char>& eliminate_first,
                        SymbolicCache& cache, ParallelContext& context);

  const Front& root() const { return fronts.back(); }
  int size() const { return static_cast<int>(order.size()); }

  std::vector<int> order;  // The variable of each pivot.
  SimplicialColumns simplicial;
  std::vector<Front> fronts;  // In postorder.
  // The pivot indices of the update rows of all fronts. During a solve, a task accesses the pivots
  // outside its subtrees through private copies, and the index of copy k is size() + k.
  std::vector<int> update_rows;
  std::vector<int> parent_local_rows;   // The local index of each update row in the parent front.
  std::vector<int> copied_pivots;       // The pivot index of each private copy.
  std::vector<int> element_local_rows;  // The local index of each row of each element, or -1.
  // The following lists are indexed by front.
  CompressedLists<int> children;
  CompressedLists<Entry> matrix_entries;
  CompressedLists<Entry> simplicial_updates;  // Their value indices are entries of `simplicial`.
  CompressedLists<Element> elements;
  std::vector<SubtreeTask> tasks;
  std::vector<int> upper_fronts;  // The sorted fronts that are in no task, except the root.
  Index factor_entry_count = 0;   // The size of one triangle of the factors of all fronts.
  double flops = 0;
};

}  // namespace bvi
