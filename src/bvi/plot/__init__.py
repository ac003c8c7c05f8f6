"""Plot a result or a sweep with Matplotlib.

`overview` returns a figure with all plots that apply to a result. Each other function draws one
plot, on new axes or on those that you pass. Of more than 8 curves, the 8 largest have colors and
legend entries, and the others are gray. This module needs the extra ``plot``.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from bvi._solve.named_arrays import NamedArray
from bvi._solve.result import Result, get_named_arrays
from bvi._utils.optional_imports import import_optional
from bvi.plot._drawing import (
    COLORS,
    GRAY_STYLE,
    MAX_COLOR_COUNT,
    add_legend,
    compute_distribution,
    draw_curves,
    format_text,
    prepare_axes,
    select_largest,
)
from bvi.plot._price_curves import find_last_stage_prices, select_price_curves
from bvi.plot._sweep import sweep

__all__ = ["convergence", "costs", "first_stage", "overview", "price_duration", "sweep"]

_MAX_BAR_GROUP_COUNT = 24  # Keeps the tick labels readable.
_MAX_BAR_COUNT = 100  # Keeps each bar a few pixels wide.
_MAX_SLANTED_LABEL_COUNT = 8  # More tick labels are vertical, so that they do not touch.
_BAR_GROUP_WIDTH = 0.8  # The fraction of the distance between ticks that a group of bars fills.
_COST_TICK_INTERVAL_COUNT = 5  # Leaves space for long tick labels.
_PANEL_WIDTH = 6.4  # The width of one plot in an overview, in inches.
_PANEL_HEIGHT = 4.8  # Its height, in inches.
_MAX_SINGLE_ROW_PANEL_COUNT = 3  # An overview with more plots has two rows.


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the residual at each iteration, with a curve for each phase of the solve.

    For a decomposition method, the absolute value of its gap is plotted too.

    Parameters
    ----------
    result : Result
        The result of any solve.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = prepare_axes(ax, "Convergence", "iteration", "residual")
    for phase in result.phase_iterations:
        records = [record for record in result.history if record.phase == phase]
        iterations = [record.iteration for record in records]
        ax.plot(iterations, [record.residual for record in records], marker=".", label=phase)
    if gaps := [(record.iteration, abs(record.gap)) for record in result.history if record.gap]:
        ax.plot(*zip(*gaps, strict=True), linestyle=":", color="gray", label="|gap|")
    if any(0 < record.residual < np.inf for record in result.history):
        ax.set_yscale("log", nonpositive="mask")
    ax.locator_params(axis="x", integer=True)
    return add_legend(ax)


def first_stage(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the first-stage decisions as bars, with a color for each of up to 8 players.

    Of more than 24 names or 100 bars, those of largest magnitude are shown, and the title says so.

    Parameters
    ----------
    result : Result
        The result of a problem with a first stage.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    entries = [
        (array.label.owner or "", name, float(value))
        for array in _find_first_stage_variables(result)
        for name, value in array.iter_entries()
    ]
    owners = list(dict.fromkeys(owner for owner, _, _ in entries))
    if len(owners) > MAX_COLOR_COUNT:
        owners, entries = [""], [("", name, value) for _, name, value in entries]
    # Each group of bars has the decisions of one name, by owner.
    groups: dict[str, dict[str, float]] = {}
    for owner, name, value in entries:
        groups.setdefault(name.removeprefix(f"{owner}."), {})[owner] = value
    slot_count = max(map(len, groups.values()), default=1)
    magnitudes = [sum(map(abs, group.values())) for group in groups.values()]
    group_count = min(_MAX_BAR_GROUP_COUNT, _MAX_BAR_COUNT // slot_count)
    all_names = list(groups)
    names = [all_names[k] for k in select_largest(magnitudes, group_count)]
    suffix = f" ({len(names)} largest of {len(groups)})" if len(names) < len(groups) else ""
    ax = prepare_axes(ax, f"First-stage decisions{suffix}", "", "value")
    width = _BAR_GROUP_WIDTH / slot_count
    for owner, color in zip(owners, COLORS, strict=False):
        bars = [
            (k + width * (list(group).index(owner) - (len(group) - 1) / 2), group[owner])
            for k, name in enumerate(names)
            if owner in (group := groups[name])
        ]
        if bars:
            centers, heights = zip(*bars, strict=True)
            ax.bar(centers, heights, width, color=color, label=format_text(owner))
    is_crowded = len(names) > _MAX_SLANTED_LABEL_COUNT
    style: dict[str, Any] = (
        {"rotation": 90, "fontsize": "small"} if is_crowded else {"rotation": 45, "ha": "right"}
    )
    ax.set_xticks(range(len(names)), list(map(format_text, names)), **style)
    return add_legend(ax)


def price_duration(
    result: Result, prices: str | ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Plot price duration curves: each price against the probability of reaching or exceeding it.

    A price with a time axis, such as ``"hour"``, has one curve over all its periods, which
    are weighted equally. It has a separate curve for each label of its other axes.

    Parameters
    ----------
    result : Result
        The result of a problem with scenarios.
    prices : str or array_like, optional
        A name in `result`, or an array with a row for each scenario. The default is the market
        prices of a `Model`, or else the prices of constraints. If the scenarios are equally
        likely, the rows may be another sample, such as observed prices.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If `prices` has neither a row for each scenario, nor can be another sample.
    """
    ax = prepare_axes(ax, "Price duration", "probability of this price or more", "price")
    curves = select_price_curves(result, prices)

    def draw_curve(index: int, style: dict[str, Any]) -> None:
        values = curves[index].values
        weights = np.resize(result.probabilities, len(values)).repeat(values[0].size)
        probabilities = weights / weights.sum()
        order = np.argsort(-values.ravel())
        sorted_prices, exceedance = compute_distribution(values.ravel(), probabilities, order)
        ax.step(exceedance, sorted_prices, **style)

    draw_curves(
        ax,
        [np.abs(curve.values).mean() for curve in curves],
        lambda k, color: draw_curve(k, {"color": color, "label": format_text(curves[k].name)}),
        lambda k: draw_curve(k, GRAY_STYLE),
    )
    return add_legend(ax)


def costs(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the cumulative distribution of the second-stage cost of each player.

    For up to 8 players, vertical lines mark the VaR and AVaR of each that has an `AVaR`. If the
    scenarios have labels, the legend names each player's worst scenario.

    Parameters
    ----------
    result : Result
        The result of a `Model` or a `StochasticGame`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If `result` has no players.
    """
    if not result.players:
        raise ValueError("result has no players; it must come from a Model or a StochasticGame")
    ax = prepare_axes(ax, "Second-stage costs", "cost", "probability of this cost or less")
    players, scenario_axis = result.players, result.internals.labels.scenarios
    # Among gray curves, the vertical lines could not be told apart.
    shows_tails = len(players) <= MAX_COLOR_COUNT

    def draw_curve(index: int, style: dict[str, Any]) -> None:
        values = players[index].costs
        distribution = compute_distribution(values, result.probabilities, np.argsort(values))
        ax.step(*distribution, where="post", **style)

    def draw_named_curve(index: int, color: str) -> None:
        player = players[index]
        label = format_text(player.name)
        if scenario_axis is not None:
            worst_scenario = scenario_axis.labels[int(player.costs.argmax())]
            label += f" (worst: {format_text(str(worst_scenario))})"
        draw_curve(index, {"color": color, "label": label})
        if shows_tails and player.var is not None and player.avar is not None:
            ax.axvline(player.var, color=color, linestyle=":", linewidth=1)
            ax.axvline(player.avar, color=color, linestyle="--", linewidth=1)

    magnitudes = [np.abs(player.costs).mean() for player in players]
    draw_curves(ax, magnitudes, draw_named_curve, lambda k: draw_curve(k, GRAY_STYLE))
    if shows_tails and any(player.var is not None for player in players):
        # These empty lines only add entries to the legend.
        ax.plot([], [], ":", color="gray", label="VaR")
        ax.plot([], [], "--", color="gray", label="AVaR")
    ax.locator_params(axis="x", nbins=_COST_TICK_INTERVAL_COUNT)
    return add_legend(ax)


def overview(result: Result, prices: str | ArrayLike | None = None) -> Figure:
    """Create a figure with each plot of this module that applies to a result.

    The figure does not use ``pyplot``, so it needs no display. Save it with its ``savefig``.

    Parameters
    ----------
    result : Result
        The result of any solve.
    prices : str or array_like, optional
        The prices to plot, as for `price_duration`.

    Returns
    -------
    matplotlib.figure.Figure
        A figure with one to four plots.

    Examples
    --------
    >>> import bvi
    >>> from bvi import plot
    >>> result = bvi.solve(bvi.VI(bvi.Affine([[2.0]], [-4.0]), bounds=(0, None)))
    >>> plot.overview(result).axes[0].get_title()
    'Convergence'
    """
    panels: list[Callable[..., Axes]] = [convergence]
    if _find_first_stage_variables(result):
        panels.append(first_stage)
    if prices is not None or find_last_stage_prices(result):
        panels.append(partial(price_duration, prices=prices))
    if result.players:
        panels.append(costs)
    row_count = 1 if len(panels) <= _MAX_SINGLE_ROW_PANEL_COUNT else 2
    column_count = math.ceil(len(panels) / row_count)
    figure = import_optional("matplotlib.figure", "plot", "plotting").Figure(
        (_PANEL_WIDTH * column_count, _PANEL_HEIGHT * row_count), layout="constrained"
    )
    # In subfigures, one plot's legend and tick labels take no space from the others.
    subfigures = figure.subfigures(row_count, column_count, squeeze=False)
    for draw_panel, subfigure in zip(panels, subfigures.flat, strict=False):
        draw_panel(result, ax=subfigure.add_subplot())
    return figure


def _find_first_stage_variables(result: Result) -> list[NamedArray]:
    arrays = get_named_arrays(result).values()
    return [array for array in arrays if array.stage == 1 and array.label.kind == "variable"]
