// Conversions between NumPy arrays and the types of the kernels, shared by all bindings.
//
// The bindings check the shapes and indices on which memory safety depends, and throw
// std::invalid_argument, which Python sees as ValueError. The Python layer validates values. A
// parameter `name` is the name of the argument, for the error message.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

#include "parallel/process_group.hpp"
#include "util/scenario_table.hpp"

namespace bvi::bindings {

namespace py = pybind11;

template <class T>
using ContiguousArray = py::array_t<T, py::array::c_style | py::array::forcecast>;
using DoubleArray = ContiguousArray<double>;
using IntArray = ContiguousArray<int>;
using DoubleArrayList = std::vector<DoubleArray>;

using ReleaseGil = py::call_guard<py::gil_scoped_release>;

// Throws "<name> must <requirement> <limit>, got <actual>".
[[noreturn]] inline void throw_invalid_argument(const char* name, const char* requirement,
                                                Index limit, Index actual) {
  throw std::invalid_argument(std::string(name) + " must " + requirement + " " +
                              std::to_string(limit) + ", got " + std::to_string(actual));
}

inline void check_size(const py::array& array, Index size, const char* name) {
  if (array.size() != size) throw_invalid_argument(name, "have size", size, array.size());
}

inline void check_matrix(const py::array& array, const char* name) {
  if (array.ndim() != 2) throw_invalid_argument(name, "have ndim", 2, array.ndim());
}

inline void check_column_count(Index actual, Index expected, const char* name) {
  if (actual != expected) throw_invalid_argument(name, "have a column count of", expected, actual);
}

inline void check_nonnegative(Index value, const char* name) {
  if (value < 0) throw_invalid_argument(name, "be at least", 0, value);
}

// Checks that 0 <= index < limit.
inline void check_index(Index index, Index limit, const char* name) {
  if (index < 0 || index >= limit)
    throw_invalid_argument(name, "be nonnegative and less than", limit, index);
}

template <class T>
std::vector<T> to_vector(const ContiguousArray<T>& array, Index size, const char* name) {
  check_size(array, size, name);
  return {array.data(), array.data() + size};
}

// Also checks that each index is less than `limit`.
inline std::vector<int> to_indices(const IntArray& array, Index size, Index limit,
                                   const char* name) {
  std::vector<int> indices = to_vector(array, size, name);
  for (const int index : indices) check_index(index, limit, name);
  return indices;
}

inline std::vector<char> to_mask(const IntArray& array, Index size, const char* name) {
  check_size(array, size, name);
  return {array.data(), array.data() + size};
}

template <class T>
ContiguousArray<T> to_array(const std::vector<T>& values) {
  return ContiguousArray<T>(std::ssize(values), values.data());
}

// Returns a view of `array`, which must have one row, or one row for each scenario.
inline TableSegment to_segment(const DoubleArray& array, Index scenario_count, const char* name) {
  check_matrix(array, name);
  if (array.shape(0) != 1 && array.shape(0) != scenario_count)
    throw_invalid_argument(name, "have a row count of 1 or", scenario_count, array.shape(0));
  return {array.data(), array.shape(1), /*is_shared=*/array.shape(0) == 1};
}

// Returns a view of `arrays`, which must have `column_count` columns in total.
inline ScenarioTable to_table(const DoubleArrayList& arrays, Index scenario_count,
                              Index column_count, const char* name) {
  ScenarioTable table;
  Index total_column_count = 0;
  for (const DoubleArray& array : arrays) {
    table.push_back(to_segment(array, scenario_count, name));
    total_column_count += table.back().column_count;
  }
  check_column_count(total_column_count, column_count, name);
  return table;
}

// Returns the poll function of a `ParallelContext`. It lets Python handle signals while a kernel
// runs without the GIL, and then calls `check_interrupt` unless that is None. `check_interrupt`
// must outlive the result.
inline std::function<void()> to_poll_function(py::handle check_interrupt = Py_None) {
  return [check_interrupt] {
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    if (!check_interrupt.is_none()) check_interrupt();
  };
}

// reduce_callback(sums, maxima) must reduce the two arrays in place, and must outlive the result.
// It is None for a single process.
inline AllReduceFunction to_all_reduce_function(py::handle reduce_callback) {
  if (reduce_callback.is_none()) return {};
  return [reduce_callback](std::vector<double>& sums, std::vector<double>& maxima) {
    const py::gil_scoped_acquire gil;
    const DoubleArray sum_array = to_array(sums), max_array = to_array(maxima);
    reduce_callback(sum_array, max_array);
    std::copy_n(sum_array.data(), sums.size(), sums.begin());
    std::copy_n(max_array.data(), maxima.size(), maxima.begin());
  };
}

}  // namespace bvi::bindings
