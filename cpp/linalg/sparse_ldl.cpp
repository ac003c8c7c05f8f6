#include "linalg/sparse_ldl.hpp"

#include <algorithm>
#include <atomic>
#include <stdexcept>
#include <utility>

#include "linalg/ordering/ordering.hpp"

namespace bvi {
namespace {

// A task tests this many matrices, so that it allocates its factors rarely.
constexpr Index kMatricesPerTask = 256;
// The clock is read after this many multiplications, which take about a millisecond.
constexpr Index kOperationsPerInterruptCheck = 1 << 20;

}  // namespace

SparseLdl::SparseLdl(int size, std::span<const int> rows, std::span<const int> cols,
                     ParallelContext& context) {
  const auto generate_edges = [&](auto add_edge) {
    for (Index k = 0; k < std::ssize(rows); ++k) add_edge(rows[k], cols[k]);
  };
  const EliminationTree tree =
      compute_fill_reducing_order(build_graph(size, generate_edges, context), {}, context);
  order_ = tree.order;
  std::vector<int> inverse_order(size);
  for (int k = 0; k < size; ++k) inverse_order[order_[k]] = k;
  entries_ = CompressedLists<Entry>::from_generator(size, [&](auto add) {
    for (Index k = 0; k < std::ssize(rows); ++k) {
      const auto [column, row] = std::minmax(inverse_order[rows[k]], inverse_order[cols[k]]);
      add(row, Entry{column, k});
    }
  });

  // Row i of L consists of the paths in the elimination tree from its entries up to i.
  factor_columns_ = CompressedLists<int>::from_generator(size, [&](auto add) {
    std::vector<int> last_row(size, -1);
    for (int i = 0; i < size; ++i) {
      context.check_interrupt_periodically(i);
      last_row[i] = i;
      for (const Entry& entry : entries_[i]) {
        for (int j = entry.column; last_row[j] != i; j = tree.parent[j]) {
          last_row[j] = i;
          add(j, i);
        }
      }
    }
  });
  factor_rows_ = CompressedLists<int>::from_generator(size, [&](auto add) {
    for (int j = 0; j < size; ++j)
      for (const int i : factor_columns_[j]) add(i, j);
  });
}

// Each row of L is a sparse triangular solve with the rows above it.
template <class Scalar>
void SparseLdl::compute_factors(const double* values, Factors<Scalar>& factors,
                                ParallelContext& context) const {
  auto& [lower, pivots, row, column_ends] = factors;
  lower.resize(factor_columns_.items.size());
  pivots.resize(size());
  row.assign(size(), Scalar(0));
  column_ends = factor_columns_.offsets;
  Index operation_count = 0;
  for (int i = 0; i < size(); ++i) {
    for (const Entry& entry : entries_[i]) row[entry.column] += Scalar(values[entry.value_index]);
    for (const int j : factor_rows_[i]) {
      const Scalar value = std::exchange(row[j], Scalar(0));
      const Index begin = factor_columns_.offsets[j], end = column_ends[j]++;
      lower[end] = value * (1.0 / pivots[j]);
      for (Index k = begin; k <= end; ++k) row[factor_columns_.items[k]] -= lower[k] * value;
      operation_count += end + 1 - begin;
    }
    pivots[i] = std::exchange(row[i], Scalar(0));
    if (operation_count > kOperationsPerInterruptCheck) {
      operation_count = 0;
      context.check_interrupt();
    }
  }
}

bool SparseLdl::are_positive_definite(const double* values, Index matrix_count,
                                      ParallelContext& context) const {
  std::atomic<bool> are_definite{true};
  const Index task_count = (matrix_count + kMatricesPerTask - 1) / kMatricesPerTask;
  context.parallel_for(task_count, [&](Index task, int) {
    Factors<double> factors;
    const Index end = std::min(matrix_count, (task + 1) * kMatricesPerTask);
    for (Index k = task * kMatricesPerTask; k < end && are_definite; ++k) {
      compute_factors(values + k * entry_count(), factors, context);
      if (!std::ranges::all_of(factors.pivots, [](double pivot) { return pivot > 0; }))
        are_definite = false;
    }
  });
  return are_definite;
}

std::vector<double> SparseLdl::factorize(const double* values, ParallelContext& context) {
  compute_factors(values, factors_, context);
  std::vector<double> pivots(size());
  for (int k = 0; k < size(); ++k) pivots[order_[k]] = static_cast<double>(factors_.pivots[k]);
  return pivots;
}

std::vector<double> SparseLdl::solve(std::span<const double> rhs) const {
  if (std::ssize(factors_.pivots) != size())
    throw std::logic_error("solve() was called before factorize()");
  const auto& [offsets, rows] = factor_columns_;
  std::vector<DoubleDouble> work(size());
  for (int j = 0; j < size(); ++j) work[j] = rhs[order_[j]];
  for (int j = 0; j < size(); ++j) {
    for (Index k = offsets[j]; k < offsets[j + 1]; ++k)
      work[rows[k]] -= factors_.lower[k] * work[j];
    work[j] = work[j] * (1.0 / factors_.pivots[j]);
  }
  std::vector<double> solution(size());
  for (int j = size() - 1; j >= 0; --j) {
    for (Index k = offsets[j]; k < offsets[j + 1]; ++k)
      work[j] -= factors_.lower[k] * work[rows[k]];
    solution[order_[j]] = static_cast<double>(work[j]);
  }
  return solution;
}

}  // namespace bvi
