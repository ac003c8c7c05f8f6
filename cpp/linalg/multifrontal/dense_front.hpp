// The partial factorization of one dense front in a fixed pivot order, by panels and register
// tiles.
//
// Triangle 0 is the lower triangle, and triangle 1 is the transposed upper triangle. A symmetric
// front has only triangle 0. The eliminated columns are not scaled, so with L0 and L1 the columns
// of the two triangles, the factored part of the front is L0 diag(inverse_pivots) L1'.
#pragma once

#include <array>
#include <type_traits>

#include "linalg/multifrontal/pivot_regularizer.hpp"
#include "parallel/parallel_for.hpp"
#include "util/aligned_buffer.hpp"

namespace bvi {

// A non-owning view of a (size, size) front, whose first `pivot_count` columns are eliminated.
template <class T>
struct DenseFront {
  Index pivot_count, size;
  int triangle_count;
  T* pivot_columns[2];  // For each triangle, a column-major (size, pivot_count) array.
  T* update_matrix[2];  // For each triangle, the square Schur complement on the other rows.

  // Column j of `triangle`, indexed by the rows of the front. Only rows j and later are valid.
  T* column(int triangle, Index j) const {
    return j < pivot_count
               ? pivot_columns[triangle] + j * size
               : update_matrix[triangle] + (j - pivot_count) * (size - pivot_count) - pivot_count;
  }
  int opposite_triangle(int triangle) const { return triangle_count - 1 - triangle; }
};

// The workspace and the pivot statistics of one thread. T is double or DoubleDouble.
template <class T>
class FrontEliminator {
 public:
  PivotRegularizer regularizer;

  // Eliminates the pivots of `front`, and writes their `inverse_pivots`. If `context` is not null,
  // its threads share the work. The result is bitwise the same for any number of threads.
  void eliminate_pivots(const DenseFront<T>& front, const double* pivot_thresholds,
                        T* inverse_pivots, ParallelContext* context) {
    for (Index begin = 0; begin < front.pivot_count; begin += kPanelWidth) {
      const Index end = std::min(begin + kPanelWidth, front.pivot_count);
      const Index trailing_size = front.size - end;
      const bool is_untiled = trailing_size <= kMaxUntiledSize ||
                              (end - begin == 1 && trailing_size < kMinTiledRankOneSize) ||
                              !kIsDouble;
      // For a large front, update_by_tiles() updates the rows below the panel, block by block.
      const Index row_end = is_untiled || trailing_size < kBlockSize ? front.size : end;
      for (Index j = begin; j < end; ++j) {
        update_column(front, inverse_pivots, begin, j, j, j, row_end);
        inverse_pivots[j] = regularizer.invert_pivot(front.column(0, j)[j], pivot_thresholds[j]);
      }
      if (is_untiled && (context == nullptr || trailing_size < kBlockSize)) {
        for (Index j = end; j < front.size; ++j)
          update_column(front, inverse_pivots, begin, end, j, j, front.size);
      } else if (is_untiled) {
        context->parallel_for(trailing_size, [&](Index k, int) {
          update_column(front, inverse_pivots, begin, end, end + k, end + k, front.size);
        });
      } else if constexpr (kIsDouble) {
        update_by_tiles(front, inverse_pivots, begin, end,
                        trailing_size > kMaxSerialSize ? context : nullptr);
      }
    }
  }

 private:
  static constexpr bool kIsDouble = std::is_same_v<T, double>;
  // The pivots that are eliminated between two updates of the trailing matrix.
  static constexpr Index kPanelWidth = 48;
  // The side of a cache block of the trailing matrix, which is also the unit of parallel work.
  static constexpr Index kBlockSize = 64;
  // The rows of a register tile: two SIMD vectors.
  static constexpr Index kTileRowCount = 2 * kLaneCount<SimdDouble>;
  // The columns of a register tile, which then has eight accumulators.
  static constexpr Index kTileColumnCount = 4;
  // A trailing matrix of at most this size does not amortize the packing of the panel.
  static constexpr Index kMaxUntiledSize = 6;
  // With a single pivot, the packing is amortized only from this size on.
  static constexpr Index kMinTiledRankOneSize = 100;
  // A trailing matrix of at most this size has too few blocks for several threads.
  static constexpr Index kMaxSerialSize = 2 * kBlockSize;
  // The SIMD vectors that subtract_columns() accumulates at a time, to hide the FMA latency.
  static constexpr Index kUnrollCount = 4;

  // Applies the pivots [pivot_begin, pivot_end) to the rows [row_begin, row_end) of column j.
  static void update_column(const DenseFront<T>& front, const T* inverse_pivots, Index pivot_begin,
                            Index pivot_end, Index j, Index row_begin, Index row_end) {
    const Index n = front.size;
    for (int triangle = 0; triangle < front.triangle_count && pivot_begin < pivot_end; ++triangle) {
      T* out = front.column(triangle, j);
      const T* columns = front.pivot_columns[triangle];
      const T* row = front.pivot_columns[front.opposite_triangle(triangle)] + j;
      const Index depth = pivot_end - pivot_begin;
      T multipliers[kPanelWidth];
      for (Index t = 0; t < depth; ++t)
        multipliers[t] = row[(pivot_begin + t) * n] * inverse_pivots[pivot_begin + t];
      subtract_columns(columns + pivot_begin * n + row_begin, n, multipliers, depth,
                       row_end - row_begin, out + row_begin);
    }
  }

  // Subtracts from `out` the column-major (row_count, depth) matrix `columns` times `multipliers`.
  static void subtract_columns(const T* columns, Index stride, const T* multipliers, Index depth,
                               Index row_count, T* out) {
    constexpr Index kStep = kLaneCount<SimdDouble>;
    if constexpr (kIsDouble) {
      if (row_count >= kStep) {
        const auto compute_vectors = [&](Index i, auto vector_count) {
          std::array<SimdDouble, vector_count> sums;
          for (Index k = 0; k < vector_count; ++k)
            sums[k] = load_lanes<SimdDouble>(out + i + k * kStep);
          for (Index t = 0; t < depth; ++t)
            for (Index k = 0; k < vector_count; ++k)
              sums[k] -=
                  load_lanes<SimdDouble>(columns + t * stride + i + k * kStep) * multipliers[t];
          return sums;
        };
        Index i = 0;
        const auto update_rows = [&](auto vector_count) {
          for (; i + vector_count * kStep < row_count; i += vector_count * kStep) {
            const auto sums = compute_vectors(i, vector_count);
            for (Index k = 0; k < vector_count; ++k) store_lanes(out + i + k * kStep, sums[k]);
          }
        };
        // The last vector may overlap the previous one, so it is computed first and stored last.
        const SimdDouble last_vector =
            compute_vectors(row_count - kStep, std::integral_constant<Index, 1>{})[0];
        update_rows(std::integral_constant<Index, kUnrollCount>{});
        update_rows(std::integral_constant<Index, 1>{});
        return store_lanes(out + row_count - kStep, last_vector);
      }
    }
    for (Index i = 0; i < row_count; ++i) {
      T sum = out[i];
      for (Index t = 0; t < depth; ++t) sum -= columns[t * stride + i] * multipliers[t];
      out[i] = sum;
    }
  }

  // Calls task(k) for each k below `task_count`, in parallel unless `context` is null.
  template <class Task>
  static void run_tasks(ParallelContext* context, Index task_count, Task task) {
    if (context != nullptr)
      return context->parallel_for(task_count, [&](Index k, int) { task(k); });
    for (Index k = 0; k < task_count; ++k) task(k);
  }

  // Applies the pivots [begin, end) to the trailing matrix. For each triangle, `packed_panel_`
  // stores the panel twice: in strips of tile rows, and scaled, in strips of tile columns.
  void update_by_tiles(const DenseFront<T>& front, const T* inverse_pivots, Index begin, Index end,
                       ParallelContext* context) {
    const Index depth = end - begin, n = front.size;
    const Index block_count = (n - end + kBlockSize - 1) / kBlockSize;
    const Index packed_size = block_count * kBlockSize * depth;
    packed_panel_.reserve(2 * front.triangle_count * packed_size);
    run_tasks(context, block_count, [&](Index block) {
      const Index row_begin = end + block * kBlockSize;
      const Index row_end = std::min(row_begin + kBlockSize, n);
      for (Index j = begin + 1; n - end >= kBlockSize && j < end; ++j)
        update_column(front, inverse_pivots, begin, j, j, row_begin, row_end);
      for (int triangle = 0; triangle < front.triangle_count; ++triangle) {
        double* out =
            packed_panel_.data() + 2 * triangle * packed_size + block * kBlockSize * depth;
        const double* panel = front.pivot_columns[triangle] + begin * n;
        pack_strips<kTileRowCount>(panel, n, depth, row_begin, row_end, nullptr, out);
        pack_strips<kTileColumnCount>(panel, n, depth, row_begin, row_end, inverse_pivots + begin,
                                      out + packed_size);
      }
    });
    run_tasks(context, block_count * front.triangle_count, [&](Index task) {
      const int triangle = static_cast<int>(task % front.triangle_count);
      const Index column_begin = task / front.triangle_count * kBlockSize;
      const Index column_end = std::min(column_begin + kBlockSize, n - end);
      const double* left = packed_panel_.data() + 2 * triangle * packed_size;
      const double* right =
          packed_panel_.data() + (2 * front.opposite_triangle(triangle) + 1) * packed_size;
      for (Index row_begin = column_begin; row_begin < n - end; row_begin += kBlockSize)
        for (Index j = column_begin; j < column_end; j += kTileColumnCount)
          for (Index i = std::max(row_begin, j - j % kTileRowCount);
               i < std::min(row_begin + kBlockSize, n - end); i += kTileRowCount)
            subtract_tile(front, triangle, end + i, end + j, left + i * depth, right + j * depth,
                          depth);
    });
  }

  // Copies the rows [row_begin, row_end) of `panel` to `out`, in strips of kStripSize rows that are
  // padded with zeros. Column t is multiplied by scales[t], unless `scales` is null.
  template <Index kStripSize>
  static void pack_strips(const double* panel, Index stride, Index depth, Index row_begin,
                          Index row_end, const double* scales, double* __restrict out) {
    for (Index i = row_begin; i < row_end; i += kStripSize)
      for (Index t = 0; t < depth; ++t, out += kStripSize) {
        const double scale = scales ? scales[t] : 1.0, *source = panel + t * stride + i;
        if (i + kStripSize <= row_end) {
          for (Index k = 0; k < kStripSize; ++k) out[k] = source[k] * scale;
        } else {
          for (Index k = 0; k < kStripSize; ++k) out[k] = i + k < row_end ? source[k] * scale : 0.0;
        }
      }
  }

  // Subtracts the product of the packed strips `left` and `right` from the tile at (i, j).
  static void subtract_tile(const DenseFront<T>& front, int triangle, Index i, Index j,
                            const double* left, const double* right, Index depth) {
    constexpr Index kStep = kLaneCount<SimdDouble>;
    // The sums start from the first product, because GCC would clear them by a slow block store.
    SimdDouble sums[kTileColumnCount][2];
    for (Index c = 0; c < kTileColumnCount; ++c) {
      sums[c][0] = load_lanes<SimdDouble>(left) * right[c];
      sums[c][1] = load_lanes<SimdDouble>(left + kStep) * right[c];
    }
    for (Index t = 1; t < depth; ++t) {
      left += kTileRowCount;
      right += kTileColumnCount;
      const SimdDouble first_rows = load_lanes<SimdDouble>(left);
      const SimdDouble last_rows = load_lanes<SimdDouble>(left + kStep);
      for (Index c = 0; c < kTileColumnCount; ++c) {
        sums[c][0] += first_rows * right[c];
        sums[c][1] += last_rows * right[c];
      }
    }
    if (i >= j + kTileColumnCount - 1 && i + kTileRowCount <= front.size) {
      for (Index c = 0; c < kTileColumnCount; ++c) {
        double* out = front.column(triangle, j + c) + i;
        store_lanes<SimdDouble>(out, load_lanes<SimdDouble>(out) - sums[c][0]);
        store_lanes<SimdDouble>(out + kStep, load_lanes<SimdDouble>(out + kStep) - sums[c][1]);
      }
      return;
    }
    // The tile crosses the diagonal or the edge of the front, so only part of it is stored.
    double tile[kTileColumnCount][kTileRowCount];
    for (Index c = 0; c < kTileColumnCount; ++c) {
      store_lanes(tile[c], sums[c][0]);
      store_lanes(tile[c] + kStep, sums[c][1]);
    }
    for (Index c = 0; c < std::min(kTileColumnCount, front.size - j); ++c) {
      double* out = front.column(triangle, j + c);
      for (Index r = std::max(i, j + c); r < std::min(i + kTileRowCount, front.size); ++r)
        out[r] -= tile[c][r - i];
    }
  }

  AlignedBuffer<double> packed_panel_;
};

}  // namespace bvi
