"""The interface to the smoothings of max(t, 0), whose formulas are in cpp/risk/smoothing.cpp."""

from bvi._expression.graph import Graph
from bvi._native import core
from bvi._utils.arrays import Array


def get_native_smoothing(name: str) -> core.Smoothing:
    return core.Smoothing.__members__[name.upper()]


def build_smoothing_conjugate(name: str, graph: Graph, eta: Array) -> tuple[Array, Array]:
    """Return the nodes of psi / tau and of S / tau at the vector of nodes `eta`.

    S is the convex conjugate of the smoothing `name`, and psi = S' inverts the smoothing's
    derivative.
    """
    return core.build_smoothing_conjugate(get_native_smoothing(name), graph.native, eta)
