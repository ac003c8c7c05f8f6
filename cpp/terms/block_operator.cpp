#include "terms/block_operator.hpp"

#include <limits>
#include <stdexcept>
#include <string>

namespace bvi {
namespace {

// Returns the matrices that a model adds to the affine part.
std::vector<const TermJacobian*> list_matrices(const Linearization& linearization,
                                               const TermJacobian& damping) {
  std::vector<const TermJacobian*> matrices;
  for (const TermJacobian& jacobian : linearization.jacobians) matrices.push_back(&jacobian);
  if (!damping.rows.empty()) matrices.push_back(&damping);
  return matrices;
}

void insert_entries(const TermJacobian& matrix, Index index, std::vector<int>& rows,
                    std::vector<int>& cols) {
  rows.insert(rows.begin() + index, matrix.rows.begin(), matrix.rows.end());
  cols.insert(cols.begin() + index, matrix.cols.begin(), matrix.cols.end());
}

}  // namespace

BlockOperator::BlockOperator(BlockArrowProblem problem, const ProcessGroup& process_group,
                             ParallelContext& context)
    : problem_(std::move(problem)), process_group_(process_group), context_(context) {}

void BlockOperator::set_coefficients(Coefficients coefficients) {
  problem_.coefficients = std::move(coefficients);
  are_affine_values_in_model_ = false;
}

void BlockOperator::set_terms(TermList block_terms, TermList link_terms) {
  block_terms_ = std::move(block_terms);
  link_terms_ = std::move(link_terms);
  is_affine_ = has_linearization_ = false;
  block_linearization_ = link_linearization_ = {};
}

TermArgument BlockOperator::build_block_argument(const double* u, const double* y) {
  const Index n = problem_.entries.block_size, m = problem_.entries.link_count;
  const Index scenario_count = problem_.scenario_count;
  if (m == 0) return {{u, n, /*is_shared=*/false}, scenario_count, context_};
  x_.resize(scenario_count, n + m);
  const TermArgument argument{x_.view(), scenario_count, context_};
  for_each_scenario(argument.context, argument.scenario_count, n + m,
                    [&](Index w) { std::copy_n(y, m, std::copy_n(u + w * n, n, x_.row(w))); });
  return argument;
}

TermArgument BlockOperator::build_link_argument(const double* y) const {
  return {{y, problem_.entries.link_count, /*is_shared=*/false}, 1, context_};
}

void BlockOperator::add_offsets(const TermArgument& argument, ScenarioArray& values) const {
  Index first_column = 0;
  for (const TableSegment& segment : problem_.coefficients.offsets) {
    add_columns(argument, segment, first_column, values);
    first_column += segment.column_count;
  }
}

void BlockOperator::add_matrix_products(const TermArgument& argument, ScenarioArray& values) {
  const BlockEntries& entries = problem_.entries;
  if (entry_rows_.empty()) {
    entry_rows_.assign(entries.rows.begin(), entries.rows.end());
    entry_cols_.assign(entries.cols.begin(), entries.cols.end());
  }
  Index first_entry = 0;
  for (const TableSegment& segment : problem_.coefficients.values) {
    ScenarioMatrixView matrix{entry_rows_.data() + first_entry, entry_cols_.data() + first_entry,
                              segment, values.column_count, argument.scenario_count};
    multiply_scenario_matrices(matrix, argument.x, values.values.data(), context_,
                               ProductUpdate::kAdd);
    if (first_entry >= entries.first_skew_index) {
      std::swap(matrix.rows, matrix.cols);
      multiply_scenario_matrices(matrix, argument.x, values.values.data(), context_,
                                 ProductUpdate::kSubtract);
    }
    first_entry += segment.column_count;
  }
}

void BlockOperator::evaluate(const double* u, const double* y, double* f_u, double* f_y) {
  const Index n = problem_.entries.block_size, m = problem_.entries.link_count;
  const TermArgument argument = build_block_argument(u, y);
  values_.assign_zeros(argument.scenario_count, n + m);
  add_matrix_products(argument, values_);
  add_offsets(argument, values_);
  for (const auto& term : block_terms_) term->add_values(argument, values_);

  ScenarioArray link_values;
  link_values.assign_zeros(1, m);
  double* link_row = link_values.row(0);
  for (Index w = 0; w < argument.scenario_count; ++w) {
    const double* row = values_.row(w);
    std::copy_n(row, n, f_u + w * n);
    for (Index i = 0; i < m; ++i) link_row[i] += problem_.weights[w] * row[n + i];
  }
  process_group_.sum_in_place(link_row, m);
  const std::vector<double>&H = problem_.coefficients.H, &g = problem_.coefficients.g;
  for (std::size_t k = 0; k < H.size(); ++k)
    link_row[problem_.link_pattern.rows[k]] += H[k] * y[problem_.link_pattern.cols[k]];
  for (const auto& term : link_terms_) term->add_values(build_link_argument(y), link_values);
  for (Index i = 0; i < m; ++i) f_y[i] = link_row[i] + g[i];
}

LinearizationStatus BlockOperator::linearize(const double* u, const double* y) {
  if (is_affine_) return LinearizationStatus::kSamePattern;
  const TermArgument argument = build_block_argument(u, y), link_argument = build_link_argument(y);
  const bool has_same_block_pattern =
      next_block_linearization_.linearize_terms(block_terms_, argument, block_linearization_);
  const bool has_same_link_pattern =
      next_link_linearization_.linearize_terms(link_terms_, link_argument, link_linearization_);

  LinearizationStatus status = LinearizationStatus::kSamePattern;
  if (!has_same_block_pattern || !has_same_link_pattern || !has_linearization_)
    status = LinearizationStatus::kNewPattern;
  // The offsets are the values minus J x, so they also show a Jacobian that is not finite.
  if (!is_finite(next_block_linearization_.offsets.values) ||
      !is_finite(next_link_linearization_.offsets.values))
    status = LinearizationStatus::kNonFinite;
  status = static_cast<LinearizationStatus>(process_group_.reduce_max(static_cast<int>(status)));
  if (status == LinearizationStatus::kNonFinite) return status;

  std::swap(block_linearization_, next_block_linearization_);
  std::swap(link_linearization_, next_link_linearization_);
  if (status == LinearizationStatus::kNewPattern) build_model_pattern();
  build_model_coefficients(argument, link_argument);
  link_point_.assign(y, y + problem_.entries.link_count);
  has_linearization_ = true;
  return status;
}

// The added entries follow the affine ones that are not skew.
void BlockOperator::build_model_pattern() {
  model_ = problem_;
  BlockEntries& entries = model_.entries;
  for (const TermJacobian* matrix : list_matrices(block_linearization_, block_damping_)) {
    insert_entries(*matrix, entries.first_skew_index, entries.rows, entries.cols);
    entries.first_skew_index += std::ssize(matrix->rows);
  }
  // The kernel stores each entry with its transpose, and a diagonal, under 32-bit indices.
  if (2 * std::ssize(entries.rows) + entries.block_size + entries.link_count >
      std::numeric_limits<int>::max())
    throw std::length_error("the Jacobian of one scenario has " +
                            std::to_string(entries.rows.size()) + " entries; the limit is 2^30");
  SparsePattern& links = model_.link_pattern;
  for (const TermJacobian* matrix : list_matrices(link_linearization_, link_damping_))
    insert_entries(*matrix, std::ssize(links.rows), links.rows, links.cols);
}

void BlockOperator::build_model_coefficients(const TermArgument& argument,
                                             const TermArgument& link_argument) {
  const Coefficients& affine = problem_.coefficients;
  Coefficients& model = model_.coefficients;
  model = {.values = affine.values, .offsets = {}, .H = affine.H, .g = affine.g};
  for (TableSegment& segment : model.values) segment.is_unchanged = are_affine_values_in_model_;
  are_affine_values_in_model_ = true;
  auto position = model.values.begin();
  for (Index entry_count = 0; entry_count < problem_.entries.first_skew_index; ++position)
    entry_count += position->column_count;
  for (const TermJacobian* matrix : list_matrices(block_linearization_, block_damping_))
    position = model.values.insert(position, matrix->values.view()) + 1;
  model_offsets_ = block_linearization_.offsets;
  add_offsets(argument, model_offsets_);
  block_damping_.subtract_product(argument, model_offsets_);
  model.offsets = {model_offsets_.view()};

  for (const TermJacobian* matrix : list_matrices(link_linearization_, link_damping_))
    model.H.insert(model.H.end(), matrix->values.values.begin(), matrix->values.values.end());
  ScenarioArray link_offsets = link_linearization_.offsets;
  link_damping_.subtract_product(link_argument, link_offsets);
  for (std::size_t i = 0; i < model.g.size(); ++i) model.g[i] += link_offsets.values[i];
}

void BlockOperator::write_model_errors(const double* u, const double* y,
                                       ScenarioArray& block_errors, ScenarioArray& link_errors) {
  block_linearization_.write_errors(block_terms_, build_block_argument(u, y), block_errors);
  link_linearization_.write_errors(link_terms_, build_link_argument(y), link_errors);
}

}  // namespace bvi
