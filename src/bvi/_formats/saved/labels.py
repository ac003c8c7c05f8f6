"""Serialization of solution labels and their axes to JSON values."""

from typing import Any

from bvi._formats.saved.label_values import decode_label_value, encode_label_value
from bvi._labels.axis import Axis
from bvi._labels.solution_labels import Label, SolutionLabels


def encode_labels(labels: SolutionLabels) -> dict[str, Any]:
    """Encode `labels`. Each distinct axis is stored once, and is referred to by its index."""
    axis_indices: dict[Axis, int] = {}

    def register_axis(axis: Axis | None) -> int | None:
        return None if axis is None else axis_indices.setdefault(axis, len(axis_indices))

    items = [
        {
            "name": label.name,
            "part": label.part,
            "start": label.start,
            "shape": label.shape,
            "kind": label.kind,
            "owner": label.owner,
            "axes": list(map(register_axis, label.axes)),
            "stage": label.stage,
            "nodes": register_axis(label.nodes),
        }
        for label in labels.items
    ]
    scenario_axis_index = register_axis(labels.scenarios)
    return {
        "items": items,
        "players": labels.players,
        "markets": sorted(labels.markets),
        "scenarios": scenario_axis_index,
        "axes": list(map(_encode_axis, axis_indices)),
    }


def decode_labels(contents: dict[str, Any]) -> SolutionLabels:
    """Invert `encode_labels`. Version 1 has no axes, stages or nodes, and 1 to 3 no markets."""
    # With a dict, a negative index in a corrupt file is an error.
    axes = dict(enumerate(map(_decode_axis, contents.get("axes", ()))))

    def get_optional_axis(index: int | None) -> Axis | None:
        return None if index is None else axes[index]

    items = []
    for item in contents["items"]:
        label = Label(
            name=item["name"],
            part=item["part"],
            start=item["start"],
            shape=tuple(item["shape"]),
            kind=item.get("kind", "variable"),
            owner=item.get("owner"),
            axes=tuple(axes[index] for index in item.get("axes", ())),
            stage=item.get("stage"),
            nodes=get_optional_axis(item.get("nodes")),
        )
        if label.axes and (axis_lengths := tuple(map(len, label.axes))) != label.shape:
            raise ValueError(
                f"{label.name!r} has the shape {label.shape}, but axes of lengths {axis_lengths}"
            )
        items.append(label)
    scenarios = get_optional_axis(contents.get("scenarios"))
    markets = frozenset(contents.get("markets", ()))
    return SolutionLabels(tuple(items), tuple(contents["players"]), scenarios, markets)


def _encode_axis(axis: Axis) -> dict[str, Any]:
    if isinstance(labels := axis.labels, range):
        return {"name": axis.name, "range": [labels.start, labels.stop, labels.step]}
    return {"name": axis.name, "labels": list(map(encode_label_value, labels))}


def _decode_axis(item: dict[str, Any]) -> Axis:
    labels = range(*item["range"]) if "range" in item else decode_label_value(item["labels"])
    return Axis(item["name"], labels)
