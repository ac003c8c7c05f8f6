"""Evaluates the players' Hessians, and finds the players whose convexity is not evident."""

import numpy as np

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.negative_curvature import (
    InterruptCheck,
    are_semidefinite,
    compute_dominance_deficit,
)
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.player_problems import ALL_PLAYERS, NO_PLAYER, PlayerProblems
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array


def evaluate_hessians(
    players: PlayerProblems, operators: tuple[SemilinearMap, SemilinearMap], point: Point
) -> list[tuple[ScenarioMatrix, Array]]:
    """Return, for F and for G, the Jacobian in each player's own decisions, and their owners."""
    owners = np.where(players.constraint_owners == NO_PLAYER, players.decision_owners, NO_PLAYER)
    n, hessians = operators[0].size, []
    for operator, x, stage_owners in zip(
        operators, (point.x, point.z[None]), (owners[:n], owners[n:]), strict=True
    ):
        jacobian = operator.evaluate_jacobian(x) if len(x) else operator.M
        has_common_player = have_common_player(
            stage_owners[jacobian.rows], stage_owners[jacobian.cols]
        )
        hessians.append((jacobian.select_entries(has_common_player), stage_owners))
    return hessians


def have_common_player(owners: Array, other_owners: Array) -> Array:
    """Return the mask of the pairs of entries that occur together in some player's problem."""
    is_shared = np.minimum(owners, other_owners) == ALL_PLAYERS
    is_owned = (owners != NO_PLAYER) & (other_owners != NO_PLAYER)
    return np.asarray(is_owned & (is_shared | (owners == other_owners)))


def find_indefinite_players(
    players: PlayerProblems,
    form: StandardForm,
    point: Point,
    tol: float,
    check_interrupt: InterruptCheck,
) -> Array:
    """Return a superset of the players whose Hessian at `point` is not positive semidefinite.

    The test ignores constraints. Each rank tests its own scenarios, and all get the same result.
    """
    indefinite_players: set[int] = set()
    operators = (players.cost_gradient or form.F, form.G)
    for hessian, owners in evaluate_hessians(players, operators, point):
        if not hessian.values.size:
            continue
        has_deficit = compute_dominance_deficit(hessian).any(axis=0)
        if not has_deficit.any():
            continue
        candidates = np.unique(owners[has_deficit])
        if ALL_PLAYERS in owners[hessian.rows]:
            candidates = np.arange(ALL_PLAYERS, players.decision_owners.max() + 1)
        is_candidate = np.zeros(len(owners), bool)
        is_candidate[hessian.rows] = is_candidate[hessian.cols] = True
        is_candidate &= np.isin(owners, candidates)
        block = hessian.extract_submatrix(is_candidate, is_candidate)
        if players.compute_row_weights is not None:
            block = block.scale(left=players.compute_row_weights(point)[is_candidate])
        if not are_semidefinite(block, tol, check_interrupt):
            indefinite_players.update(candidates[candidates >= 0].tolist())
    return np.array(sorted(set().union(*form.process_group.allgather(indefinite_players))), int)
