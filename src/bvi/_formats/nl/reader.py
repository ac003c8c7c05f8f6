"""Conversion of a .nl file to a complementarity problem or an optimization problem."""

import numpy as np

from bvi._formats.nl.complementarity import NlComplementarityProblem
from bvi._formats.nl.nl_file import NlFile, read_nl_file, validate_feasible_bounds
from bvi._formats.nl.nl_problem import NlProblem
from bvi._formats.nl.optimization import NlOptimizationProblem
from bvi._problems.problem import Problem
from bvi._utils.text_files import PathLike


def read_nl(path: PathLike) -> Problem:
    """Read a complementarity model or a smooth optimization model in AMPL's .nl format.

    Names are read from the .row and .col files that have the same stem, if they exist. The default
    start is the one in the file. If there are several objectives, the first is used.

    Parameters
    ----------
    path : str or os.PathLike
        The file, in text or binary format, as AMPL, Pyomo or JuMP writes it.

    Returns
    -------
    Problem
        In the result of solving it, ``x`` has the file's variables, and ``mu`` has the multipliers
        of its constraints in AMPL's sign convention.

    Raises
    ------
    ValueError
        If the file is invalid, with the line number. Also if the model has integer variables, a
        nonsmooth operation, or both an objective and complementarity conditions, or if a
        complementarity model is not square. The message then names the row or variable.
    """
    return build_nl_problem(read_nl_file(path))


def build_nl_problem(nl_file: NlFile) -> NlProblem:
    """Return the complementarity problem or the KKT conditions that `nl_file` defines."""
    if not nl_file.variable_count:
        raise nl_file.create_error("the model has no variables")
    validate_feasible_bounds(nl_file)
    objective_row = nl_file.constraint_count
    if nl_file.is_complementarity.any():
        if nl_file.has_nonconstant_objective:
            example_row = int(nl_file.complemented_variables.argmax())
            raise nl_file.create_error(
                f"the model has both {nl_file.describe_row(objective_row)} and complementarity "
                f"conditions such as {nl_file.describe_row(example_row)}; bvi solves equilibria, "
                "not MPECs, so remove the objective"
            )
        return NlComplementarityProblem(nl_file)
    # A constant objective is a placeholder if the constraints are a square system of equations.
    unfixed_count = int((nl_file.bounds.lower < nl_file.bounds.upper).sum())
    is_square = unfixed_count == nl_file.constraint_count and np.array_equal(*nl_file.row_limits)
    if nl_file.has_nonconstant_objective or (nl_file.has_objective and not is_square):
        return NlOptimizationProblem(nl_file)
    return NlComplementarityProblem(nl_file)
