// The sparsity pattern of one block's matrix, which is ordered and analyzed once for all blocks:
//
//     [ K  E ]   `block_size` rows, for the variables of the block
//     [ C  D ]   `link_count` rows, for the linking variables; these are summed over the blocks
//
// K = L U is factored without pivoting on the pattern of K + K', so column j of L and row j of U
// have the same indices. The same is true of the border: column j of C U^-1 and row j of L^-1 E.
#pragma once

#include <utility>
#include <vector>

#include "linalg/batched/schedule.hpp"
#include "util/batched_array.hpp"
#include "util/compressed_lists.hpp"

namespace bvi {

// The coordinates of the entries of [K E; C D]. Entry k has the value values[k].
struct BlockEntries {
  int block_size = 0;
  int link_count = 0;
  std::vector<int> rows, cols;
  // From this index on, an entry v at (i, j) also represents -v at (j, i). A constraint matrix
  // occurs twice in that form, and is stored once.
  Index first_skew_index = 0;
};

// A sparse matrix by rows, whose entries are +values[value_index] or -values[value_index].
struct SignedRows {
  struct Term {
    int col, value_index;
  };
  // The positive terms of row i begin at offsets[2 i], and its negative terms at offsets[2 i + 1].
  std::vector<Index> offsets;
  std::vector<Term> terms;

  // Returns `sum` plus the product of `row` with `x`.
  template <class V, class Value, class X>
  V dot(int row, const Value* values, const X* x, V sum) const {
    V negative_sum{};
    Index t = offsets[2 * row];
    for (; t < offsets[2 * row + 1]; ++t) sum += values[terms[t].value_index] * x[terms[t].col];
    for (; t < offsets[2 * row + 2]; ++t)
      negative_sum += values[terms[t].value_index] * x[terms[t].col];
    return sum - negative_sum;
  }

  // Adds `row` to the dense vector `out`.
  template <class V, class Value>
  void scatter(int row, const Value* values, V* out) const {
    for_each_term(row, values, [out](int col, Value value) { out[col] += value; });
  }

  // Calls visit(col, signed value) for each term of `row`.
  template <class V, class Visitor>
  void for_each_term(int row, const V* values, Visitor visit) const {
    Index t = offsets[2 * row];
    for (; t < offsets[2 * row + 1]; ++t) visit(terms[t].col, values[terms[t].value_index]);
    for (; t < offsets[2 * row + 2]; ++t) visit(terms[t].col, -values[terms[t].value_index]);
  }
};

// For each pivot, the sorted indices of the off-diagonal entries in its column of a factor.
using FillPattern = CompressedLists<int>;

// Adjacent columns of one supernode that together update a later column, the target.
struct SupernodeUpdate {
  int first_column;
  int column_count;
  int tail_length;  // The entries of each column below the target's row.
};

// The symbolic factorization of a block. All members but `inverse_permutation` and
// `transpose_pairs` number the variables of the block in pivot order.
struct BlockPattern {
  // The most columns in one SupernodeUpdate, whose multipliers must all fit in registers.
  static constexpr int kMaxUpdateColumnCount = 4;
  // The side of the square tile of the Schur complement that is accumulated in registers.
  static constexpr int kSchurTileSize = 3;

  // If `will_factor` is false, the order of `entries` is kept, and the pattern supports only
  // matrix-vector products. The variables in the mask `eliminate_first` are ordered first.
  BlockPattern(const BlockEntries& entries, bool will_factor, ParallelContext& context,
               const std::vector<char>& eliminate_first = {});

  int block_size, link_count;
  std::vector<int> inverse_permutation;  // The pivot index of each of the caller's variables.
  SignedRows K, E, C, D;
  // Row j of each of these contains entries of pivot j. The diagonal is in K_upper.
  SignedRows K_lower_transposed, K_upper, C_transposed;
  FillPattern fill, border_fill;  // The patterns of L and of C U^-1.
  // The updates of each pivot. It is built only if the schedule has no CroutProgram.
  CompressedLists<SupernodeUpdate> supernode_updates;
  // The pivots whose rows of L^-1 E contain many, and few, of the linking variables.
  std::vector<int> dense_border_rows, sparse_border_rows;
  // The linking variables in the dense rows, padded to a multiple of kSchurTileSize.
  std::vector<int> dense_links;
  std::vector<int> dense_link_indices;  // The index in `dense_links` of each linking variable.
  std::vector<int> linked_rows;         // The nonempty rows of E.
  double factor_flops = 0, border_flops = 0;
  BlockSchedule schedule;

  // True if every off-diagonal entry that is not skew has an entry at the transposed position.
  bool is_structurally_symmetric = false;
  std::vector<std::pair<int, int>> transpose_pairs;  // The value indices of those pairs.
  // Signs such that diag(row_signs) [K E; C D] is symmetric for the current values. It is empty if
  // there are none.
  std::vector<double> row_signs;
};

}  // namespace bvi
