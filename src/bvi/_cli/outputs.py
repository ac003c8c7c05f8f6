"""Validates and writes the output files of a command."""

import errno
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from bvi import mpi, plot
from bvi._formats.saved import save
from bvi._solve.result import Result
from bvi._utils.arrays import Array
from bvi._utils.atomic_write import write_atomically
from bvi._utils.optional_imports import import_optional
from bvi._utils.process_group import Communicator

IMAGE_FORMATS = ("png", "svg", "pdf")


def validate_output_paths(args: Namespace, input_paths: Sequence[str | Path]) -> None:
    """Check the output flags before the solve, so that an invalid path does not waste it."""
    used_paths = {os.path.realpath(path) for path in input_paths}
    for flag in ("output", "plot", "checkpoint"):
        path = getattr(args, flag, None)
        if path is None:
            continue
        if os.path.realpath(path) in used_paths:
            raise ValueError(f"--{flag} would overwrite {path}, which this command also uses")
        if os.path.isdir(path) or not path:
            raise IsADirectoryError(
                errno.EISDIR, f"--{flag} must be a file, not a directory", path or "."
            )
        if not os.path.isdir(os.path.dirname(os.path.abspath(path))):
            raise FileNotFoundError(errno.ENOENT, "its directory does not exist", path)
        used_paths.add(os.path.realpath(path))
    if args.plot is not None:
        if _get_file_format(args.plot) not in IMAGE_FORMATS:
            raise ValueError(f"--plot must end in .png, .svg or .pdf, got {args.plot}")
        import_optional("matplotlib", "plot", "--plot")


def write_outputs(
    args: Namespace, result: Result, comm: Communicator | None, prices: Array | None = None
) -> None:
    """Write the files of --output and --plot on rank 0. All ranks must call this."""
    if args.output is None and args.plot is None:
        return
    full_result = mpi.gather(result, comm)
    with mpi.together(comm):
        if full_result is None:
            return
        if args.output is not None:
            if _get_file_format(args.output) == "csv":
                full_result.to_csv(args.output)
            else:
                save(args.output, full_result)
        if args.plot is not None:
            with write_atomically(args.plot) as file:
                plot.overview(full_result, prices).savefig(file, format=_get_file_format(args.plot))


def _get_file_format(path: str) -> str:
    return Path(path).suffix.removeprefix(".").lower()
