"""The table of the players of a result."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bvi
from tests.model.builders import build_farm_model, build_oligopoly_model


def test_to_dataframe_has_costs_of_each_player():
    row = build_farm_model(weight=0.4).solve().players.to_dataframe().loc["owner"]
    actual = row[["whole_cost", "first_stage_cost", "expected_cost", "risk", "avar"]].tolist()
    assert actual == pytest.approx([-32, 32, -80, -64, -40], abs=1e-4) and row["maximizes"]


def test_to_dataframe_tells_apart_players_with_same_label():
    model, _, _ = build_oligopoly_model(2)
    households = model.players(model.index("household", 2))
    households.minimize(second=(households.variable("use") - 1) ** 2)
    table = model.solve().players.to_dataframe()
    assert table.index.tolist() == ["firm[0]", "firm[1]", "household[0]", "household[1]"]
    assert np.isnan(table["var"]).all()


def test_to_dataframe_works_on_stored_result(tmp_path):
    result = build_farm_model().solve()
    bvi.save(tmp_path / "result.bvi", result)
    for copy in (bvi.load(tmp_path / "result.bvi"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.players.to_dataframe(), result.players.to_dataframe())
