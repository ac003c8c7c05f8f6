"""The public functions that write and read problems and results."""

from bvi._formats.saved.problems import decode_problem, encode_problem
from bvi._formats.saved.results import decode_result, encode_result
from bvi._problems.problem import Problem
from bvi._solve.result import Result
from bvi._utils.archive import open_archive, write_archive
from bvi._utils.process_group import Communicator
from bvi._utils.text_files import PathLike


def save(path: PathLike, item: Result | Problem) -> None:
    """Write a result, or a problem that consists of matrices, to a file.

    The write is atomic: if it fails, an existing file is unchanged. The file is a zip archive of
    JSON and NumPy arrays, with nothing pickled. This and all later releases can ``load`` it.

    Parameters
    ----------
    path : str or os.PathLike
        The file to create or replace.
    item : Result or Problem
        The object to save.

    Raises
    ------
    ValueError
        If ``item`` is of another type, or is a problem that contains functions or expressions.
        Also if a label has a type that ``load`` could not restore, such as a class of your own.
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bvi
    >>> result = bvi.solve(bvi.VI(bvi.Affine([[2.0]], [-4.0])))
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = pathlib.Path(directory, "result.bvi")
    ...     bvi.save(path, result)
    ...     loaded = bvi.load(path)
    >>> loaded.x.round(3)
    array([2.])
    """
    if isinstance(item, Result):
        write_archive(path, "result", {"result": encode_result(item)})
    elif isinstance(item, Problem):
        write_archive(path, "problem", {"problem": encode_problem(item.prepare_problem(None))})
    else:
        raise ValueError(f"item must be a Result or a Problem, got {type(item).__name__}")


def load(path: PathLike, *, comm: Communicator | None = None) -> Result | Problem:
    """Read a result or a problem that ``save`` wrote, in this or an earlier release.

    Parameters
    ----------
    path : str or os.PathLike
        The file to read.
    comm : mpi4py.MPI.Comm, optional
        Keep only this rank's part of the scenarios of a problem. A result is always read in full.

    Returns
    -------
    Result or Problem
        The saved object.

    Raises
    ------
    ValueError
        If the file is corrupt, was not written by ``save``, or has a newer format version. Also if
        ``comm`` has several ranks and the problem is a ``VI`` or is defined on a tree.
    MemoryError
        If the arrays would not fit in the available memory.
    """
    with open_archive(path, ("problem", "result")) as manifest:
        if manifest["kind"] == "result":
            return decode_result(manifest["result"])
        return decode_problem(manifest["problem"], comm)
