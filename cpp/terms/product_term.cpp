#include "terms/product_term.hpp"

#include "terms/sorted_pattern.hpp"

namespace bvi {
namespace {

using V = SimdDouble;
using TermLists = CompressedLists<DotProductList::Term>;

// The vector operations of one task, enough to amortize its dispatch and its workspace.
constexpr Index kWorkPerChunk = 50'000;

}  // namespace

// The workspace of one task, and the scenarios that are now in its lanes.
struct ProductTerm::Batch {
  std::vector<V> x, entries;
  Index first_scenario = 0;
  int lane_count = 0;

  void add_to_column(ScenarioArray& target, int column, V values) const {
    for (int lane = 0; lane < lane_count; ++lane)
      target.row(first_scenario + lane)[column] += get_lane(values, lane);
  }
};

ProductTerm::ProductTerm(const std::vector<Index>& rows, const std::vector<Index>& first_factors,
                         const std::vector<Index>& second_factors,
                         const ScenarioTable& coefficients, Index scenario_count)
    : NonlinearTerm(
          std::max(compute_index_limit(first_factors), compute_index_limit(second_factors)),
          compute_index_limit(rows)),
      first_factors_(first_factors.begin(), first_factors.end()) {
  ParallelContext serial_context(1, {});
  coefficients_.assign(coefficients, scenario_count, {}, serial_context);
  SortedPattern pattern;
  pattern.add_entries(rows, first_factors);
  pattern.add_entries(rows, second_factors);
  pattern.sort_entries();
  pattern.write_entries(jacobian_rows_, jacobian_cols_);

  const int product_count = static_cast<int>(rows.size());
  row_values_ = DotProductList(TermLists::from_generator(row_count(), [&](auto add) {
    for (int k = 0; k < product_count; ++k) add(rows[k], {k, static_cast<int>(second_factors[k])});
  }));
  jacobian_entries_ =
      DotProductList(TermLists::from_generator(std::ssize(jacobian_rows_), [&](auto add) {
        for (int k = 0; k < product_count; ++k) {
          const Index first = first_factors[k], second = second_factors[k];
          add(pattern.find_entry(rows[k], first), {k, static_cast<int>(second)});
          add(pattern.find_entry(rows[k], second), {k, static_cast<int>(first)});
        }
      }));
  jacobian_product_ = DotProductList(TermLists::from_generator(row_count(), [&](auto add) {
    for (int k = 0; k < std::ssize(jacobian_rows_); ++k)
      add(jacobian_rows_[k], {k, static_cast<int>(jacobian_cols_[k])});
  }));
}

// Calls process_batch(batch, coefficients) for each batch, with its variables loaded. Coefficients
// that all scenarios share are passed as scalars, which take less of the cache.
template <class Function>
void ProductTerm::for_each_batch(const TermArgument& argument, Function process_batch) const {
  const Index batch_count = count_batches<V>(argument.scenario_count);
  const ChunkPartition chunks(batch_count, 1 + batch_count * coefficients_.size() / kWorkPerChunk);
  const bool is_shared = coefficients_.varying_indices().empty();
  argument.context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
    Batch batch{.x = std::vector<V>(variable_count()), .entries = {}};
    std::vector<V> coefficients;
    if (!is_shared) coefficients_.broadcast_shared(coefficients);
    for (Index index = chunks.begin(chunk), end = chunks.end(chunk); index < end; ++index) {
      batch.first_scenario = index * kLaneCount<V>;
      batch.lane_count = static_cast<int>(
          std::min<Index>(kLaneCount<V>, argument.scenario_count - batch.first_scenario));
      const double* rows[kLaneCount<V>];
      for (int lane = 0; lane < kLaneCount<V>; ++lane)
        rows[lane] = argument.x.row(batch.first_scenario + std::min(lane, batch.lane_count - 1));
      for (std::size_t j = 0; j < batch.x.size(); ++j) {
        V variable{};
        for (int lane = 0; lane < kLaneCount<V>; ++lane) set_lane(variable, lane, rows[lane][j]);
        batch.x[j] = variable;
      }
      if (is_shared) {
        process_batch(batch, coefficients_.shared_values());
      } else {
        coefficients_.load_batch(index, coefficients);
        process_batch(batch, coefficients.data());
      }
    }
  });
}

void ProductTerm::add_values(const TermArgument& argument, ScenarioArray& values) const {
  for_each_batch(argument, [&](const Batch& batch, const auto* coefficients) {
    const V* x = batch.x.data();
    const int* first_factors = first_factors_.data();
    row_values_.evaluate(
        [=](int k, int second) -> V { return coefficients[k] * x[first_factors[k]] * x[second]; },
        [&](int row, V sum) { batch.add_to_column(values, row, sum); });
  });
}

void ProductTerm::write_jacobian(const TermArgument& argument, TermJacobian& jacobian) const {
  ScenarioArray unused_offsets;
  unused_offsets.assign_zeros(argument.scenario_count, row_count());
  linearize(argument, jacobian, unused_offsets);
}

// The value is J x / 2, so the offset is -J x / 2.
void ProductTerm::linearize(const TermArgument& argument, TermJacobian& jacobian,
                            ScenarioArray& offsets) const {
  jacobian.rows = jacobian_rows_;
  jacobian.cols = jacobian_cols_;
  const Index entry_count = std::ssize(jacobian_rows_);
  jacobian.values.resize(argument.scenario_count, entry_count);
  for_each_batch(argument, [&](Batch& batch, const auto* coefficients) {
    batch.entries.resize(entry_count);
    const V* x = batch.x.data();
    V* entries = batch.entries.data();
    jacobian_entries_.evaluate([=](int k, int factor) -> V { return coefficients[k] * x[factor]; },
                               [=](int entry, V sum) { entries[entry] = sum; });
    jacobian_product_.evaluate(
        [=](int entry, int col) { return entries[entry] * x[col]; },
        [&](int row, V sum) { batch.add_to_column(offsets, row, -0.5 * sum); });
    for (int lane = 0; lane < batch.lane_count; ++lane) {
      double* out = jacobian.values.row(batch.first_scenario + lane);
      for (Index k = 0; k < entry_count; ++k) out[k] = get_lane(entries[k], lane);
    }
  });
}

}  // namespace bvi
