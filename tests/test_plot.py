"""The figures of `bvi.plot`."""

import io
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import bvi
from bvi import plot
from tests.model.builders import build_farm_model, build_tax_model
from tests.support.games import DUOPOLY_RISK_MEASURES, build_duopoly_model


@pytest.fixture(scope="module")
def result():
    return build_duopoly_model(DUOPOLY_RISK_MEASURES).solve("benders")


def test_overview_plots_values_of_result(result):
    convergence_axes, first_stage_axes, price_axes, cost_axes = plot.overview(result, "cap").axes
    residuals = np.concatenate([line.get_ydata() for line in convergence_axes.lines[:2]])
    assert residuals.tolist() == [record.residual for record in result.history]
    assert [bar.get_height() for bar in first_stage_axes.patches] == result["size"].tolist()
    assert price_axes.lines[0].get_ydata()[1:].tolist() == sorted(result["cap"], reverse=True)
    assert [line.get_xdata()[0] for line in cost_axes.lines[1:3]] == [
        result.players[0].var,
        result.players[0].avar,
    ]


def test_overview_does_not_parse_names_as_mathtext(result):
    players = tuple(replace(player, name=r"_$\nonsense{$") for player in result.players)
    figure = plot.overview(replace(result, players=players))
    figure.savefig(io.BytesIO(), format="png")
    *_, cost_axes = figure.axes
    assert "nonsense" in cost_axes.get_legend().get_texts()[0].get_text()


def create_axes():
    return Figure(layout="constrained").add_subplot()


def get_legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(("player_count", "size"), [(80, 1), (4, 25), (1, 100)])
def test_plots_of_many_series_fit_in_figure_without_overlap(player_count, size):
    model = bvi.Model()
    demand = model.parameter("demand", [1.0, 2.0])
    for k in range(player_count):
        firm = model.player(f"a generating company with a long name {k}")
        capacity, output = firm.variable("capacity", size, stage=1), firm.variable("output", size)
        firm.constraint("limit", output <= capacity)
        firm.maximize(first=-(capacity @ capacity), second=(k + 1) * demand * output.sum())
    figure = plot.overview(model.solve())
    figure.draw_without_rendering()
    for ax in figure.axes:
        labels = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert not any(left.overlaps(right) for left, right in itertools.pairwise(labels))
        assert ax.bbox.height > ax.figure.bbox.height / 3
        if legend := ax.get_legend():
            assert all(ax.figure.bbox.contains(*xy) for xy in legend.get_window_extent().corners())


def test_price_duration_names_largest_curves_and_counts_others(result):
    prices = np.ones((len(result.probabilities), 1, 1)) * np.arange(84).reshape(14, 6)
    ax = plot.price_duration(result, prices, create_axes())
    assert get_legend_texts(ax)[-2:] == ["price[13,5]", "76 more"]


def test_price_duration_accepts_other_sample_only_under_equal_probabilities():
    model, sample = build_farm_model(), [3.0, 1.0, 2.0, 4.0]
    ax = plot.price_duration(model.solve(), sample, create_axes())
    assert ax.lines[0].get_xdata().tolist() == [0, 0.25, 0.5, 0.75, 1]
    for probabilities, prices in (([0.5, 0.5], np.ones((3, 2))), ([0.1, 0.9], sample)):
        model.probabilities = probabilities
        with pytest.raises(ValueError, match="each of the 2 scenarios"):
            plot.price_duration(model.solve(), prices, create_axes())


def test_price_duration_aligns_labeled_prices():
    model = build_farm_model()
    model.probabilities = pd.Series({"dry": 0.1, "wet": 0.9})
    prices = xr.DataArray([[1.0, 5.0]], {"zone": ["north"], "scenario": ["wet", "dry"]})
    ax = plot.price_duration(model.solve(), prices, create_axes())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 5], [0.1, 5], [1, 1]])
    assert get_legend_texts(ax) == ["price[north]"]


def test_sweep_plots_expectation_in_sorted_order_and_marks_unsolved_points():
    model = build_tax_model()
    model.probabilities = [0.75, 0.25]
    ax = plot.sweep(model.sweep({"cap": [200, -1, 79]}), "sales", create_axes())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[-1, np.nan], [79, 64], [200, 69]])
    assert get_legend_texts(ax) == ["product=oil", "product=gas", "unsolved"]
    assert ax.lines[-1].get_xdata().tolist() == [-1]


def test_sweep_colors_many_values_of_second_constant_by_scale():
    dataset = build_farm_model().sweep({"weight": np.linspace(0, 1, 9), "level": {"a": 0.5}})
    ax = plot.sweep(dataset, "size", create_axes(), x="level")
    assert len(ax.lines) == 9 and ax.figure.axes[1].get_ylabel() == "weight"
    for name, x in (("profit", None), ("size", "scenario")):
        with pytest.raises(ValueError, match="must be one of"):
            plot.sweep(dataset, name, create_axes(), x=x)
