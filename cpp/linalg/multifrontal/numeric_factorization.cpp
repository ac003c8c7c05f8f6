#include "linalg/multifrontal/numeric_factorization.hpp"

#include <algorithm>
#include <type_traits>

#include "linalg/multifrontal/dense_front.hpp"
#include "linalg/multifrontal/update_layout.hpp"
#include "util/double_double.hpp"

namespace bvi {
namespace {

using Front = SymbolicFactorization::Front;
using SubtreeTask = SymbolicFactorization::SubtreeTask;

// The small fronts that a task processes between interrupt checks.
constexpr int kFrontsPerInterruptCheck = 256;
// A front with more update rows takes long enough for an interrupt check of its own.
constexpr int kMaxUncheckedRowCount = 200;
// An upper front counts as this many steps between interrupt checks.
constexpr Index kStepsPerUpperFront = 256;
// A front of at most this size is assembled by one thread, as it would not amortize a dispatch.
constexpr Index kMaxSerialAssemblySize = 200;
// In a parallel assembly, the threads take groups of this many adjacent columns in turn.
constexpr Index kAssemblyColumnGroupSize = 8;
// Up to this size, clearing the full square of a front is faster than clearing its triangle.
constexpr Index kMaxFullClearSize = 24;
// With fewer entries in the factors, a solve is too short for several threads.
constexpr Index kMinParallelSolveEntryCount = 30'000;
// A forward solve skips the dense workspace if the front has at most this many pivots.
constexpr Index kMaxDirectSolvePivotCount = 2;
// It also skips the workspace if the front has at most this many rows.
constexpr Index kMaxDirectSolveSize = 8;

template <class T>
T compute_dot_product(const T* a, const T* b, Index count) {
  T sum = 0.0;
  Index i = 0;
  if constexpr (std::is_same_v<T, double>) {
    constexpr Index kStep = kLaneCount<SimdDouble>;
    if (count >= 2 * kStep) {
      SimdDouble even_sum{}, odd_sum{};
      for (; i + 2 * kStep <= count; i += 2 * kStep) {
        even_sum += load_lanes<SimdDouble>(a + i) * load_lanes<SimdDouble>(b + i);
        odd_sum += load_lanes<SimdDouble>(a + i + kStep) * load_lanes<SimdDouble>(b + i + kStep);
      }
      sum = horizontal_sum<SimdDouble>(even_sum + odd_sum);
    }
  }
  for (; i < count; ++i) sum += a[i] * b[i];
  return sum;
}

// The factors in the precision T, which is double or DoubleDouble.
template <class T>
class MultifrontalFactors final : public NumericFactorization {
 public:
  MultifrontalFactors(const SymbolicFactorization& symbolic, ParallelContext& context)
      : symbolic_(symbolic),
        context_(context),
        workspaces_(context.thread_count()),
        simplicial_(symbolic.simplicial),
        layout_(symbolic),
        update_matrices_(symbolic.fronts.size()),
        inverse_pivots_(symbolic.size()),
        x_(symbolic.size() + symbolic.copied_pivots.size()),
        pivot_thresholds_(symbolic.size()) {
    for (const Front& front : symbolic.fronts)
      max_front_size_ = std::max(max_front_size_, front.size());
  }

  std::vector<double> factor(const MatrixValues& values) override {
    triangle_count_ = values.row_signs ? 1 : 2;
    row_signs_ = values.row_signs;
    factors_.reserve(triangle_count_ * symbolic_.factor_entry_count);
    shared_updates_.reserve(triangle_count_ *
                            (layout_.subtree_root_size + 2 * layout_.upper_stack_size));
    for (Workspace& workspace : workspaces_)
      workspace.eliminator.regularizer = {.is_definite = values.is_definite};
    factor_simplicial_columns(values);
    context_.parallel_for(std::ssize(symbolic_.tasks), [&](Index task, int thread) {
      factor_subtrees(symbolic_.tasks[task], values, workspaces_[thread]);
    });
    for (const int s : symbolic_.upper_fronts) {
      context_.check_interrupt_periodically(s * kStepsPerUpperFront);
      const Index offset =
          layout_.subtree_root_size + get_stack_offset(s, layout_.upper_stack_size);
      update_matrices_[s] = shared_updates_.data() + triangle_count_ * offset;
      factor_front(s, values, workspaces_[0], &context_);
    }
    if constexpr (kCallerFactorsRoot) return assemble_root(values);
    factor_front(root_index(), values, workspaces_[0], &context_);
    return {};
  }

  Index regularized_pivot_count() const override {
    Index count = 0;
    for (const Workspace& workspace : workspaces_)
      count += workspace.eliminator.regularizer.regularized_count;
    return count;
  }

  Index count_negative_pivots() const override {
    Index count = 0;
    for (int j = 0; j < count_factored_pivots(); ++j)
      count += double(inverse_pivots_[j]) * (row_signs_ ? row_signs_[symbolic_.order[j]] : 1) < 0;
    return count;
  }

  void solve(double* x, const RootSolver& solve_root) override {
    const int n = symbolic_.size();
    const int factored_count = count_factored_pivots();
    const int* order = symbolic_.order.data();
    const std::vector<Front>& fronts = symbolic_.fronts;
    const std::vector<int>& copied_pivots = symbolic_.copied_pivots;
    for (int j = 0; j < factored_count; ++j)
      x_[j] = row_signs_ ? row_signs_[order[j]] * x[order[j]] : x[order[j]];
    std::fill(x_.begin() + factored_count, x_.end(), T(0.0));
    simplicial_.solve_forward(inverse_pivots_.data(), x_.data());
    run_solve_tasks([&](const SubtreeTask& task, T* work) {
      for (int s = task.begin; s < task.end; ++s) solve_forward(fronts[s], work);
    });
    for (std::size_t k = 0; k < copied_pivots.size(); ++k) x_[copied_pivots[k]] += x_[n + k];
    T* main_work = reserve_work_vector(0);
    for (const int s : symbolic_.upper_fronts) solve_forward(fronts[s], main_work);

    std::vector<double> root_vector(n - factored_count);
    for (int j = factored_count; j < n; ++j)
      root_vector[j - factored_count] = double(x_[j]) * (row_signs_ ? row_signs_[order[j]] : 1);
    if constexpr (kCallerFactorsRoot) {
      solve_root(root_vector);
    } else {
      solve_forward(symbolic_.root(), main_work);
      solve_backward(symbolic_.root(), main_work);
    }
    std::copy(root_vector.begin(), root_vector.end(), x_.begin() + factored_count);

    for (auto s = symbolic_.upper_fronts.rbegin(); s != symbolic_.upper_fronts.rend(); ++s)
      solve_backward(fronts[*s], main_work);
    for (std::size_t k = 0; k < copied_pivots.size(); ++k) x_[n + k] = x_[copied_pivots[k]];
    run_solve_tasks([&](const SubtreeTask& task, T* work) {
      for (int s = task.end - 1; s >= task.begin; --s) solve_backward(fronts[s], work);
    });
    simplicial_.solve_backward(inverse_pivots_.data(), x_.data());
    for (int j = 0; j < n; ++j) x[order[j]] = double(x_[j]);
  }

 private:
  // The caller's factorization of the root pivots, but has only double precision.
  static constexpr bool kCallerFactorsRoot = std::is_same_v<T, double>;

  // The scratch memory of one thread.
  struct Workspace {
    AlignedBuffer<T> update_stacks, work_vector;
    FrontEliminator<T> eliminator;
  };

  int root_index() const { return static_cast<int>(symbolic_.fronts.size()) - 1; }

  int count_factored_pivots() const {
    return kCallerFactorsRoot ? symbolic_.root().first_pivot : symbolic_.size();
  }

  // Returns the offset of the update matrix of front `s` in two adjacent stacks of `stack_size`.
  Index get_stack_offset(int s, Index stack_size) const {
    return UpdateLayout::get_stack_index(symbolic_.fronts[s]) * stack_size + layout_.offsets[s];
  }

  DenseFront<T> get_dense_front(int s) const {
    const Front& front = symbolic_.fronts[s];
    T *columns = factors_.data() + triangle_count_ * front.factor_offset,
      *update = update_matrices_[s];
    const Index last_triangle = triangle_count_ - 1;
    return {.pivot_count = front.pivot_count,
            .size = front.size(),
            .triangle_count = triangle_count_,
            .pivot_columns = {columns, columns + last_triangle * front.size() * front.pivot_count},
            .update_matrix = {update, update + last_triangle * front.update_size()}};
  }

  // Adds the diagonal of pivot `j` to `pivot`, and sets its threshold, both with their row sign.
  void add_diagonal(int j, const MatrixValues& values, T& pivot) {
    const int variable = symbolic_.order[j];
    const double sign = row_signs_ ? row_signs_[variable] : 1.0;
    pivot += sign * values.diagonal[variable];
    pivot_thresholds_[j] = sign * values.pivot_thresholds[variable];
  }

  void factor_simplicial_columns(const MatrixValues& values) {
    const SimplicialColumns& columns = symbolic_.simplicial;
    if (values.has_new_entries) {
      simplicial_entries_.assign(triangle_count_ * columns.factor_entry_count(), 0.0);
      for (const auto& [value_index, entry, is_upper] : columns.loads) {
        if (row_signs_ && is_upper) continue;
        const double sign = row_signs_ ? row_signs_[values.pattern.rows[value_index]] : 1.0;
        simplicial_entries_[is_upper * columns.factor_entry_count() + entry] +=
            sign * values.entries[value_index];
      }
    }
    simplicial_.load_values(triangle_count_, simplicial_entries_.data());
    for (int j = 0; j < columns.size(); ++j)
      add_diagonal(j, values, simplicial_.triangle(0)[columns.rows.offsets[j]]);
    simplicial_.factor(pivot_thresholds_.data(), inverse_pivots_.data(),
                       workspaces_[0].eliminator.regularizer);
  }

  void factor_subtrees(const SubtreeTask& task, const MatrixValues& values, Workspace& workspace) {
    workspace.update_stacks.reserve(2 * triangle_count_ * layout_.task_stack_size);
    for (int s = task.begin; s < task.end; ++s) {
      const Front& front = symbolic_.fronts[s];
      if (s % kFrontsPerInterruptCheck == 0 || front.update_row_count > kMaxUncheckedRowCount)
        context_.check_interrupt();
      update_matrices_[s] = front.parent < task.end
                                ? workspace.update_stacks.data() +
                                      triangle_count_ * get_stack_offset(s, layout_.task_stack_size)
                                : shared_updates_.data() + triangle_count_ * layout_.offsets[s];
      factor_front(s, values, workspace, nullptr);
    }
  }

  // Assembles and eliminates front `s`, in parallel unless `context` is null.
  void factor_front(int s, const MatrixValues& values, Workspace& workspace,
                    ParallelContext* context) {
    const DenseFront<T> front = get_dense_front(s);
    const int first_pivot = symbolic_.fronts[s].first_pivot;
    assemble_front(s, front, values, context);
    for (int j = 0; j < front.pivot_count; ++j)
      add_diagonal(first_pivot + j, values, front.column(0, j)[j]);
    workspace.eliminator.eliminate_pivots(front, pivot_thresholds_.data() + first_pivot,
                                          inverse_pivots_.data() + first_pivot, context);
  }

  // Sets `front` to the sum of all contributions to front `s`, except the diagonal.
  void assemble_front(int s, const DenseFront<T>& front, const MatrixValues& values,
                      ParallelContext* context) {
    if (context != nullptr && front.size > kMaxSerialAssemblySize) {
      const int part_count = context->thread_count();
      context->parallel_for(
          part_count, [&](Index part, int) { assemble_children(s, front, part, part_count); });
    } else {
      assemble_children(s, front, 0, 1);
    }
    for (const auto& [value_index, i, j] : symbolic_.matrix_entries[s]) {
      if (row_signs_ == nullptr) {
        front.column(i < j, std::min(i, j))[std::max(i, j)] += values.entries[value_index];
      } else if (i >= j) {
        front.column(0, j)[i] +=
            row_signs_[values.pattern.rows[value_index]] * values.entries[value_index];
      }
    }
    for (int triangle = 0; triangle < triangle_count_; ++triangle)
      for (const auto& [entry, i, j] : symbolic_.simplicial_updates[s])
        front.column(triangle, j)[i] += simplicial_.triangle(triangle)[entry];
    for (const auto& element : symbolic_.elements[s])
      add_element(front, values.groups[element.group], element);
  }

  // Sets the columns of `front` that belong to `part` to the sum of its children's update matrices.
  void assemble_children(int s, const DenseFront<T>& front, Index part, Index part_count) const {
    const auto is_in_part = [&](Index j) {
      return part_count == 1 || j / kAssemblyColumnGroupSize % part_count == part;
    };
    for (int triangle = 0; triangle < triangle_count_; ++triangle) {
      if (front.size <= kMaxFullClearSize) {
        std::fill_n(front.pivot_columns[triangle], front.size * front.pivot_count, T(0.0));
        std::fill_n(front.update_matrix[triangle], symbolic_.fronts[s].update_size(), T(0.0));
      } else {
        for (Index j = 0; j < front.size; ++j)
          if (is_in_part(j)) std::fill_n(front.column(triangle, j) + j, front.size - j, T(0.0));
      }
      for (const int child_index : symbolic_.children[s]) {
        const Front& child = symbolic_.fronts[child_index];
        const int* local_rows = symbolic_.parent_local_rows.data() + child.row_offset;
        const T* update = update_matrices_[child_index] + triangle * child.update_size();
        for (int j = 0; j < child.update_row_count; ++j, update += child.update_row_count) {
          if (!is_in_part(local_rows[j])) continue;
          T* __restrict out = front.column(triangle, local_rows[j]);
          for (int i = j; i < child.update_row_count; ++i) out[local_rows[i]] += update[i];
        }
      }
    }
  }

  void add_element(const DenseFront<T>& front, const ElementGroup& group,
                   const SymbolicFactorization::Element& element) const {
    const Index n = group.size(), lane_count = group.lane_count;
    const Index triangle_size = n * group.private_link_count * lane_count;
    const int* local_rows = symbolic_.element_local_rows.data() + element.row_offset;
    const double* signs = group.row_signs;
    const double* column = group.values +
                           element.index / lane_count * triangle_size * (signs ? 1 : 2) +
                           element.index % lane_count;
    for (int j = 0; j < group.private_link_count; ++j, column += n * lane_count) {
      if (local_rows[j] < 0) continue;
      // The row signs of the matrix are those of the element times this common factor.
      const double sign_factor =
          row_signs_ ? row_signs_[group.link(element.index, j)] * signs[j] : 0.0;
      for (int i = j; i < n; ++i) {
        if (local_rows[i] < 0) continue;
        const int col = std::min(local_rows[i], local_rows[j]);
        const int row = std::max(local_rows[i], local_rows[j]);
        const double value = column[i * lane_count];
        if (row_signs_) {
          front.column(0, col)[row] += sign_factor * signs[i] * value;
          continue;
        }
        front.column(local_rows[i] < local_rows[j], col)[row] += value;
        if (i > j)
          front.column(local_rows[i] > local_rows[j], col)[row] +=
              signs ? signs[i] * signs[j] * value : column[triangle_size + i * lane_count];
      }
    }
  }

  // Returns the root as a full column-major matrix, with the row signs removed.
  std::vector<double> assemble_root(const MatrixValues& values) {
    const DenseFront<T> front = get_dense_front(root_index());
    const Index n = front.size;
    if (n == 0) return {};
    assemble_front(root_index(), front, values, &context_);
    const int* variables = symbolic_.order.data() + symbolic_.root().first_pivot;
    std::vector<double> matrix(n * n);
    for (Index j = 0; j < n; ++j)
      for (Index i = j; i < n; ++i) {
        const double lower = double(front.column(0, j)[i]);
        matrix[j + i * n] =
            row_signs_ ? row_signs_[variables[j]] * lower : double(front.column(1, j)[i]);
        matrix[i + j * n] = row_signs_ ? row_signs_[variables[i]] * lower : lower;
      }
    return matrix;
  }

  T* reserve_work_vector(int thread) {
    workspaces_[thread].work_vector.reserve(max_front_size_);
    return workspaces_[thread].work_vector.data();
  }

  // Calls solve_task(task, work vector) for each subtree task.
  template <class Function>
  void run_solve_tasks(Function solve_task) {
    if (symbolic_.factor_entry_count < kMinParallelSolveEntryCount) {
      for (const SubtreeTask& task : symbolic_.tasks) solve_task(task, reserve_work_vector(0));
    } else {
      context_.parallel_for(std::ssize(symbolic_.tasks), [&](Index task, int thread) {
        solve_task(symbolic_.tasks[task], reserve_work_vector(thread));
      });
    }
  }

  // Applies the forward substitution of the k pivots of `front` to `x_`.
  void solve_forward(const Front& front, T* __restrict work) {
    const Index k = front.pivot_count, n = front.size();
    const T* L = factors_.data() + triangle_count_ * front.factor_offset;
    const T* inverse_pivots = inverse_pivots_.data() + front.first_pivot;
    const int* rows = symbolic_.update_rows.data() + front.row_offset - k;  // By local index.
    T *x = x_.data(), *x_pivots = x + front.first_pivot;
    if (k <= kMaxDirectSolvePivotCount || n <= kMaxDirectSolveSize) {
      for (Index j = 0; j < k; ++j, L += n) {
        const T multiplier = x_pivots[j] * inverse_pivots[j];
        for (Index i = j + 1; i < k; ++i) x_pivots[i] -= L[i] * multiplier;
        for (Index i = k; i < n; ++i) x[rows[i]] -= L[i] * multiplier;
      }
      return;
    }
    std::copy_n(x_pivots, k, work);
    std::fill(work + k, work + n, T(0.0));
    Index j = 0;
    // Two columns at a time halve the loads and stores of `work`.
    for (; j + 1 < k; j += 2, L += 2 * n) {
      const T first = work[j] * inverse_pivots[j];
      const T second = (work[j + 1] -= L[j + 1] * first) * inverse_pivots[j + 1];
      for (Index i = j + 2; i < n; ++i) work[i] = work[i] - L[i] * first - L[n + i] * second;
    }
    if (j < k) {
      const T multiplier = work[j] * inverse_pivots[j];
      for (Index i = k; i < n; ++i) work[i] -= L[i] * multiplier;
    }
    std::copy_n(work, k, x_pivots);
    for (Index i = k; i < n; ++i) x[rows[i]] += work[i];
  }

  // Applies the backward substitution of the k pivots of `front` to `x_`.
  void solve_backward(const Front& front, T* __restrict work) {
    const Index k = front.pivot_count, n = front.size();
    const T* U =
        factors_.data() + triangle_count_ * front.factor_offset + (triangle_count_ - 1) * n * k;
    const T* inverse_pivots = inverse_pivots_.data() + front.first_pivot;
    const int* rows = symbolic_.update_rows.data() + front.row_offset - k;  // By local index.
    T *x = x_.data(), *x_pivots = x + front.first_pivot;
    if (k == 1) {
      T sum = x_pivots[0];
      for (Index i = 1; i < n; ++i) sum -= U[i] * x[rows[i]];
      x_pivots[0] = sum * inverse_pivots[0];
      return;
    }
    for (Index i = k; i < n; ++i) work[i] = x[rows[i]];
    for (Index j = k - 1; j >= 0; --j)
      x_pivots[j] = work[j] =
          (x_pivots[j] - compute_dot_product(U + j * n + j + 1, work + j + 1, n - j - 1)) *
          inverse_pivots[j];
  }

  const SymbolicFactorization& symbolic_;
  ParallelContext& context_;
  std::vector<Workspace> workspaces_;
  SimplicialFactors<T> simplicial_;
  std::vector<double> simplicial_entries_;  // The matrix in the layout of those columns.
  UpdateLayout layout_;
  std::vector<T*> update_matrices_;
  std::vector<T> inverse_pivots_;
  std::vector<T> x_;  // The solution in pivot order, followed by the private copies of the tasks.
  std::vector<double> pivot_thresholds_;
  AlignedBuffer<T> factors_;
  AlignedBuffer<T> shared_updates_;  // Those of the subtree roots, and then the upper stacks.
  Index max_front_size_ = 0;
  int triangle_count_ = 2;
  const double* row_signs_ = nullptr;
};

}  // namespace

std::unique_ptr<NumericFactorization> create_numeric_factorization(
    const SymbolicFactorization& symbolic, bool use_double_double, ParallelContext& context) {
  if (use_double_double)
    return std::make_unique<MultifrontalFactors<DoubleDouble>>(symbolic, context);
  return std::make_unique<MultifrontalFactors<double>>(symbolic, context);
}

}  // namespace bvi
