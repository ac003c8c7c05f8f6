"""The writer of the .sol file from which AMPL, Pyomo and JuMP read a solution."""

from collections.abc import Iterator

import numpy as np

from bvi._formats.nl.nl_file import NlFile
from bvi._solve.result import Result
from bvi._status import Status
from bvi._utils.atomic_write import write_atomically
from bvi._utils.text_files import PathLike

# AMPL's solve_result_num for each status. Clients treat the range 100 to 199 ("solved?") as
# optimal, so it is not used.
RESULT_CODES = {
    Status.solved: 0,
    Status.infeasible: 200,
    Status.unbounded: 300,
    Status.iteration_limit: 400,
    Status.time_limit: 401,
    Status.stopped: 402,
    Status.inaccurate: 403,
    Status.numerical_error: 500,
}
# The code for a model or option that was rejected before the solve.
INPUT_ERROR_CODE = 510

# AMPL's kind of a suffix that has a real value for each variable.
REAL_VARIABLE_SUFFIX_KIND = 4

# The options that are written if the .nl file has fewer than these.
DEFAULT_OPTIONS = (1, 1, 0)
# Clients read at most this many options.
MAX_OPTION_COUNT = 4
# This value of the second option announces an additional line with a bound tolerance.
BOUND_TOLERANCE_OPTION = 3


def get_result_code(status: Status, nl_file: NlFile) -> int:
    """Return AMPL's solve_result_num for a solve of `nl_file` that ended with `status`."""
    # To a client, "unbounded" describes an objective. Conditions without a solution are infeasible.
    if status == Status.unbounded and not nl_file.has_nonconstant_objective:
        status = Status.infeasible
    return RESULT_CODES[status]


def write_sol(
    path: PathLike,
    message: str,
    result_code: int,
    objective_number: int,
    nl_file: NlFile | None,
    result: Result | None,
) -> None:
    """Write a .sol file to `path`.

    `objective_number` counts from 1. `nl_file` is None if the model could not be read, and `result`
    is None if it was not solved.
    """
    duals = [] if result is None else np.nan_to_num(result.mu).tolist()
    values = [] if result is None else np.nan_to_num(result.x).tolist()
    options = _select_options(nl_file)
    constraint_count = 0 if nl_file is None else nl_file.constraint_count
    variable_count = 0 if nl_file is None else nl_file.variable_count
    header = [len(options), *options, constraint_count, len(duals), variable_count, len(values)]
    lines = [
        " ".join(message.split()),
        "",
        "Options",
        *map(repr, (*header, *duals, *values)),
        f"objno {max(objective_number - 1, 0)} {result_code}",
    ]
    if nl_file is not None and result is not None and nl_file.has_nonconstant_objective:
        lines += _format_bound_duals(nl_file, result)
    with write_atomically(path) as file:
        file.write("\n".join([*lines, ""]).encode("ascii", "backslashreplace"))


def _select_options(nl_file: NlFile | None) -> list[int]:
    """Return the options of `nl_file` in a form that announces no additional line."""
    if nl_file is None or len(nl_file.options) < len(DEFAULT_OPTIONS):
        return list(DEFAULT_OPTIONS)
    first, second, *remaining_options = nl_file.options[:MAX_OPTION_COUNT]
    return [first, 1 if second == BOUND_TOLERANCE_OPTION else second, *remaining_options]


def _format_bound_duals(nl_file: NlFile, result: Result) -> Iterator[str]:
    """Yield the lines with the derivative of the objective with respect to each variable bound.

    The suffixes have Ipopt's names, which JuMP and Pyomo recognize.
    """
    objective_row = nl_file.constraint_count
    row_weights = np.zeros(len(nl_file.constant))
    row_weights[:objective_row] = -result.mu
    row_weights[objective_row] = 1.0
    reduced_costs = np.nan_to_num(row_weights @ nl_file.evaluate_jacobian(result.x))
    is_at_lower = (reduced_costs > 0) != bool(nl_file.maximize[0])
    for name, mask, bound in (
        ("ipopt_zL_out", is_at_lower, nl_file.bounds.lower[0]),
        ("ipopt_zU_out", ~is_at_lower, nl_file.bounds.upper[0]),
    ):
        variables = np.flatnonzero(mask & np.isfinite(bound))
        if len(variables):
            yield f"suffix {REAL_VARIABLE_SUFFIX_KIND} {len(variables)} {len(name) + 1} 0 0"
            yield name
            for variable, value in zip(variables, reduced_costs[variables].tolist(), strict=True):
                yield f"{variable} {value!r}"
