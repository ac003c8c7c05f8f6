"""Validation that all MPI ranks received the same first stage and the same settings."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass

from bvi._methods.solve_state import SolveState
from bvi._native import SIMD_BUILD
from bvi._problems.fingerprint import compute_digest
from bvi._problems.games.game import StochasticGame
from bvi._problems.point import Point
from bvi._problems.problem import Problem


def validate_rank_consistency(
    problem: Problem, state: SolveState, start: Point | None, settings: Mapping[str, object]
) -> None:
    """Raise ValueError on every rank if two ranks differ in shared data or in `settings`."""
    form, process_group = state.form, state.form.process_group
    if process_group.size == 1:
        return
    measures = problem.risk_measures if isinstance(problem, StochasticGame) else ()
    # Each key appears in the error message. A value of None is not compared.
    local_summary = {
        "the kind of problem": (
            type(problem).__name__,
            form.F.nonlinear is None,
            form.G.nonlinear is None,
        ),
        "the sizes of x, z and mu": (form.F.size, form.G.size, form.row_count),
        "G or z_constraints": compute_digest(form.G.M, form.G.c),
        "z_bounds": compute_digest(*form.z_bounds),
        "equality": compute_digest(form.equality),
        "the risk measures": [_summarize_setting(measure) for measure in measures],
        "whether probabilities are given": (
            problem.has_default_probabilities if form.scenario_count else None
        ),
        "tol": state.tol,
        "max_iter": state.max_iter or "none",
        "start": "none" if start is None else compute_digest(start.z),
        "the instruction set (set BVI_SIMD to one that all ranks support)": SIMD_BUILD,
    } | {name: _summarize_setting(value) for name, value in settings.items()}
    summaries = process_group.allgather(local_summary)
    for name in local_summary:
        ranks = [rank for rank, summary in enumerate(summaries) if summary[name] is not None]
        for rank in ranks[1:]:
            if summaries[rank][name] != summaries[ranks[0]][name]:
                raise ValueError(f"ranks {ranks[0]} and {rank} disagree on {name}")


def _summarize_setting(value: object) -> object:
    """Return a comparable form of `value`.

    Arrays and functions may differ between ranks, so only their presence is compared.
    """
    if is_dataclass(value):
        field_values = (getattr(value, field.name) for field in fields(value))
        return [type(value).__name__, *map(_summarize_setting, field_values)]
    if isinstance(value, (str, int, float)):
        return value
    return "none" if value is None else "present"
