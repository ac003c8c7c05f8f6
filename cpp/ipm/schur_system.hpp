// Factors and solves the system that remains on the linking variables once the blocks are
// eliminated:
//
//     (H + diag(weights * diagonal) + the sum of the blocks' Schur complements) dy = weights * rhs
//
// The multifrontal method factors the sparse part. Variables whose rows are dense, or that several
// processes share, form the root front, which has a dense LU factorization with pivoting.
#pragma once

#include <memory>
#include <vector>

#include "linalg/multifrontal/numeric_factorization.hpp"
#include "linalg/pivoting_lu.hpp"
#include "parallel/process_group.hpp"
#include "structure/layout.hpp"
#include "util/compressed_lists.hpp"

namespace bvi {

class SchurSystem {
 public:
  using Vector = std::vector<double>;

  // Performs the symbolic analysis. `layout`, `process_group` and `context` must outlive it.
  SchurSystem(const Layout& layout, const ProcessGroup& process_group, SymbolicCache& cache,
              ParallelContext& context);

  // The Schur complements of the blocks of a group, and their sum on the group's shared links.
  ElementGroup& private_elements(std::size_t group) { return element_groups_[2 * group]; }
  ElementGroup& shared_element(std::size_t group) { return element_groups_[2 * group + 1]; }

  const SymbolicFactorization& symbolic() const { return symbolic_; }
  bool is_symmetric() const { return !row_signs_.empty(); }
  bool has_extended_precision() const { return has_extended_precision_; }
  Index regularized_pivot_count() const {
    return numeric_ ? numeric_->regularized_pivot_count() : 0;
  }

  // The determinant's sign is that of the root, which all processes share, changed once for each
  // negative pivot of each process.
  Index count_local_negative_pivots() const { return numeric_->count_negative_pivots(); }
  int compute_root_determinant_sign() const {
    return has_extended_precision_ ? 1 : root_lu_.compute_determinant_sign();
  }

  // Returns an upper estimate of the memory of the factors and of the vectors on the links.
  double estimate_bytes() const;

  // Copies H from the layout. The element groups must already have their row signs.
  void load_coefficients();

  // These convert `sums`, the weighted sum of this process's blocks, to the linking rows: they add
  // their own terms, sum over the processes, and divide by the row weights.
  void reduce_rows(Vector& sums) const { assemble_rows(sums, nullptr, false); }
  // Also adds H x.
  void assemble_product(Vector& sums, const Vector& x) const {
    assemble_rows(sums, x.data(), false);
  }
  // Also adds H y + g.
  void assemble_operator(Vector& sums, const Vector& y) const {
    assemble_rows(sums, y.data(), true);
  }

  // Switches to double-double factors. Returns false if it has already done so, or if that would
  // not help or would be too expensive.
  bool extend_precision();
  // Returns true if double-double factors would make an iteration much slower.
  bool is_extended_precision_slow() const;

  // `diagonal_scale` is the typical magnitude of each diagonal entry.
  void factor_matrix(const Vector& diagonal, const Vector& diagonal_scale);
  // Replaces the right-hand side `x` by the solution.
  void solve_in_place(Vector& x);

 private:
  struct RowEntry {
    int col, value_index;
  };

  void assemble_rows(Vector& sums, const double* x, bool add_offset) const;
  const Vector& get_entries() const {
    return process_group_.is_distributed() ? distributed_H_ : rows_.H;
  }
  void find_transpose_entries();
  Vector compute_row_signs() const;
  void raise_pivot_thresholds();
  void factor_root(Vector root_matrix, const Vector& diagonal_scale);

  std::vector<ElementGroup> element_groups_;
  const LinkingRows& rows_;
  const ProcessGroup& process_group_;
  ParallelContext& context_;
  // The factor on the entries of H that every process stores, so that their sum counts them once.
  double inverse_process_count_;
  SymbolicFactorization symbolic_;
  CompressedLists<RowEntry> row_entries_;
  // For each entry of H, the first entry at the same position, and the first at the transposed
  // position or -1.
  std::vector<int> first_duplicate_index_, transpose_index_;
  Vector distributed_H_;  // This process's part of H, if there are several.
  Vector row_values_;     // The values of H in the order of `row_entries_`.
  Vector row_signs_;      // Signs that make the matrix symmetric. It is empty if there are none.
  Vector diagonal_, pivot_thresholds_, root_scale_;
  Vector inverse_first_pivots_;            // It is zero outside `is_eliminated_first_`.
  std::vector<char> is_eliminated_first_;  // Where the ordering honors `eliminate_first`.
  std::unique_ptr<NumericFactorization> numeric_;
  DenseLu root_lu_;
  bool has_extended_precision_ = false;
  bool is_loaded_ = false;
  bool has_new_entries_ = true;  // Since the last factorization.
};

}  // namespace bvi
