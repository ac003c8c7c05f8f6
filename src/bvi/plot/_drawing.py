"""Axes, legends and families of curves that stay readable at any number of series."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
lazy from matplotlib.axes import Axes

from bvi._utils.arrays import Array
from bvi._utils.optional_imports import import_optional

MAX_COLOR_COUNT = 8  # Keeps the colors distinct and the legend readable.
MAX_GRAY_CURVE_COUNT = 200  # More would only fill the same area, and take long to draw.
MAX_LABEL_LENGTH = 32  # A longer legend entry or tick label would crowd out the plot.
MAX_INNER_LEGEND_LENGTH = 3  # A legend with more entries would cover the data.
MAX_POINT_COUNT = 2000  # Bounds the size of a curve in a vector image.

# Matplotlib's default colors, without the gray that the unnamed curves have.
COLORS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C9")
GRAY_STYLE: dict[str, Any] = {"color": "0.75", "linewidth": 0.6, "zorder": 1}


def prepare_axes(ax: Any, title: str, x_label: str, y_label: str) -> Axes:
    """Label `ax`, or new axes if it is None, and return them."""
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot", "plotting")
        _, ax = pyplot.subplots(layout="constrained")
    ax.set(title=title, xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.grid(alpha=0.3)
    return ax


def add_legend(ax: Axes) -> Axes:
    handles, _ = ax.get_legend_handles_labels()
    # Only a layout engine makes room for a legend beside the axes.
    figure = ax.get_figure(root=True)
    if len(handles) > MAX_INNER_LEGEND_LENGTH and figure and figure.get_layout_engine():
        ax.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    elif handles:
        ax.legend(fontsize="small")
    return ax


def format_text(text: str) -> str:
    """Shorten `text`, and stop Matplotlib from parsing $...$ or hiding a leading underscore."""
    if len(text) > MAX_LABEL_LENGTH:
        half = MAX_LABEL_LENGTH // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def select_largest(magnitudes: Sequence[float] | Array, count: int) -> Array:
    """Return the indices of the `count` largest `magnitudes`, in increasing order."""
    return np.sort(np.argsort(np.negative(magnitudes), kind="stable")[:count])


def draw_curves(
    ax: Axes,
    magnitudes: Sequence[float] | Array,
    draw_named_curve: Callable[[int, str], object],
    draw_gray_curve: Callable[[int], object],
) -> None:
    """Draw the curves of largest magnitude in color, and the others under one legend entry.

    Both functions receive the index of a curve, and the first also its color.
    """
    named = select_largest(magnitudes, MAX_COLOR_COUNT)
    for index, color in zip(named.tolist(), COLORS, strict=False):
        draw_named_curve(index, color)
    others = np.setdiff1d(np.argsort(magnitudes), named, assume_unique=True)
    if len(others):
        sample = others[sample_indices(len(others), MAX_GRAY_CURVE_COUNT)]
        for index in sample.tolist():
            draw_gray_curve(index)
        prefix = f"{len(sample)} of " if len(sample) < len(others) else ""
        ax.plot([], [], label=f"{prefix}{len(others)} more", **GRAY_STYLE)


def sample_indices(length: int, max_count: int) -> Array:
    """Return at most `max_count` evenly spaced indices, which include the first and the last."""
    return np.linspace(0, length - 1, min(length, max_count)).round().astype(int)


def compute_distribution(values: Array, probabilities: Array, order: Array) -> tuple[Array, Array]:
    """Return a sample of `values` in `order`, and their cumulative probabilities from 0."""
    indices = sample_indices(len(values), MAX_POINT_COUNT)
    return values[order[np.r_[0, indices]]], np.r_[0, np.cumsum(probabilities[order])[indices]]
