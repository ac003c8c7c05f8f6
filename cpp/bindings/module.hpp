// The parts of the extension module. Each function is defined in the file of the same name.
//
// Several builds of the module are loaded in one process, so every class and enum is registered
// with py::module_local(). That rules out py::native_enum, whose registry is global.
#pragma once

#include <pybind11/pybind11.h>

namespace bvi::bindings {

void bind_avar(pybind11::module_& module);
void bind_benders(pybind11::module_& module);
void bind_block_arrow_system(pybind11::module_& module);
void bind_block_operator(pybind11::module_& module);
void bind_box_qp(pybind11::module_& module);
void bind_bunching(pybind11::module_& module);
void bind_dantzig_wolfe(pybind11::module_& module);
void bind_expression(pybind11::module_& module);
void bind_interior_point(pybind11::module_& module);
void bind_mps_reader(pybind11::module_& module);
void bind_nl_reader(pybind11::module_& module);
void bind_path_follower(pybind11::module_& module);
void bind_presolve(pybind11::module_& module);
void bind_scenario_arrays(pybind11::module_& module);
void bind_sparse_ldl(pybind11::module_& module);
void bind_terms(pybind11::module_& module);

}  // namespace bvi::bindings
