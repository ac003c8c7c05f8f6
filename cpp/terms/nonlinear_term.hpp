// The interface of a nonlinear map that acts on each scenario separately.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "linalg/sparse_products.hpp"

namespace bvi {

// The owning counterpart of a `TableSegment`.
struct ScenarioArray {
  std::vector<double> values;
  Index column_count = 0;
  bool is_shared = false;

  TableSegment view() const { return {values.data(), column_count, is_shared}; }
  const double* row(Index scenario) const { return view().row(scenario); }
  double* row(Index scenario) { return values.data() + (is_shared ? 0 : scenario * column_count); }

  // Gives each scenario its own row, with unspecified values.
  void resize(Index scenario_count, Index new_column_count) {
    values.resize(scenario_count * new_column_count);
    column_count = new_column_count;
    is_shared = false;
  }

  void assign_zeros(Index scenario_count, Index new_column_count) {
    values.clear();
    resize(scenario_count, new_column_count);
  }
};

// The point at which terms are evaluated. `x` may have more columns than a term reads.
struct TermArgument {
  TableSegment x;
  Index scenario_count;
  ParallelContext& context;
};

// Sparse matrices in coordinate format, whose duplicate entries are summed.
struct TermJacobian {
  std::vector<Index> rows, cols;
  ScenarioArray values;

  void assign_zero_diagonal(const std::vector<Index>& indices, Index scenario_count) {
    rows = cols = indices;
    values.assign_zeros(scenario_count, std::ssize(indices));
  }

  // Subtracts the product of each scenario's matrix and its row of x from its row of `target`.
  void subtract_product(const TermArgument& argument, ScenarioArray& target) const {
    if (rows.empty()) return;
    multiply_scenario_matrices(
        {rows.data(), cols.data(), values.view(), target.column_count, argument.scenario_count},
        argument.x, target.values.data(), argument.context, ProductUpdate::kSubtract);
  }
};

// Evaluation does not change a term, so several solves may share it.
class NonlinearTerm {
 public:
  virtual ~NonlinearTerm() = default;

  // The term reads only the variables, and changes only the rows, with an index below these.
  Index variable_count() const { return variable_count_; }
  Index row_count() const { return row_count_; }

  // The number of scenarios for which the term has data. It is unset if all scenarios share them.
  std::optional<Index> scenario_count() const { return scenario_count_; }
  void set_scenario_count(std::optional<Index> count) { scenario_count_ = count; }

  // Adds the value in each scenario to its row of `values`.
  virtual void add_values(const TermArgument& argument, ScenarioArray& values) const = 0;

  // Overwrites `jacobian`. Only the pattern of a user's callback may depend on the point.
  virtual void write_jacobian(const TermArgument& argument, TermJacobian& jacobian) const = 0;

  // Overwrites `jacobian`, and adds the value minus J x to `offsets`.
  virtual void linearize(const TermArgument& argument, TermJacobian& jacobian,
                         ScenarioArray& offsets) const {
    add_values(argument, offsets);
    write_jacobian(argument, jacobian);
    jacobian.subtract_product(argument, offsets);
  }

 protected:
  NonlinearTerm(Index term_variable_count, Index term_row_count)
      : variable_count_(term_variable_count), row_count_(term_row_count) {}

 private:
  Index variable_count_, row_count_;
  std::optional<Index> scenario_count_;
};

// The sum of its elements.
using TermList = std::vector<std::shared_ptr<const NonlinearTerm>>;

// Returns the largest of `indices` plus 1, or 0 if there are none.
inline Index compute_index_limit(const std::vector<Index>& indices) {
  return indices.empty() ? 0 : std::ranges::max(indices) + 1;
}

inline bool is_finite(const std::vector<double>& values) {
  // Unlike a search, a count vectorizes.
  return std::ranges::count_if(values,
                               [](double value) { return !(std::abs(value) < kInfinity); }) == 0;
}

// Calls process_scenario(w) for each scenario, on several threads.
template <class Function>
void for_each_scenario(ParallelContext& context, Index scenario_count, Index work_per_scenario,
                       Function process_scenario) {
  constexpr Index kWorkPerChunk = 50'000;  // Enough operations to amortize the dispatch of a task.
  const ChunkPartition chunks(scenario_count,
                              1 + scenario_count * work_per_scenario / kWorkPerChunk);
  context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
    for (Index w = chunks.begin(chunk), end = chunks.end(chunk); w < end; ++w) process_scenario(w);
  });
}

// Adds `source` to the columns of `target` from `first_column` on.
inline void add_columns(const TermArgument& argument, const TableSegment& source,
                        Index first_column, ScenarioArray& target) {
  for_each_scenario(argument.context, argument.scenario_count, source.column_count, [&](Index w) {
    const double* source_row = source.row(w);
    double* target_row = target.row(w) + first_column;
    for (Index j = 0; j < source.column_count; ++j) target_row[j] += source_row[j];
  });
}

}  // namespace bvi
