// Binds the reader of AMPL's .nl format, which nl/nl_reader.hpp implements.
#include "nl/nl_reader.hpp"

#include "bindings/conversions.hpp"
#include "bindings/module.hpp"

namespace bvi::bindings {
namespace {

using namespace pybind11::literals;

py::dict read_nl_bytes(const py::bytes& data, ExpressionGraph& graph) {
  const NlModel model = read_nl(static_cast<std::string_view>(data), graph, to_poll_function());
  return py::dict("options"_a = model.options, "constraint_count"_a = model.constraint_count,
                  "integer_variables"_a = to_array(model.integer_variables),
                  "symbols"_a = to_array(model.symbols),
                  "expressions"_a = to_array(model.expressions), "rows"_a = to_array(model.rows),
                  "cols"_a = to_array(model.cols), "coefficients"_a = to_array(model.coefficients),
                  "lower"_a = to_array(model.lower), "upper"_a = to_array(model.upper),
                  "start"_a = to_array(model.start), "row_lower"_a = to_array(model.row_lower),
                  "row_upper"_a = to_array(model.row_upper),
                  "complemented_variables"_a = to_array(model.complementary_variables),
                  "maximize"_a = to_array(model.is_maximized),
                  // This may quote the file, so it need not be valid UTF-8.
                  "unsupported_feature"_a = py::bytes(model.unsupported_feature),
                  "unsupported_row"_a = model.unsupported_row);
}

}  // namespace

void bind_nl_reader(py::module_& module) { module.def("read_nl", &read_nl_bytes); }

}  // namespace bvi::bindings
