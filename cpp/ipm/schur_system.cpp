#include "ipm/schur_system.hpp"

#include <algorithm>

#include "ipm/barrier_data.hpp"
#include "linalg/ordering/ordering.hpp"
#include "linalg/sign_constraints.hpp"

namespace bvi {
namespace {

// A system of at most this size, or with more than one nonzero in this many entries, is factored as
// a dense matrix, because sparse elimination would not be faster.
constexpr Index kMaxDenseSize = 40;
constexpr double kMaxEntriesPerNonzero = 5;
// A row is dense if its degree exceeds this minimum and both multiples below.
constexpr double kMinDenseDegree = 100;
constexpr double kDenseDegreePerSqrtSize = 4;
constexpr double kDenseDegreePerMeanDegree = 20;
// With more dense rows, a dense LU of the root is too expensive, so the ordering handles them.
constexpr Index kMaxDenseRowCount = 400;

// The memory estimate allows for this many copies of the root, of the largest update matrix, and of
// a vector on the links.
constexpr double kRootCopyCount = 3;
constexpr double kUpdateMatrixCopyCount = 6;
constexpr double kLinkVectorCount = 30;

// Two transposed entries count as equal in magnitude within this relative round-off error.
constexpr double kSymmetryTolerance = 1e-14;
// The number of entries of H that one task multiplies.
constexpr Index kEntriesPerChunk = 100'000;
// Double-double arithmetic costs about ten times as much, so it is limited to this many flops.
constexpr double kMaxExtendedPrecisionFlops = 2e9;
// Up to this many flops, it adds only about ten milliseconds to an iteration. Each variable counts
// with the flops that its solves are worth.
constexpr double kMaxFastExtendedPrecisionFlops = 3e6;
constexpr double kSolveFlopsPerVariable = 100;
// The relative round-off error of a sum of products, in double and in double-double precision.
constexpr double kDoubleRoundoff = 1e-15;
constexpr double kDoubleDoubleRoundoff = 1e-30;
// Keeps a pivot threshold positive if the diagonal is zero. It is relative to the diagonal scale.
constexpr double kMinRelativePivotThreshold = 1e-40;

// Returns two element groups for each block group. See SchurSystem::private_elements().
std::vector<ElementGroup> build_element_groups(const Layout& layout) {
  std::vector<ElementGroup> element_groups;
  for (const BlockGroup& group : layout.groups) {
    const int shared_count = static_cast<int>(group.shared_links.size());
    element_groups.push_back({.element_count = group.private_link_count > 0 ? group.block_count : 0,
                              .private_link_count = group.private_link_count,
                              .shared_link_count = shared_count,
                              .lane_count = kLaneCount<SimdDouble>,
                              .private_links = group.private_links.data(),
                              .shared_links = group.shared_links.data()});
    element_groups.push_back({.element_count = shared_count > 0 ? 1 : 0,
                              .private_link_count = shared_count,
                              .shared_link_count = 0,
                              .lane_count = 1,
                              .private_links = group.shared_links.data(),
                              .shared_links = nullptr});
  }
  return element_groups;
}

// Returns the mask of the linking variables that form the root front.
std::vector<char> select_root_variables(const Layout& layout, bool is_distributed) {
  const LinkingRows& rows = layout.links;
  const Index m = rows.size();
  std::vector<char> is_root(m, 0);
  if (is_distributed) {
    std::fill(is_root.begin() + rows.scenario_link_count(), is_root.end(), 1);
    return is_root;
  }
  const double entry_count = static_cast<double>(rows.pattern.rows.size());
  const double size = static_cast<double>(m);
  if (m <= kMaxDenseSize || kMaxEntriesPerNonzero * entry_count > size * size)
    return std::vector<char>(m, 1);

  std::vector<Index> degrees(m, 0);
  for (const int i : rows.pattern.rows) ++degrees[i];
  for (const BlockGroup& group : layout.groups) {
    for (const int i : group.shared_links) degrees[i] += m;
    for (const int i : group.private_links)
      if (i >= 0) degrees[i] += group.private_link_count;
  }
  const double max_sparse_degree =
      std::min(std::max({kMinDenseDegree, kDenseDegreePerSqrtSize * std::sqrt(size),
                         kDenseDegreePerMeanDegree * entry_count / size}),
               size - 1);
  for (Index i = 0; i < m; ++i) is_root[i] = static_cast<double>(degrees[i]) > max_sparse_degree;
  if (std::ranges::count(is_root, 1) > kMaxDenseRowCount) is_root.assign(m, 0);
  return is_root;
}

}  // namespace

SchurSystem::SchurSystem(const Layout& layout, const ProcessGroup& process_group,
                         SymbolicCache& cache, ParallelContext& context)
    : element_groups_(build_element_groups(layout)),
      rows_(layout.links),
      process_group_(process_group),
      context_(context),
      inverse_process_count_(1 / process_group.reduce_sum(1)),
      symbolic_(rows_.pattern, element_groups_,
                select_root_variables(layout, process_group.is_distributed()),
                rows_.eliminate_first, cache, context) {
  const SparsePattern& pattern = rows_.pattern;
  row_entries_ = CompressedLists<RowEntry>::from_generator(pattern.size, [&](auto add) {
    for (int k = 0; k < std::ssize(pattern.rows); ++k) add(pattern.rows[k], {pattern.cols[k], k});
  });
  is_eliminated_first_ = rows_.eliminate_first;
  for (int i = 0; i < std::ssize(is_eliminated_first_); ++i)
    if (row_entries_.length(i) > kMaxEliminateFirstDegree) is_eliminated_first_[i] = 0;
}

double SchurSystem::estimate_bytes() const {
  const double root_size = symbolic_.root().pivot_count;
  double max_update_size = 0;
  for (const SymbolicFactorization::Front& front : symbolic_.fronts)
    max_update_size = std::max<double>(max_update_size, front.update_row_count);
  const double triangle_entry_count =
      static_cast<double>(symbolic_.factor_entry_count + symbolic_.simplicial.entry_count());
  return sizeof(double) * (2 * triangle_entry_count + kRootCopyCount * root_size * root_size +
                           kUpdateMatrixCopyCount * max_update_size * max_update_size +
                           kLinkVectorCount * rows_.size());
}

void SchurSystem::find_transpose_entries() {
  const SparsePattern& pattern = rows_.pattern;
  const int entry_count = static_cast<int>(pattern.rows.size());
  const auto column_entries = CompressedLists<int>::from_generator(pattern.size, [&](auto add) {
    for (int k = 0; k < entry_count; ++k) add(pattern.cols[k], k);
  });
  first_duplicate_index_.resize(entry_count);
  transpose_index_.resize(entry_count);
  std::vector<int> index_by_column(pattern.size, -1);  // The first entries of row i.
  for (int i = 0; i < pattern.size; ++i) {
    context_.check_interrupt_periodically(i);
    for (const auto [col, value_index] : row_entries_[i]) {
      if (index_by_column[col] < 0) index_by_column[col] = value_index;
      first_duplicate_index_[value_index] = index_by_column[col];
    }
    for (const int k : column_entries[i]) transpose_index_[k] = index_by_column[pattern.rows[k]];
    for (const RowEntry entry : row_entries_[i]) index_by_column[entry.col] = -1;
  }
}

// Returns row signs that make the matrix symmetric. The result is empty if there are none, or if
// the root is the whole matrix, because its LU factorization does not use symmetry.
SchurSystem::Vector SchurSystem::compute_row_signs() const {
  if (symbolic_.root().first_pivot == 0) return {};
  SignConstraints constraints(rows_.size());
  for (const ElementGroup& group : element_groups_) {
    if (group.element_count > 0 && group.row_signs == nullptr) return {};
    for (Index element = 0; element < group.element_count; ++element)
      for (int k = 0, previous = -1; k < group.size(); ++k) {
        if (group.link(element, k) < 0) continue;
        if (previous >= 0)
          constraints.add_constraint(group.link(element, previous), group.link(element, k),
                                     group.row_signs[previous] != group.row_signs[k]);
        previous = k;
      }
  }
  const Vector& H = get_entries();
  Vector summed_values(H.size(), 0.0);
  for (std::size_t k = 0; k < H.size(); ++k) summed_values[first_duplicate_index_[k]] += H[k];
  for (std::size_t k = 0; k < H.size(); ++k) {
    const double value = summed_values[k];
    if (value == 0) continue;
    const double transposed = transpose_index_[k] < 0 ? 0.0 : summed_values[transpose_index_[k]];
    if (!(std::abs(std::abs(value) - std::abs(transposed)) <=
          kSymmetryTolerance * std::abs(transposed)))
      return {};
    const int i = rows_.pattern.rows[k], j = rows_.pattern.cols[k];
    if (i > j) constraints.add_constraint(i, j, (value < 0) != (transposed < 0));
  }
  return constraints.solve_signs();
}

void SchurSystem::load_coefficients() {
  if (process_group_.is_distributed()) {
    distributed_H_ = rows_.H;
    for (Index k = 0; k < rows_.replicated_entry_count; ++k)
      distributed_H_[k] *= inverse_process_count_;
  }
  const Vector& H = get_entries();
  row_values_.resize(H.size());
  for (std::size_t k = 0; k < H.size(); ++k) row_values_[k] = H[row_entries_.items[k].value_index];
  if (transpose_index_.empty() && symbolic_.root().first_pivot > 0) find_transpose_entries();
  row_signs_ = compute_row_signs();
  // An affine problem is loaded only once.
  if (!std::exchange(is_loaded_, true)) {
    first_duplicate_index_ = std::vector<int>();
    transpose_index_ = std::vector<int>();
  }
  has_new_entries_ = true;
}

// Adds H x unless `x` is null, and g if `add_offset`.
void SchurSystem::assemble_rows(Vector& sums, const double* x, bool add_offset) const {
  const int m = rows_.size(), first_global = rows_.scenario_link_count();
  const ChunkPartition chunks(x ? m : 0, 1 + std::ssize(row_values_) / kEntriesPerChunk);
  context_.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
    for (Index i = chunks.begin(chunk), end = chunks.end(chunk); i < end; ++i) {
      double sum = sums[i];
      for (Index k = row_entries_.offsets[i]; k < row_entries_.offsets[i + 1]; ++k)
        sum += row_values_[k] * x[row_entries_.items[k].col];
      sums[i] = add_offset ? sum + rows_.g[i] : sum;
    }
  });
  process_group_.sum_in_place(sums.data() + first_global, rows_.global_count);
  if (add_offset)
    for (int i = first_global; i < m; ++i) sums[i] += rows_.global_g[i - first_global];
  for (int i = 0; i < m; ++i) sums[i] /= rows_.weights[i];
}

bool SchurSystem::extend_precision() {
  // The blocks' Schur complements and the messages between processes are in double precision.
  if (has_extended_precision_ || process_group_.is_distributed() || !element_groups_.empty() ||
      symbolic_.flops > kMaxExtendedPrecisionFlops)
    return false;
  numeric_.reset();
  has_new_entries_ = true;
  has_extended_precision_ = true;
  return true;
}

bool SchurSystem::is_extended_precision_slow() const {
  return symbolic_.flops + kSolveFlopsPerVariable * rows_.size() > kMaxFastExtendedPrecisionFlops;
}

// The pivot of a constraint row is what remains, after cancellation, of the terms that eliminating
// its variables adds. A pivot below the round-off error of those terms has no correct digits.
void SchurSystem::raise_pivot_thresholds() {
  const double roundoff = has_extended_precision_ ? kDoubleDoubleRoundoff : kDoubleRoundoff;
  inverse_first_pivots_.resize(rows_.size());
  for (int j = 0; j < rows_.size(); ++j)
    inverse_first_pivots_[j] = is_eliminated_first_[j] ? 1 / diagonal_[j] : 0.0;
  for (int i = 0; i < rows_.size(); ++i) {
    if (rows_.eliminate_first[i]) continue;
    double term_sum = 0;
    for (Index k = row_entries_.offsets[i]; k < row_entries_.offsets[i + 1]; ++k)
      term_sum +=
          row_values_[k] * row_values_[k] * inverse_first_pivots_[row_entries_.items[k].col];
    pivot_thresholds_[i] = std::max(pivot_thresholds_[i], roundoff * term_sum);
  }
}

void SchurSystem::factor_matrix(const Vector& diagonal, const Vector& diagonal_scale) {
  diagonal_.resize(diagonal.size());
  pivot_thresholds_.resize(diagonal.size());
  for (std::size_t i = 0; i < diagonal.size(); ++i) {
    diagonal_[i] = rows_.weights[i] * diagonal[i];
    pivot_thresholds_[i] =
        rows_.weights[i] *
        std::min(kRelativePivotThreshold * diagonal_scale[i],
                 diagonal[i] / 2 + kMinRelativePivotThreshold * diagonal_scale[i]);
  }
  const bool is_definite = !rows_.eliminate_first.empty();
  if (is_definite) raise_pivot_thresholds();
  if (!numeric_)
    numeric_ = create_numeric_factorization(symbolic_, has_extended_precision_, context_);
  Vector root_matrix = numeric_->factor({.pattern = rows_.pattern,
                                         .groups = element_groups_,
                                         .entries = get_entries().data(),
                                         .diagonal = diagonal_.data(),
                                         .pivot_thresholds = pivot_thresholds_.data(),
                                         .row_signs = is_symmetric() ? row_signs_.data() : nullptr,
                                         .is_definite = is_definite,
                                         .has_new_entries = has_new_entries_});
  has_new_entries_ = false;
  // A double-double factorization includes its root.
  if (!has_extended_precision_) factor_root(std::move(root_matrix), diagonal_scale);
}

// Sums the root over the processes, adds its diagonal, and factors it. The matrix is scaled first,
// so that the choice of pivots does not depend on the units.
void SchurSystem::factor_root(Vector root_matrix, const Vector& diagonal_scale) {
  process_group_.sum_in_place(root_matrix.data(), std::ssize(root_matrix));
  const Index n = symbolic_.root().pivot_count;
  const int* variables = symbolic_.order.data() + symbolic_.root().first_pivot;
  root_scale_.resize(n);
  for (Index k = 0; k < n; ++k) {
    const int i = variables[k];
    const double magnitude = std::abs(root_matrix[k + k * n]) + diagonal_[i];
    root_scale_[k] = 1 / std::sqrt(std::max(magnitude, rows_.weights[i] * diagonal_scale[i]));
    root_matrix[k + k * n] += diagonal_[i];
  }
  for (Index j = 0; j < n; ++j)
    for (Index i = 0; i < n; ++i) root_matrix[i + j * n] *= root_scale_[i] * root_scale_[j];
  root_lu_.factor(std::move(root_matrix), n, context_);
}

void SchurSystem::solve_in_place(Vector& x) {
  for (std::size_t i = 0; i < x.size(); ++i) x[i] *= rows_.weights[i];
  const int* variables = symbolic_.order.data() + symbolic_.root().first_pivot;
  numeric_->solve(x.data(), [&](Vector& root_x) {
    process_group_.sum_in_place(root_x.data(), std::ssize(root_x));
    for (std::size_t k = 0; k < root_x.size(); ++k)
      root_x[k] = (root_x[k] + x[variables[k]]) * root_scale_[k];
    root_lu_.solve(root_x.data());
    for (std::size_t k = 0; k < root_x.size(); ++k) root_x[k] *= root_scale_[k];
  });
}

}  // namespace bvi
