"""The conjugate of each smoothing, against the smoothed AVaR."""

import numpy as np
import pytest

import bvi
from bvi._expression.function import Function
from bvi._expression.graph import Graph
from bvi._problems.risk.avar import SMOOTHINGS
from bvi._problems.risk.smoothing import build_smoothing_conjugate


@pytest.mark.parametrize("name", SMOOTHINGS)
def test_smoothing_conjugate_gives_dual_form_of_avar(name):
    level, tau = 0.6, 2.0
    costs = np.random.default_rng(0).normal(size=50)
    risk = bvi.AVaR(level, tau=tau, smoothing=name)(costs)
    eta, graph = risk.density * (1 - level), Graph()
    symbols = graph.create_symbols(len(eta))
    psi, conjugate = (
        tau * Function(graph, nodes, symbols)(np.clip(eta, 0, 1))[0]
        for nodes in build_smoothing_conjugate(name, graph, symbols)
    )
    is_interior = (eta > 1e-9) & (eta < 1 - 1e-9)
    assert is_interior.sum() > 10
    np.testing.assert_allclose(psi[is_interior], (costs - risk.v)[is_interior], atol=1e-9)
    assert np.mean(eta * costs - conjugate) / (1 - level) == pytest.approx(risk.value)
