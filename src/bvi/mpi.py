"""Distribute scenarios over MPI ranks, and collect the results.

Each function also accepts ``comm=None``, so that the same script runs serially. A communicator
needs the extra ``mpi``.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from bvi._labels.axis import Axis
from bvi._labels.solution_labels import SolutionLabels
from bvi._model.compiler.result_labels import SCENARIO_PART
from bvi._problems.player_result import PlayerResults
from bvi._solve.result import Result, ResultInternals, WarmStartData
from bvi._utils.mpi_process_group import create_process_group
from bvi._utils.optional_imports import import_optional
from bvi._utils.process_group import Communicator, get_local_slice
from bvi._utils.validation import validate_integer

__all__ = ["gather", "share", "together"]


def share(scenarios: int, comm: Communicator | None) -> slice:
    """Return this rank's scenarios, when all are split into consecutive ranges of similar size.

    Parameters
    ----------
    scenarios : int
        The total number of scenarios.
    comm : mpi4py.MPI.Comm or None
        The communicator, or None for a serial run.

    Returns
    -------
    slice
        The indices of this rank's scenarios. The range may be empty.

    Examples
    --------
    >>> from bvi import mpi
    >>> list(range(4))[mpi.share(4, None)]
    [0, 1, 2, 3]
    """
    return get_local_slice(validate_integer(scenarios, "scenarios", 0), comm)


def together(comm: Communicator | None) -> AbstractContextManager[None]:
    """Return a context manager that raises an exception of any rank on all ranks.

    Build each rank's problem inside it. Otherwise, invalid input on one rank leaves the others
    waiting. All ranks must enter the ``with`` block, and the exception is raised at its end.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm or None
        The communicator, or None for a serial run.

    Returns
    -------
    context manager
        The object for the ``with`` statement.
    """
    return create_process_group(comm).propagate_exceptions()


def gather(result: Result, comm: Communicator | None, root: int = 0) -> Result | None:
    """Combine the results of all ranks on one rank. All ranks must call this.

    Parameters
    ----------
    result : Result
        This rank's result of a solve with `comm`.
    comm : mpi4py.MPI.Comm or None
        The communicator, or None for a serial run.
    root : int, optional
        The rank that receives the combined result. It needs memory for all scenarios.

    Returns
    -------
    Result or None
        On `root`, a result with the scenarios of all ranks, in rank order. None on the others.
    """
    if comm is None:
        return result
    # An ordinary MPI message is limited to 2 GiB. The pkl5 communicator has no such limit.
    pkl5 = import_optional("mpi4py.util.pkl5", "mpi", "gather")
    results: list[Result] | None = pkl5.Intracomm(comm).gather(result, root)
    if results is None:
        return None
    players = PlayerResults(
        replace(by_rank[0], **_concatenate_fields(by_rank, "costs", "probabilities"))
        for by_rank in zip(*(local.players for local in results), strict=True)
    )
    certificate = result.certificate
    if certificate is not None:
        certificates = [local.certificate for local in results]
        certificate = replace(
            certificate, **_concatenate_fields(certificates, "x", "mu", "weights")
        )
    arrays = _concatenate_fields(results, "x", "mu", "probabilities")
    internals = _merge_internals(
        result.internals, [local.internals for local in results], len(arrays["x"])
    )
    return replace(result, **arrays, players=players, certificate=certificate, internals=internals)


def _concatenate_fields(records: Sequence[object], *names: str) -> dict[str, Any]:
    """Concatenate each named field over `records`, except one that is None in any record."""
    arrays_by_name = {name: [getattr(record, name) for record in records] for name in names}
    return {
        name: np.concatenate(arrays)
        for name, arrays in arrays_by_name.items()
        if all(array is not None for array in arrays)
    }


def _merge_internals(
    root: ResultInternals, by_rank: Sequence[ResultInternals], scenario_count: int
) -> ResultInternals:
    """Return the internals of the `root` rank, extended to the scenarios of all ranks."""
    merged = replace(root, labels=_merge_labels(root.labels, by_rank, scenario_count))
    if root.warm_start_data is not None:
        warm_starts = [local.warm_start_data for local in by_rank if local.warm_start_data]
        merged = replace(merged, warm_start_data=_merge_warm_starts(warm_starts))
    if root.derived_values is not None:
        values = np.concatenate([(local.derived_values or {})[SCENARIO_PART] for local in by_rank])
        merged = replace(merged, derived_values=root.derived_values | {SCENARIO_PART: values})
    return merged


def _merge_labels(
    labels: SolutionLabels, by_rank: Sequence[ResultInternals], scenario_count: int
) -> SolutionLabels:
    """Concatenate the ranks' scenario labels, or drop them if some scenarios have none."""
    axes = [local.labels.scenarios for local in by_rank if local.labels.scenarios is not None]
    if not axes:
        return labels
    scenario_labels = tuple(label for axis in axes for label in axis.labels)
    is_complete = len(scenario_labels) == scenario_count
    return replace(labels, scenarios=Axis("scenario", scenario_labels) if is_complete else None)


def _merge_warm_starts(by_rank: Sequence[WarmStartData]) -> WarmStartData:
    """Concatenate the second-stage fields. The first-stage fields are the same on all ranks."""
    subgradients = [local.subgradients for local in by_rank]
    merged_subgradients = subgradients[0]._replace(
        **_concatenate_fields(subgradients, "tail_indicators", "x_element")
    )
    multipliers = _concatenate_fields(by_rank, "x_multipliers", "row_multipliers")
    return replace(by_rank[0], **multipliers, subgradients=merged_subgradients)
