"""The collective operations of the processes that share a solve, and their serial version."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from bvi._utils.arrays import Array


class Communicator(Protocol):
    """An mpi4py communicator. This protocol lets annotations resolve without mpi4py installed."""

    @property
    def rank(self) -> int:
        """The index of this process."""

    @property
    def size(self) -> int:
        """The number of processes."""


class ProcessGroup:
    """A group of one process. `MpiProcessGroup` overrides the collectives for several."""

    rank = 0
    size = 1
    colocated_count = 1  # The processes that compete for this one's CPUs, including itself.

    @property
    def reduce_callback(self) -> Callable[[Array, Array], None] | None:
        """The function with which the kernels reduce (sums, maxima) in place; None if serial."""
        return None

    def allreduce_sum(self, values: Any) -> Array:
        """Return the elementwise sum of `values` over all processes."""
        return np.asarray(values, dtype=float)

    def allreduce_max(self, value: float) -> float:
        """Return the maximum of `value` over all processes."""
        return value

    def allgather[T](self, item: T) -> list[T]:
        """Return the `item` of each process, by rank. Items are pickled, so keep them small."""
        return [item]

    @contextmanager
    def propagate_exceptions(self) -> Iterator[None]:
        """Within this context, raise an exception of any process on all processes."""
        yield


SERIAL = ProcessGroup()


def get_local_slice(scenario_count: int, comm: Communicator | None) -> slice:
    """Return this rank's part of an even partition of the scenarios into contiguous ranges."""
    rank, rank_count = (0, 1) if comm is None else (comm.rank, comm.size)
    return slice(scenario_count * rank // rank_count, scenario_count * (rank + 1) // rank_count)
