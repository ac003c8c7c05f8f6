// Nested dissection by METIS (Karypis and Kumar). The wheel bundles the library, and Python loads
// it at run time, so that the kernels also work on CPUs and systems for which there is no binary.
#pragma once

#include <cstdint>
#include <vector>

#include "linalg/ordering/graph.hpp"

namespace bvi {

// Stores `address`, which must be that of METIS_NodeNDP in a build with 32-bit indices.
void set_metis_function(std::uintptr_t address);

// Returns the vertices of `graph` in elimination order. The result is empty if METIS is not loaded
// or fails, or if `graph` has no edges or too many.
std::vector<int> compute_nested_dissection_order(const Graph& graph);

}  // namespace bvi
