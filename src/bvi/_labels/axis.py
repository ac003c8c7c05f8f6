"""A named axis with a label for each position."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

# The repr of an axis shows at most this many labels, so that it fits on one line.
MAX_REPR_LABEL_COUNT = 5


def _is_zoned_time(label: Any) -> bool:
    return isinstance(label, datetime) and label.tzinfo is not None


def _convert_to_utc(label: Any) -> Any:
    return label.astimezone(UTC) if _is_zoned_time(label) else label


class _InstantIndices(dict[Any, int]):
    """Looks up times by their instant, in any time zone.

    In the hour that repeats when summer time ends, equal instants in two zones hash differently.
    """

    def __getitem__(self, label: Any) -> int:
        return super().__getitem__(_convert_to_utc(label))

    def __contains__(self, label: object) -> bool:
        return super().__contains__(_convert_to_utc(label))


@dataclass(frozen=True)
class Axis:
    """A named axis with a label for each position. ``Model.index`` creates one.

    Parameters
    ----------
    name : str
        The name of the axis, which becomes a dimension name in xarray.
    labels : sequence
        The distinct, hashable label of each position.

    Examples
    --------
    >>> import bvi
    >>> zone = bvi.Axis("zone", ("north", "south"))
    >>> len(zone), zone.labels
    (2, ('north', 'south'))
    """

    name: str
    labels: Sequence[Any]

    def __len__(self) -> int:
        return len(self.labels)

    def __hash__(self) -> int:
        return hash((self.name, len(self)))

    def __repr__(self) -> str:
        label_text = ", ".join(map(format_label, self.labels[:MAX_REPR_LABEL_COUNT]))
        ellipsis = ", ..." if len(self) > MAX_REPR_LABEL_COUNT else ""
        return f"<index {self.name!r} of {len(self)}: {label_text}{ellipsis}>"

    @cached_property
    def label_indices(self) -> dict[Any, int]:
        """The index of each label. The mapping is cached, and must not be modified."""
        if len(self) and _is_zoned_time(self.labels[0]):
            return _InstantIndices({_convert_to_utc(time): k for k, time in enumerate(self.labels)})
        return {label: index for index, label in enumerate(self.labels)}

    def contains_first_label(self, labels: Sequence[Any]) -> bool:
        """Test whether a sequence begins with a label of this axis.

        Parameters
        ----------
        labels : sequence
            The labels to test. Only the first one is looked up.

        Returns
        -------
        bool
            False if ``labels`` is empty or its first item is not on this axis.
        """
        return len(labels) > 0 and labels[0] in self.label_indices


def format_label(label: Any) -> str:
    """Format `label` for a message: a string in quotes, and any other type without."""
    return repr(label) if isinstance(label, str) else str(label)
