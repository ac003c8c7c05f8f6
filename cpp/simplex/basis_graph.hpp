// The dual simplex method for many linear programs that differ only in their right-hand side r:
//
//     min c'x   subject to   A x + s = r,   lower <= x <= upper,   s >= 0 (s = 0 in equations)
//
// A dual pivot depends on the basis and on the leaving variable, but not on r. The pivots are
// therefore cached as the edges of a graph of bases, and solving a scenario follows a path in that
// graph. Bases share the rows that their inverses have in common.
//
// Elastic variables allow a row to be violated at a finite cost, so every r is feasible.
#pragma once

#include <span>
#include <unordered_map>
#include <vector>

#include "util/compressed_lists.hpp"
#include "util/hash.hpp"

namespace bvi {

// The scaled linear program. Its columns are x, then the slacks s, and then the elastic variables.
struct StandardLp {
  // An entry of a sparse vector.
  struct Entry {
    int index;
    double value;
  };

  int row_count = 0;
  int variable_count = 0;  // The size of x.
  CompressedLists<Entry> columns, rows;
  std::vector<double> cost, lower, upper;
  // For each row, its index in the data of a scenario, or -1 if its r is the same in all scenarios.
  std::vector<int> data_indices;
  // The magnitude of a nonbasic variable whose bound is infinite. It keeps a basis dual feasible.
  double artificial_bound = 0;
};

// The bases that have been visited, which are all dual feasible. Basis 0 is the slack basis.
//
// r is the shared right-hand side plus, in the rows that vary, `scenario_data`. The functions that
// take `scenario_data` are not const, because they update cached products with the shared part.
class BasisGraph {
 public:
  using Entry = StandardLp::Entry;

  explicit BasisGraph(const StandardLp& lp);

  int size() const { return static_cast<int>(bases_.size()); }
  // An estimate of the memory that the graph uses.
  double byte_count() const { return byte_count_; }
  const std::vector<double>& multipliers(int basis) const { return bases_[basis].multipliers; }

  void set_shared_rhs(const std::vector<double>& shared_rhs);

  // Returns true if `basis` is primal feasible, and therefore optimal.
  bool check_optimality(int basis, const double* scenario_data) {
    return select_leaving_edge(basis, scenario_data) < 0;
  }

  // Pivots from `basis` to an optimal basis. Returns -1 if that exceeds the pivot limit, or if no
  // variable can enter.
  int find_optimal_basis(int basis, const double* scenario_data);

  // Returns the dual objective of `basis`, which is a lower bound on the optimal cost.
  double compute_cost(int basis, const double* scenario_data);

  // Writes the basic solution of `basis`, clamped to its bounds, to `x`.
  void write_primal(int basis, const double* scenario_data, double* x);

 private:
  // A row of a basis inverse.
  struct InverseRow {
    std::vector<Entry> entries;
    std::vector<Entry> varying_entries;  // Those in the varying rows, indexed as `scenario_data`.
    double shared_product = 0;           // The product with the shared right-hand side.
    int rhs_version = -1;                // The value of `rhs_version_` for `shared_product`.
  };
  // The basic variable at `position` is feasible if lower <= entries * scenario_data <= upper.
  struct FeasibilityCheck {
    std::span<const Entry> entries;
    double lower, upper;
    int position;
  };
  struct Basis {
    std::vector<int> basic_columns;
    std::vector<int> inverse_rows;  // They index `inverse_rows_`.
    // The basis that each edge leads to, or -1 if it is not known yet. Along edge 2 k, the variable
    // at position k leaves at its lower bound, and along edge 2 k + 1 at its upper bound.
    std::vector<int> successors;
    std::vector<Entry> nonbasic_values;  // Only those that are not zero.
    std::vector<double> multipliers;
    std::vector<double> nonbasic_shifts;  // The inverse times the columns of `nonbasic_values`.
    std::vector<Entry> varying_multipliers;
    std::vector<FeasibilityCheck> checks;  // Only those that can fail for the current shared part.
    double nonbasic_cost = 0;              // The cost at r = 0.
    double shared_cost = 0;                // The cost at the shared right-hand side.
    Hash hash = 0;
    int update_count = 0;  // The updates of the inverse since it was computed from scratch.
    int rhs_version = -1;  // The value of `rhs_version_` for `checks` and `shared_cost`.
  };

  // Returns the basis with index `basis_index`, updated for the current shared right-hand side.
  Basis& refresh_basis(int basis_index);
  // Returns the edge of the most infeasible basic variable, or -1 if all are feasible.
  int select_leaving_edge(int basis, const double* scenario_data);
  // Returns the basis that `edge` leads to, which it adds if it is new, or -1 if there is none.
  int compute_successor(int basis, int edge);
  // Returns the column that replaces the variable at `position`, or -1 if there is none.
  int select_entering_column(const Basis& basis, int position, bool leaves_at_upper);
  void update_inverse(Basis& basis, int position, int entering_column);
  void compute_inverse(Basis& basis);
  int add_inverse_row(const std::vector<double>& dense_row);
  int add_basis(Basis basis);
  double get_nonbasic_value(int column, bool is_at_upper) const;

  const StandardLp& lp_;
  std::vector<InverseRow> inverse_rows_;
  std::vector<Basis> bases_;
  std::unordered_map<Hash, int> basis_of_hash_;
  std::vector<double> shared_rhs_;
  std::vector<double> work_row_, pivot_row_, dense_nonbasic_values_;  // Scratch memory.
  int rhs_version_ = 0;  // It is incremented whenever `shared_rhs_` changes.
  double byte_count_ = 0;
};

}  // namespace bvi
