"""Conversion of the three SMPS files to a problem, with checks of their consistency and size."""

import math
import warnings
from functools import partial

import numpy as np

from bvi._formats.mps.parser import parse_mps_file
from bvi._formats.mps.records import parse_free_or_fixed
from bvi._formats.smps.core_file import BOUND_KINDS, CoefficientKey, CoreFile
from bvi._formats.smps.problem_builder import build_tree_program, build_two_stage_problem
from bvi._formats.smps.scenario_tree import (
    RandomFactor,
    count_nodes,
    enumerate_block,
    expand_nodes,
    sample_blocks,
)
from bvi._formats.smps.stage import Stage, StagePartition
from bvi._formats.smps.stoch_file import (
    MAX_PROBABILITY_SUM_ERROR,
    PROBABILITY_SUM_TOL,
    RandomBlock,
    parse_stoch_file,
)
from bvi._formats.smps.time_file import Periods, parse_time_file
from bvi._problems.problem import Problem
from bvi._utils.arrays import Array
from bvi._utils.process_group import Communicator, get_local_slice
from bvi._utils.resource_limits import require_memory
from bvi._utils.text_files import Line, PathLike
from bvi._utils.validation import validate_integer

# A short stoch file can define astronomically many scenarios. These limits reject it before any of
# them is expanded.
MAX_SCENARIOS_PER_PROCESS = 10_000_000
MAX_TREE_UNKNOWN_COUNT = 50_000_000

# Estimates of the peak memory, including temporary copies, for the checks before allocation.
BYTES_PER_SAMPLED_VALUE = 16.0
BYTES_PER_SCENARIO_VALUE = 48.0  # For each random coefficient, row and column of a scenario.
BYTES_PER_TREE_COEFFICIENT = 120.0
BYTES_PER_TREE_UNKNOWN = 100.0


def read_smps(
    core: PathLike,
    time: PathLike,
    stoch: PathLike,
    *,
    sample: int | None = None,
    seed: int | None = 0,
    relax_integers: bool = False,
    maximize: bool = False,
    comm: Communicator | None = None,
) -> Problem:
    """Read a stochastic linear or quadratic program from SMPS files.

    The files may be in fixed or free format, and compressed with gzip, bzip2, xz or Zstandard.

    Parameters
    ----------
    core : str or os.PathLike
        The core file, which has the deterministic program in MPS format.
    time : str or os.PathLike
        The time file, which assigns rows and columns to periods.
    stoch : str or os.PathLike
        The stoch file, which has the distributions of the random coefficients.
    sample : int, optional
        Draw this many equally likely outcomes for each period by Latin hypercube sampling, instead
        of enumerating all outcomes. Required for continuous distributions.
    seed : int or None, default 0
        The seed of the sample. None draws a different sample on each call.
    relax_integers : bool, default False
        Treat integer variables as continuous instead of raising an error.
    maximize : bool, default False
        Maximize the objective, whether or not the core file has ``OBJSENSE MAX``.
    comm : mpi4py.MPI.Comm, optional
        Keep only this rank's part of the scenarios of a two-stage problem.

    Returns
    -------
    Problem
        A ``TwoStageProblem`` if there are two periods and no quadratic cost couples them, and a
        problem on a scenario tree otherwise. The result of solving it has ``objective``, and values
        and prices under their names in the core file.

    Raises
    ------
    ValueError
        If a file is invalid or uses an unsupported feature, with the path and the line number. Also
        if a limit is exceeded: 10 million scenarios for each process, 50 million variables and rows
        on a tree, or 4 GB of text in one file.
    MemoryError
        If the expanded problem would not fit in the available memory.

    Warns
    -----
    UserWarning
        If the probabilities do not sum to 1 because they are rounded. They are used as written. A
        larger difference raises ValueError.
    """
    model = CoreFile(parse_mps_file(core, relax_integers, maximize))
    periods = parse_free_or_fixed(time, partial(parse_time_file, model))
    blocks, random_lines = parse_free_or_fixed(
        stoch, partial(parse_stoch_file, model, periods.names)
    )
    _move_root_values_to_core(model, periods, blocks, random_lines)
    _validate_first_stage_is_deterministic(model, periods, random_lines)
    _validate_block_triangular(core, model, periods, random_lines)

    if sample is None:
        factors = [enumerate_block(block, periods, model) for block in blocks]
        _validate_total_probability(stoch, blocks)
    else:
        _validate_scenario_count(stoch, validate_integer(sample, "sample", 1), comm)
        require_memory(BYTES_PER_SAMPLED_VALUE * sample * len(random_lines), f"sampling {stoch}")
        factors = sample_blocks(blocks, periods, model, sample, seed)

    # A cost that multiplies columns of both periods does not have the form of a TwoStageProblem.
    hessian_stages = periods.column_stages[np.array(model.cost_hessian.nonzero())]
    is_two_stage = periods.stage_count == 2 and np.array_equal(*hessian_stages)
    if is_two_stage:
        nodes_by_stage = _select_local_scenarios(stoch, factors, periods, len(random_lines), comm)
    else:
        nodes_by_stage = _select_all_nodes(stoch, factors, periods, model, comm)
    partition = StagePartition(model, periods, random_lines)
    stages = []
    for index, nodes in enumerate(nodes_by_stage):
        predicate = partial(_is_in_stage, periods, model, index)
        level, random_values = expand_nodes(factors, index, nodes, predicate)
        stages.append(Stage(model, partition, index, level, random_values))

    try:
        problem = build_two_stage_problem(*stages) if is_two_stage else build_tree_program(stages)
    except ValueError as error:
        raise ValueError(f"{core} with {stoch}: {error}") from None
    problem.objective_sign = model.objective_sign
    problem.objective_constant = model.objective_constant
    return problem


def _validate_total_probability(path: PathLike, blocks: list[RandomBlock]) -> None:
    """Check the total probability of all scenarios, in which the blocks' rounding accumulates."""
    total = math.prod(sum(block.probabilities) for block in blocks)
    summary = f"{path}: the probabilities sum to {total:.7g}"
    if abs(total - 1) > MAX_PROBABILITY_SUM_ERROR:
        raise ValueError(f"{summary} over all scenarios, not 1; write them with more digits")
    if abs(total - 1) > PROBABILITY_SUM_TOL:
        warnings.warn(f"{summary}; they are used as written", stacklevel=3)


def _is_in_stage(periods: Periods, core: CoreFile, stage: int, key: CoefficientKey) -> bool:
    return periods.get_stage(key, core) == stage


def _move_root_values_to_core(
    core: CoreFile,
    periods: Periods,
    blocks: list[RandomBlock],
    random_lines: dict[CoefficientKey, Line],
) -> None:
    """Move the first-stage values on which all SCENARIOS agree from `blocks` into `core`.

    The first scenario may restate coefficients of the first period, and the others may repeat them.
    """
    for block in blocks:
        if not block.is_tree:
            continue
        for key, value in list(block.changes[0].items()):
            if periods.get_stage(key, core) == 0 and all(
                changes.get(key, value) == value for changes in block.changes
            ):
                core.coefficients[key] = value
                del random_lines[key]
                for changes in block.changes:
                    changes.pop(key, None)


def _validate_first_stage_is_deterministic(
    core: CoreFile, periods: Periods, random_lines: dict[CoefficientKey, Line]
) -> None:
    """Raise ValueError for a random first-stage coefficient, unless its free row is ignored."""
    for key, line in random_lines.items():
        kind, row, _ = key
        is_ignored = (
            kind not in BOUND_KINDS and row != core.objective_row and core.row_senses[row] == "N"
        )
        if periods.get_stage(key, core) == 0 and not is_ignored:
            raise line.create_error("this entry belongs to the first stage, which cannot be random")


def _validate_block_triangular(
    path: PathLike, core: CoreFile, periods: Periods, random_lines: dict[CoefficientKey, Line]
) -> None:
    """Raise ValueError if a constraint contains a column of a later stage."""
    nonzero_keys = (key for key, value in core.coefficients.items() if value)
    for kind, row, column in [*nonzero_keys, *random_lines]:
        if kind != "entry" or core.row_senses[row] == "N":
            continue
        row_stage, column_stage = periods.row_stages[row], periods.column_stages[column]
        if row_stage < column_stage:
            raise ValueError(
                f"{path}: the {_format_stage(row_stage)} row {list(core.rows.indices)[row]!r} "
                f"contains the {_format_stage(column_stage)} column "
                f"{list(core.columns.indices)[column]!r}; check the time file"
            )


def _format_stage(stage: int) -> str:
    return {0: "first-stage", 1: "second-stage"}.get(stage, f"stage-{stage + 1}")


def _validate_scenario_count(
    path: PathLike, scenario_count: int, comm: Communicator | None
) -> None:
    if scenario_count > MAX_SCENARIOS_PER_PROCESS * (1 if comm is None else comm.size):
        raise ValueError(
            f"{path}: 10^{math.log10(scenario_count):.1f} scenarios exceed the limit of "
            f"{MAX_SCENARIOS_PER_PROCESS:,} for each process; to draw a subset, pass, for example, "
            "sample=1000 (--sample 1000)"
        )


def _select_local_scenarios(
    path: PathLike,
    factors: list[RandomFactor],
    periods: Periods,
    random_coefficient_count: int,
    comm: Communicator | None,
) -> list[Array]:
    """Return this rank's nodes in each stage of a two-stage problem, if they fit in memory."""
    scenario_count = count_nodes(factors, 1)
    _validate_scenario_count(path, scenario_count, comm)
    scenarios = np.arange(scenario_count)[get_local_slice(scenario_count, comm)]
    # With two stages, the sum of the stage indices counts the second-stage rows or columns.
    value_count = random_coefficient_count + periods.row_stages.sum() + periods.column_stages.sum()
    require_memory(BYTES_PER_SCENARIO_VALUE * len(scenarios) * value_count, f"reading {path}")
    return [np.arange(1), scenarios]


def _select_all_nodes(
    path: PathLike,
    factors: list[RandomFactor],
    periods: Periods,
    core: CoreFile,
    comm: Communicator | None,
) -> list[Array]:
    """Return all nodes in each stage of a tree, if they are within the limit and fit in memory."""
    if comm is not None and comm.size > 1:
        raise ValueError(
            f"{path} defines a scenario tree, which cannot be distributed over the {comm.size} "
            "ranks of comm"
        )
    node_counts = [count_nodes(factors, stage) for stage in range(periods.stage_count)]
    scenario_count = node_counts[-1]
    unknown_count = sum(
        node_counts[stage] for stage in (*periods.row_stages, *periods.column_stages)
    )
    if max(unknown_count, scenario_count) > MAX_TREE_UNKNOWN_COUNT:
        raise ValueError(
            f"{path}: the tree has 10^{math.log10(scenario_count):.1f} scenarios and "
            f"10^{math.log10(unknown_count):.1f} variables and rows, more than the limit of "
            f"{MAX_TREE_UNKNOWN_COUNT:,}; to draw fewer outcomes in each period, pass, for "
            "example, sample=10 (--sample 10)"
        )
    coefficient_count = sum(node_counts[periods.get_stage(key, core)] for key in core.coefficients)
    require_memory(
        BYTES_PER_TREE_COEFFICIENT * coefficient_count + BYTES_PER_TREE_UNKNOWN * unknown_count,
        f"reading {path}",
    )
    return list(map(np.arange, node_counts))
