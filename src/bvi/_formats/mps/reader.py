"""Conversion of an MPS file to a problem."""

import numpy as np

from bvi._formats.mps.parser import MpsModel, compute_row_limits, fill_default, parse_mps_file
from bvi._labels.solution_labels import Label, SolutionLabels
from bvi._linalg.bounds import Bounds
from bvi._problems.problem import Problem
from bvi._problems.quadratic_program import QuadraticProgram
from bvi._utils.text_files import PathLike


def read_mps(path: PathLike, *, relax_integers: bool = False, maximize: bool = False) -> Problem:
    """Read a linear or quadratic program from a file in fixed or free MPS format.

    Parameters
    ----------
    path : str or os.PathLike
        The file, which may be compressed with gzip, bzip2, xz or Zstandard.
    relax_integers : bool, default False
        Treat integer variables as continuous instead of raising an error.
    maximize : bool, default False
        Maximize the objective, whether or not the file has ``OBJSENSE MAX``.

    Returns
    -------
    Problem
        The optimality conditions of the program. The result of solving it has ``objective``, and
        the value of each column and the price of each row under their names in the file. A price
        is the derivative of the objective with respect to the row's right-hand side.

    Raises
    ------
    ValueError
        If the file is invalid or ambiguous, uses an unsupported feature, or has more than 4 GB of
        text. The message has the path and, where it applies, the line number.

    Examples
    --------
    Minimize 3 X subject to X >= 2:

    >>> import pathlib, tempfile
    >>> import bvi
    >>> lines = ["ROWS", " N COST", " G DEMAND", "COLUMNS", " X COST 3 DEMAND 1"]
    >>> lines += ["RHS", " RHS DEMAND 2", "ENDATA"]
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = pathlib.Path(directory, "example.mps")
    ...     _ = path.write_text("\\n".join(lines))
    ...     result = bvi.solve(bvi.read_mps(path))
    >>> print(f"{result.objective:.3f} {result['X']:.3f} {result['DEMAND']:.3f}")
    6.000 2.000 3.000
    """
    model = parse_mps_file(path, relax_integers, maximize)
    try:
        return _build_quadratic_program(model)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _build_quadratic_program(model: MpsModel) -> QuadraticProgram:
    """Convert `model` to a problem. Free rows other than the objective are dropped."""
    rows = np.flatnonzero(model.row_senses != "N")
    labels = [Label(name, "x", index) for index, name in enumerate(model.column_names)]
    labels += [
        Label(model.row_names[row], "mu", index, kind="price")
        for index, row in enumerate(rows.tolist())
    ]
    rhs = fill_default(model.rhs[None, rows], 0.0)
    return QuadraticProgram(
        model.hessian,
        model.matrix[[model.objective_row]].toarray()[0],
        model.objective_constant,
        model.maximize,
        model.matrix[rows],
        compute_row_limits(model.row_senses[rows], rhs, model.ranges[None, rows]),
        Bounds(fill_default(model.lower[None], 0.0), fill_default(model.upper[None], np.inf)),
        SolutionLabels(tuple(labels)),
    )
