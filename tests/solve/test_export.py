"""Export of results to CSV, pandas and xarray."""

import csv
from dataclasses import replace

import pandas as pd
import pytest
import xarray as xr

import bvi
from bvi._labels.solution_labels import Label, SolutionLabels
from tests.model.builders import (
    TARGETS,
    YEARS,
    build_oligopoly_model,
    build_reservoir_model,
    build_tracking_model,
)
from tests.support.known_solution import generate_regular_case


def read_csv_rows(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(("max_iter", "expected"), [(None, None), (1, "iteration_limit")])
def test_to_csv_marks_every_line_of_unsolved_result(tmp_path, long, max_iter, expected):
    result = bvi.solve(generate_regular_case(0)[0].build_problem(), max_iter=max_iter)
    result.to_csv(tmp_path / "result.csv", long=long)
    assert {row.get("status") for row in read_csv_rows(tmp_path / "result.csv")} == {expected}


def test_to_csv_writes_every_value_and_escapes_formulas(tmp_path):
    labels = SolutionLabels((Label("=1+1", "z", 0, owner="@é"), Label("a,b", "x", 0, (2, 3))))
    case, _ = generate_regular_case(0)
    result = bvi.solve(case.build_problem())
    result = replace(result, internals=replace(result.internals, labels=labels))
    result.to_csv(tmp_path / "out.csv")
    z_row, *x_rows = read_csv_rows(tmp_path / "out.csv")
    assert (z_row["name"], z_row["owner"], float(z_row["value"])) == ("'=1+1", "'@é", result.z[0])
    assert [float(row["value"]) for row in x_rows] == result.x.T.ravel().tolist()
    assert x_rows[-1]["name"] == "a,b[1,2]"
    assert result.to_dataframe()["a,b[1,0]"].tolist() == result.x[:, 3].tolist()
    assert result.to_dataframe(1).loc["=1+1", "value"] == result.z[0]


def test_export_keeps_axis_labels_in_every_format(tmp_path):
    result = build_tracking_model().solve()
    bvi.save(tmp_path / "saved", result)
    xr.testing.assert_identical(bvi.load(tmp_path / "saved").to_xarray(), result.to_xarray())
    assert result.to_xarray()["firm.x"].dims == TARGETS.dims
    frame = result.to_dataframe()
    assert list(frame.index) == YEARS
    assert frame.loc[2016, "firm.x[2,south]"] == result["x"][1, 2, 1]
    result.to_csv(tmp_path / "out.csv")
    assert {row["scenario"] for row in read_csv_rows(tmp_path / "out.csv")} == {"2019", "2016"}


def test_export_keeps_tree_nodes(tmp_path):
    result = build_reservoir_model().solve()
    bvi.save(tmp_path / "saved", result)
    assert bvi.load(tmp_path / "saved").to_xarray().identical(result.to_xarray())
    assert list(result.to_dataframe(2).index) == [1, 2]


def test_to_dataframe_long_format_has_column_for_each_axis():
    model, *_ = build_oligopoly_model(["a", "b"])
    frame = model.solve().to_dataframe(long=True)
    assert isinstance(frame, pd.DataFrame)
    row = frame[(frame["firm"] == "b") & (frame["scenario"] == 1)]
    assert row["value"].item() == pytest.approx(25)
