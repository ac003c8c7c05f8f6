// Binds the reader and the tokenizer of the MPS format, which mps/ implements. Python sees an
// MpsError as ValueError(line_number, message).
#include "mps/mps_reader.hpp"

#include "bindings/conversions.hpp"
#include "bindings/module.hpp"
#include "mps/mps_tokenizer.hpp"

namespace bvi::bindings {
namespace {

using namespace pybind11::literals;

void translate_mps_error(std::exception_ptr exception) {
  try {
    if (exception) std::rethrow_exception(exception);
  } catch (const MpsError& error) {
    py::set_error(PyExc_ValueError, py::make_tuple(error.line_number, error.what()));
  }
}

py::tuple to_tuple(const MpsEntries& entries) {
  return py::make_tuple(to_array(entries.rows), to_array(entries.cols), to_array(entries.values),
                        to_array(entries.line_numbers));
}

py::dict read_mps_text(std::string_view text, bool is_fixed_format) {
  const MpsContents contents = read_mps(text, is_fixed_format, to_poll_function());
  return py::dict(
      "row_names"_a = contents.row_names, "column_names"_a = contents.column_names,
      "row_senses"_a = contents.row_senses, "rhs"_a = to_array(contents.rhs),
      "ranges"_a = to_array(contents.ranges), "lower"_a = to_array(contents.lower),
      "upper"_a = to_array(contents.upper), "marked_columns"_a = to_array(contents.marked_columns),
      "matrix"_a = to_tuple(contents.matrix),
      "triangular_hessian"_a = to_tuple(contents.triangular_hessian),
      "full_hessian"_a = to_tuple(contents.full_hessian), "set_names"_a = contents.set_names,
      "objective_row"_a = contents.objective_row, "objective_sign"_a = contents.objective_sign,
      "first_integer_line"_a = contents.first_integer_line);
}

py::tuple read_next_record(MpsTokenizer& tokenizer) {
  if (!tokenizer.advance()) throw py::stop_iteration();
  const MpsRecord& record = tokenizer.record();
  return py::make_tuple(record.line_number, record.line, record.section, record.tokens,
                        record.is_header, record.may_be_comment());
}

}  // namespace

void bind_mps_reader(py::module_& module) {
  py::register_local_exception_translator(&translate_mps_error);
  module.def("read_mps", &read_mps_text);
  py::class_<MpsTokenizer>(module, "MpsTokenizer", py::module_local())
      .def(py::init<std::string_view, std::vector<std::string>, bool>(), py::keep_alive<1, 2>())
      .def("__iter__", [](py::object self) { return self; })
      .def("__next__", &read_next_record);
}

}  // namespace bvi::bindings
