"""A `ProcessGroup` of the ranks of an mpi4py communicator.

Every collective begins with an allreduce of a small fixed-size header. A rank that has raised an
exception also sends this header, with its error flag set, so the other ranks detect the error in
whichever collective they are waiting.
"""

import atexit
import os
import pickle
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bvi._utils.arrays import Array
from bvi._utils.optional_imports import import_optional
from bvi._utils.process_group import SERIAL, ProcessGroup

# The header is [error flag, tag, -tag, maxima...], and is reduced with MAX. The tag identifies the
# collective. Its negation yields the minimum tag, so a mismatch between ranks is detected.
_CONTROL_FIELD_COUNT = 3
# The header has this many slots for maxima, which therefore need no message of their own.
_MAXIMA_CAPACITY = 5

# The tag of a reduction is the length of its vector of sums, so the other tags are negative.
_GATHER_TAG = -1
_EXIT_TAG = -2

# The attribute that marks an exception which was raised on all ranks.
_PROPAGATED_ATTRIBUTE = "_raised_on_all_ranks"


def create_process_group(comm: Any) -> ProcessGroup:
    """Return the process group of the communicator `comm`: `SERIAL` for None or a single rank."""
    if comm is None:
        return SERIAL
    if not hasattr(comm, "Allreduce"):
        raise ValueError(f"comm must be an mpi4py communicator, got {type(comm).__name__}")
    return SERIAL if comm.size == 1 else MpiProcessGroup(comm)


class MpiProcessGroup(ProcessGroup):
    """The ranks of a communicator. Call the collectives only inside `propagate_exceptions`."""

    def __init__(self, comm: Any) -> None:
        self._mpi = import_optional("mpi4py.MPI", "mpi", "comm")
        self._comm = comm
        self.rank, self.size = comm.rank, comm.size
        self._propagated_error: BaseException | None = None

    @property
    def reduce_callback(self) -> Callable[[Array, Array], None]:
        return self._allreduce_in_place

    def allreduce_sum(self, values: Any) -> Array:
        total = np.array(values, dtype=float, order="C")
        self._allreduce_in_place(total.reshape(-1), np.zeros(0))
        return total

    def allreduce_max(self, value: float) -> float:
        return float(self._allreduce_header(0, np.array([value], float))[0])

    def allgather[T](self, item: T) -> list[T]:
        self._allreduce_header(_GATHER_TAG, np.zeros(0))
        return self._comm.allgather(item)

    @contextmanager
    def propagate_exceptions(self) -> Iterator[None]:
        # A duplicate communicator separates the solver's messages from the user's.
        self._comm = self._comm.Dup()
        try:
            self.colocated_count = self._count_colocated_ranks()
            yield
            self._allreduce_header(_EXIT_TAG, np.zeros(0))
        except BaseException as error:
            if self._propagated_error is None:
                self._allreduce_header(_EXIT_TAG, np.zeros(0), error)
            raise
        finally:
            self._comm.Free()

    def _count_colocated_ranks(self) -> int:
        """Count the ranks on this node whose CPU affinity overlaps this rank's.

        Ranks that the launcher has pinned to other CPUs do not compete with this one.
        """
        cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        node_comm = self._comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        count = sum(bool(cpus & rank_cpus) for rank_cpus in node_comm.allgather(cpus))
        node_comm.Free()
        return count

    def _allreduce_in_place(self, sums: Array, maxima: Array) -> None:
        maxima[:] = self._allreduce_header(len(sums), maxima)
        if len(sums):
            self._comm.Allreduce(self._mpi.IN_PLACE, sums, self._mpi.SUM)

    def _allreduce_header(
        self, tag: int, maxima: Array, local_error: BaseException | None = None
    ) -> Array:
        """Exchange the header, and return `maxima` reduced over all ranks.

        Raises on all ranks if any rank passes a `local_error`, or if the ranks' tags differ.
        """
        if self._propagated_error is not None:
            raise self._propagated_error
        header = np.zeros(_CONTROL_FIELD_COUNT + _MAXIMA_CAPACITY)
        control_fields = header[:_CONTROL_FIELD_COUNT]
        maxima_fields = header[_CONTROL_FIELD_COUNT : _CONTROL_FIELD_COUNT + len(maxima)]
        control_fields[:] = local_error is not None, tag, -tag
        maxima_fields[:] = np.where(np.isnan(maxima), np.inf, maxima)
        self._comm.Allreduce(self._mpi.IN_PLACE, header, self._mpi.MAX)

        has_error, max_tag, negated_min_tag = control_fields.tolist()
        if has_error:
            self._propagated_error = self._gather_first_error(local_error)
        elif max_tag != -negated_min_tag:
            self._propagated_error = RuntimeError(
                "the ranks called different collective operations; check that G is the same on "
                "all ranks"
            )
        else:
            return maxima_fields
        setattr(self._propagated_error, _PROPAGATED_ATTRIBUTE, True)
        raise self._propagated_error

    def _gather_first_error(self, local_error: BaseException | None) -> BaseException:
        """Return the exception of the lowest rank that has one."""
        errors = self._comm.allgather(None if local_error is None else _make_picklable(local_error))
        rank = next(rank for rank, error in enumerate(errors) if error is not None)
        # The rank that raised keeps the original exception, which has the traceback.
        error = local_error if rank == self.rank and local_error is not None else errors[rank]
        error.add_note(f"raised on rank {rank}")
        return error


def _make_picklable(error: BaseException) -> BaseException:
    """Return a copy of `error`, or a RuntimeError with its message if pickling changes it."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(str(error))
    return copy if str(copy) == str(error) else RuntimeError(str(error))


@atexit.register
def _abort_on_unpropagated_error() -> None:
    """Abort the MPI job if this rank exits on an error from bvi that the others did not receive.

    Without this, a rank that raises on invalid input before `solve` deadlocks: it waits in
    MPI_Finalize for the other ranks, which wait for it in `solve`.
    """
    mpi, error = sys.modules.get("mpi4py.MPI"), getattr(sys, "last_value", None)
    is_interactive = hasattr(sys, "ps1")
    if mpi is None or error is None or hasattr(error, _PROPAGATED_ATTRIBUTE) or is_interactive:
        return
    is_from_bvi = any(
        frame.f_globals.get("__name__", "").startswith("bvi.")
        for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    if is_from_bvi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        import_optional("mpi4py.run", "mpi", "comm").set_abort_status(1)
