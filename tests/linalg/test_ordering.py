"""The fill-reducing ordering of the multifrontal factorization."""

import pytest

from bvi._ipm.block_arrow_solver import BlockArrowSolver, SolverResources
from bvi._native import ORDERING_LIBRARY
from tests.support.sparse_structures import build_mesh_case


@pytest.mark.skipif(ORDERING_LIBRARY is None, reason="METIS is not available in this build")
def test_nested_dissection_reduces_flops_on_3d_mesh():
    """The minimum degree ordering needs 1.5e10 flops on this mesh."""
    system = build_mesh_case(35, 3).build_problem().form.build_system()
    assert BlockArrowSolver(system, SolverResources()).get_factorization_stats().front_flops < 1e10
