// The entry point of the extension module. The sources are compiled once for each instruction set,
// with BVI_MODULE defined as the name of that build's module.
#include "bindings/module.hpp"

#include "bindings/conversions.hpp"
#include "linalg/ordering/metis.hpp"

namespace {

// Returns the builds whose instructions the CPU and the operating system support, slowest first.
std::vector<std::string> find_supported_builds() {
  std::vector<std::string> builds{"baseline"};
#if defined(__GNUC__) && defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return builds;
  builds.emplace_back("avx2");
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    builds.emplace_back("avx512");
#endif
  return builds;
}

}  // namespace

PYBIND11_MODULE(BVI_MODULE, module) {
  using namespace bvi::bindings;
  module.attr("LANE_COUNT") = bvi::kLaneCount<bvi::SimdDouble>;
  module.def("find_supported_builds", &find_supported_builds);
  module.def("set_metis_function", &bvi::set_metis_function);
  bind_avar(module);
  bind_box_qp(module);
  bind_benders(module);
  bind_bunching(module);
  bind_dantzig_wolfe(module);
  bind_expression(module);
  bind_mps_reader(module);
  bind_nl_reader(module);
  bind_interior_point(module);
  bind_terms(module);
  bind_block_operator(module);
  bind_block_arrow_system(module);
  bind_path_follower(module);
  bind_presolve(module);
  bind_scenario_arrays(module);
  bind_sparse_ldl(module);
}
