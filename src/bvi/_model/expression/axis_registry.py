"""The indices of a model, and the matching of the dimensions of labeled data with them."""

import re
from collections.abc import Collection, Sequence

from bvi._labels.alignment import (
    Dimension,
    LabeledArray,
    build_axis,
    has_explicit_labels,
    has_explicit_name,
    has_same_labels,
)
from bvi._labels.axis import Axis


def is_reserved_axis_name(name: str) -> bool:
    """Return whether results use `name` for their axis of scenarios or tree nodes."""
    return re.fullmatch(r"scenario|node_\d+", name) is not None


def has_only_default_dimensions(dimensions: Sequence[Dimension]) -> bool:
    """Return whether `dimensions` have only the default names and labels of pandas and xarray."""
    return not any(
        has_explicit_name(name) or has_explicit_labels(labels) for name, labels in dimensions
    )


class AxisRegistry:
    """Gives each dimension of labeled data an axis.

    A dimension that matches no index, by name or by labels, becomes a provisional axis. It keeps
    its labels, and is matched again in each operation, so data may precede its `Model.index`. It
    is never broadcast against another axis, of which it could be a misspelling.

    Attributes
    ----------
    indices : dict
        The declared axes, by name.
    """

    def __init__(self) -> None:
        self.indices: dict[str, Axis] = {}
        self._provisional_axes: dict[str, Axis] = {}
        # The names that the user gave to axes of expressions. They identify an axis as indices do.
        self._assigned_names: set[str] = set()

    def has_provisional_axis(self, axes: Collection[Axis]) -> bool:
        return any(self._is_provisional(axis.name) for axis in axes)

    def validate_positions(self, axes: Collection[Axis], argument_name: str) -> None:
        """Check that an index defines the positions along each of `axes`, for a plain shape."""
        for axis in axes:
            index = self.indices.get(axis.name)
            if index is not None and index != axis:
                positions = [
                    index.label_indices[label] if label in index.label_indices else -1
                    for label in axis.labels
                ]
                if -1 in positions or positions != sorted(positions):
                    index = None
            if index is None:
                raise ValueError(
                    f"{argument_name} has a plain shape, which cannot be aligned with the labels "
                    f"of {axis!r}; declare its shape with model.index, or pass the labeled data "
                    "through .to_numpy() to apply it by position"
                )

    def rename_axes(self, axes: Sequence[Axis], names: Sequence[str]) -> tuple[Axis, ...]:
        """Return `axes` under `names`, which are never matched with another axis by labels."""
        for name in names:
            if not isinstance(name, str) or is_reserved_axis_name(name) or names.count(name) > 1:
                raise ValueError(
                    f"the names of axes must be distinct strings other than 'scenario' and "
                    f"'node_<stage>', got {list(names)}"
                )
        self._assigned_names |= set(names) - {axis.name for axis in axes}
        return tuple(Axis(name, axis.labels) for name, axis in zip(names, axes, strict=True))

    def infer_axes(
        self, data: LabeledArray, reference_axes: tuple[Axis, ...], argument_name: str
    ) -> tuple[Axis, ...]:
        """Return an axis for each dimension of `data`, an operand beside `reference_axes`."""
        known_axes = self.indices | {axis.name: axis for axis in reference_axes}
        used_names = {
            name for name, _ in data.dimensions if name and not self._needs_match(name, known_axes)
        }
        axes = []
        for dimension, size in zip(data.dimensions, data.values.shape, strict=True):
            name, labels = dimension
            if name is None or self._needs_match(name, known_axes):
                match = self._match_dimension(dimension, size, reference_axes, used_names)
                name = match or self.add_provisional_axis(
                    dimension, size, used_names, argument_name
                )
                used_names.add(name)
            if labels is None:
                has_known_size = name in known_axes and len(known_axes[name]) == size
                labels = known_axes[name].labels if has_known_size else range(size)
            axes.append(build_axis(name, labels, argument_name))
        self._validate_matches(axes, reference_axes, argument_name)
        return tuple(axes)

    def _is_provisional(self, name: str) -> bool:
        return name in self._provisional_axes and not self._is_declared(name)

    def _is_declared(self, name: str) -> bool:
        return name in self.indices or name in self._assigned_names

    def _needs_match(self, name: str, known_axes: Collection[str]) -> bool:
        """Return whether `name` alone does not identify the axis of a dimension."""
        return not (self._is_declared(name) or (name in known_axes and has_explicit_name(name)))

    def _match_dimension(
        self,
        dimension: Dimension,
        size: int,
        reference_axes: Sequence[Axis],
        used_names: Collection[str],
    ) -> str | None:
        """Return the name of the one unused axis that has the labels of `dimension`, if any."""
        name, labels = dimension
        if name is not None and is_reserved_axis_name(name):
            return None
        references, indices = (
            [axis for axis in axes if axis.name not in used_names]
            for axes in (reference_axes, self.indices.values())
        )
        candidates = [axis for axis in references if has_same_labels(labels, axis)] or [
            axis for axis in indices if has_same_labels(labels, axis)
        ]
        if any(axis.name == name for axis in candidates):
            return name
        if not candidates and not has_explicit_name(name):
            if labels is None:
                candidates = [axis for axis in references if len(axis) == size]
            else:
                # Alignment with a near match fails, and names the labels that differ.
                candidates = [
                    axis
                    for axis in references
                    if any(label in axis.label_indices for label in labels)
                ] or references
        return candidates[0].name if len(candidates) == 1 else None

    def add_provisional_axis(
        self, dimension: Dimension, size: int, used_names: Collection[str], argument_name: str
    ) -> str:
        """Return the name of the provisional axis for `dimension`, which may exist already."""
        name, labels = dimension.name, dimension.labels or range(size)
        if name is None or not has_explicit_name(name):
            matching_names = (
                axis.name
                for axis in self._provisional_axes.values()
                if not has_explicit_name(axis.name)
                and axis.name not in used_names
                and has_same_labels(labels, axis)
            )
            name = next(matching_names, f"unnamed_{len(self._provisional_axes)}")
        elif is_reserved_axis_name(name):
            raise ValueError(
                f"{argument_name} has the axis {name!r}; declare it with model.parameter first"
            )
        self._provisional_axes.setdefault(name, Axis(name, labels))
        return name

    def _validate_matches(
        self, axes: Sequence[Axis], reference_axes: Sequence[Axis], argument_name: str
    ) -> None:
        names = [axis.name for axis in axes]
        if len(set(names)) < len(names):
            raise ValueError(f"{argument_name} has two dimensions on the same axis: {names}")
        reference_names = [axis.name for axis in reference_axes]
        is_broadcast = not set(reference_names) <= set(names)
        for axis in axes:
            if not self._is_provisional(axis.name) or axis.name in reference_names:
                continue
            if is_broadcast or (reference_axes and not has_explicit_name(axis.name)):
                raise ValueError(
                    f"{argument_name} has the axis {axis!r}, which is not an index of the model, "
                    f"and whose labels do not identify one of the axes {reference_names}; "
                    "rename it, or declare it with model.index"
                )
