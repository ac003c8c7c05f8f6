"""Assembly of the stages into a problem: by scenario for two stages, and by node for a tree."""

import numpy as np
lazy from scipy.optimize import LinearConstraint

from bvi._expression.graph import concatenate_indices
from bvi._formats.smps.stage import Stage
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._labels.axis import Axis
from bvi._labels.solution_labels import Label, SolutionLabels
from bvi._linalg.bounds import Bounds, normalize_infinite_bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.flat import TreeProgram
from bvi._problems.operators.definitions import Affine
from bvi._problems.operators.symbolic import validate_nonempty_bounds
from bvi._problems.tree import compute_ancestry
from bvi._problems.two_stage import TwoStageProblem
from bvi._utils.arrays import Array


def build_two_stage_problem(first: Stage, second: Stage) -> TwoStageProblem:
    """Return the optimality conditions of a program whose cost does not couple its two stages."""
    lower, upper = first.build_row_limits()
    z_constraint = LinearConstraint(first.build_matrix(first).to_sparse(), lower[0], upper[0])
    problem = TwoStageProblem(
        F=Affine(second.build_hessian(second), second.build_costs()),
        G=Affine(first.build_hessian(first), first.build_costs()[0]),
        A=second.build_constraint_matrix(second),
        B=second.build_constraint_matrix(first),
        d=second.constraints.limits,
        equality=second.constraints.is_equality,
        x_bounds=second.build_bounds(),
        z_bounds=first.build_bounds(),
        z_constraints=[z_constraint] if first.rows else [],
        probabilities=second.level.probabilities,
    )
    problem.is_program = problem.allows_unnormalized_probabilities = True
    parts = (
        ("z", "variable", first.column_names),
        ("x", "variable", second.column_names),
        ("nu", "price", first.row_names),
        ("mu", "price", second.constraints.names),
    )
    problem.labels = SolutionLabels(
        tuple(
            Label(name, part, index, kind=kind)
            for part, kind, names in parts
            for index, name in enumerate(names)
        )
    )
    return problem


def build_tree_program(stages: list[Stage]) -> TreeProgram:
    """Return the optimality conditions of a multistage program on its scenario tree.

    The unknowns form one segment for the columns of each stage, followed by one segment for the
    multipliers of each stage. Within a segment, each column or constraint has consecutive unknowns,
    one for each node of the stage.
    """
    node_counts = np.array([len(stage.level.parents) for stage in stages])
    segment_node_counts = np.tile(node_counts, 2)

    def concatenate_segments(tables: list[Array]) -> Array:
        """Flatten one table for each segment, with a row for each node or for all, to a row."""
        segments = [
            np.broadcast_to(table, (node_count, table.shape[1])).T.ravel()
            for table, node_count in zip(tables, segment_node_counts, strict=True)
        ]
        return np.concatenate(segments)[None]

    labels = _build_tree_labels(stages, node_counts)
    segment_bounds = [stage.build_bounds() for stage in stages]
    segment_bounds += [Bounds.from_equality_mask(stage.constraints.is_equality) for stage in stages]
    lower = concatenate_segments([segment.lower for segment in segment_bounds])
    upper = concatenate_segments([segment.upper for segment in segment_bounds])
    bounds = Bounds(normalize_infinite_bounds(lower), normalize_infinite_bounds(upper))
    validate_nonempty_bounds(bounds, lambda entry, _: labels.describe_entry("x", entry))

    c = concatenate_segments(
        [stage.build_costs() for stage in stages] + [stage.constraints.limits for stage in stages]
    )
    F = SemilinearMap(_build_kkt_matrix(stages, node_counts), c)

    # The unconditional probability of each node of the current stage, and of each variable's node.
    node_probabilities = np.ones(1)
    variable_probabilities = []
    for stage in stages:
        if stage.index > 0:
            node_probabilities = node_probabilities[stage.level.parents] * stage.level.probabilities
        variable_probabilities.append(np.tile(node_probabilities, len(stage.columns)))
    return TreeProgram(
        F, bounds, np.concatenate(variable_probabilities), node_probabilities, labels
    )


def _build_kkt_matrix(stages: list[Stage], node_counts: Array) -> ScenarioMatrix:
    """Return the matrix of the optimality conditions, in the layout of `build_tree_program`.

    The conditions of each node are conditional on reaching it. An entry that couples a node to an
    ancestor is therefore weighted, in the ancestor's row, by the node's conditional probability.
    """
    levels = [stage.level for stage in stages]
    sizes_per_node = [len(stage.columns) for stage in stages]
    sizes_per_node += [len(stage.constraints.names) for stage in stages]
    segment_starts = np.cumsum([0, *(np.tile(node_counts, 2) * sizes_per_node)])
    rows, cols, values = [], [], []
    for t, stage in enumerate(stages):
        # For each stage from `earliest` to t, the ancestor of each node, and the probability of the
        # node conditional on that ancestor.
        earliest = min(stage.coupled_stages)
        ancestors, probabilities = compute_ancestry(levels[earliest : t + 1], t + 1 - earliest)
        nodes = ancestors[-1][:, None]
        for s in sorted(stage.coupled_stages):
            blocks = (
                (stage.build_constraint_matrix(stages[s]), len(stages) + t, -1.0),
                (stage.build_hessian(stages[s]), t, 1.0),
            )
            for matrix, segment, sign in blocks:
                node_indices = segment_starts[segment] + matrix.rows * node_counts[t] + nodes
                ancestor_indices = (
                    segment_starts[s]
                    + matrix.cols * node_counts[s]
                    + ancestors[s - earliest][:, None]
                )
                entries = np.broadcast_to(matrix.values, node_indices.shape)
                rows.append(node_indices)
                cols.append(ancestor_indices)
                values.append(sign * entries)
                # A diagonal block of the Hessian already contains its transpose.
                if segment != s:
                    rows.append(ancestor_indices)
                    cols.append(node_indices)
                    values.append(probabilities[s - earliest][:, None] * entries)
    size = segment_starts[-1]
    return ScenarioMatrix(
        concatenate_indices(rows),
        concatenate_indices(cols),
        np.concatenate([part.ravel() for part in values], dtype=float)[None],
        (size, size),
    ).drop_zeros()


def _build_tree_labels(stages: list[Stage], node_counts: Array) -> SolutionLabels:
    """Label each column and constraint. Nodes are numbered consecutively, stage by stage."""
    labels = []
    node_stops = np.cumsum(node_counts).tolist()
    for part, kind in (("x", "variable"), ("mu", "price")):
        start = 0
        for stage, node_count, stop in zip(stages, node_counts.tolist(), node_stops, strict=True):
            period = stage.index + 1
            nodes = Axis(f"node_{period}", range(stop - node_count, stop)) if stage.index else None
            for name in stage.column_names if part == "x" else stage.constraints.names:
                labels.append(Label(name, part, start, kind=kind, stage=period, nodes=nodes))
                start += node_count
    return SolutionLabels(tuple(labels))
