"""The plot of a sweep."""

import numpy as np
lazy import xarray
lazy from matplotlib.axes import Axes

from bvi._model.sweep import PROBABILITY_NAME, STATUS_NAME
from bvi._utils.optional_imports import import_optional
from bvi.plot._drawing import (
    GRAY_STYLE,
    MAX_COLOR_COUNT,
    add_legend,
    draw_curves,
    format_text,
    prepare_axes,
)

MAX_MARKER_COUNT = 40  # On a curve of more points, the markers would merge.
BAND_OPACITY = 0.15  # Overlapping bands remain distinguishable.
UNSOLVED_MARKER_HEIGHT = 0.02  # Just above the lower edge, as a fraction of the axes.


def sweep(
    dataset: xarray.Dataset, name: str, ax: Axes | None = None, *, x: str | None = None
) -> Axes:
    """Plot an output of `Model.sweep` against one of its constants.

    There is a curve for each entry of the output and each value of the other constants. A value
    that varies by scenario is drawn as its expectation, in a band from its minimum to its maximum.
    A cross marks each value of the constant at which a point is unsolved.

    Parameters
    ----------
    dataset : xarray.Dataset
        The result of `Model.sweep`, or a selection from it.
    name : str
        The output. The prefix ``"player."`` may be omitted, if one player uses the name.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.
    x : str, optional
        The constant on the horizontal axis. The default is the first that has the most values.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If `dataset` is not from a sweep, or does not have `name` or `x`.
    """
    if not isinstance(dataset, xarray.Dataset) or STATUS_NAME not in dataset:
        raise ValueError(f"dataset must come from Model.sweep, and have {STATUS_NAME!r}")
    grid_sizes = {str(dim): size for dim, size in dataset[STATUS_NAME].sizes.items()}
    x = max(grid_sizes, key=grid_sizes.__getitem__, default=None) if x is None else x
    if x is None or x not in grid_sizes:
        raise ValueError(f"x must be one of the swept constants {list(grid_sizes)}, got {x!r}")
    is_numeric = dataset[x].dtype.kind in "iuf"
    dataset = dataset.sortby(x) if is_numeric else dataset
    output = _find_output(dataset, name)
    title = "Sweep, mean over the scenarios" if "scenario" in output.dims else "Sweep"
    ax = prepare_axes(ax, title, format_text(x), format_text(name))
    x_values = dataset[x].values
    x_values = x_values if is_numeric else np.array([format_text(str(item)) for item in x_values])
    _draw_output(ax, output, x, x_values)
    is_unsolved = (dataset[STATUS_NAME] != "solved").any([dim for dim in grid_sizes if dim != x])
    if len(unsolved := x_values[is_unsolved.values]):
        heights = np.full(len(unsolved), UNSOLVED_MARKER_HEIGHT)
        ax.plot(unsolved, heights, "kx", transform=ax.get_xaxis_transform(), label="unsolved")
    return add_legend(ax)


def _find_output(dataset: xarray.Dataset, name: str) -> xarray.DataArray:
    outputs = {str(key): array for key, array in dataset.items() if key != STATUS_NAME}
    matches = [key for key, array in outputs.items() if key == f"{array.attrs.get('owner')}.{name}"]
    if name not in outputs and len(matches) != 1:
        raise ValueError(f"name must be one of {matches or list(outputs)}, got {name!r}")
    return outputs[name if name in outputs else matches[0]]


def _draw_output(ax: Axes, output: xarray.DataArray, x: str, x_values: np.ndarray) -> None:
    """Draw a curve along the dimension `x` for each label of the others, except the scenarios."""
    summaries = [output]
    if "scenario" in output.dims:
        weights = output.coords.get(PROBABILITY_NAME, xarray.ones_like(output["scenario"], float))
        mean = output.weighted(weights).mean("scenario")
        summaries = [mean, output.min("scenario"), output.max("scenario")]
    center = summaries[0].transpose(..., x)
    curve_dims = center.dims[:-1]
    curves, *band = (item.transpose(..., x).values.reshape(-1, len(x_values)) for item in summaries)
    marker = "." if len(x_values) <= MAX_MARKER_COUNT else ""

    if len(curve_dims) == 1 and len(curves) > MAX_COLOR_COUNT:
        levels = center[curve_dims[0]].values
        if levels.dtype.kind in "iuf":
            scale = import_optional("matplotlib.cm", "plot", "plotting").ScalarMappable()
            for curve, color in zip(curves, scale.to_rgba(levels), strict=True):
                ax.plot(x_values, curve, color=color, linewidth=1)
            ax.figure.colorbar(scale, ax=ax, label=format_text(str(curve_dims[0])))
            return

    def draw_named_curve(index: int, color: str) -> None:
        indices = np.unravel_index(index, center.shape[:-1]) if curve_dims else ()
        label = ", ".join(
            f"{dim}={center[dim].values[k]}" for dim, k in zip(curve_dims, indices, strict=True)
        )
        ax.plot(x_values, curves[index], color=color, marker=marker, label=format_text(label))
        # Among gray curves, the bands would hide each other.
        if band and len(curves) <= MAX_COLOR_COUNT:
            lower, upper = (limits[index] for limits in band)
            ax.fill_between(x_values, lower, upper, color=color, alpha=BAND_OPACITY, linewidth=0)

    magnitudes = np.nansum(np.abs(curves), axis=1)
    draw_curves(
        ax, magnitudes, draw_named_curve, lambda k: ax.plot(x_values, curves[k], **GRAY_STYLE)
    )
