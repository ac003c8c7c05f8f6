"""``bvi solve``: reads a problem from files, solves it, and reports the result."""

import json
import math
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path

from bvi import mpi
from bvi._cli.arguments import get_solve_settings
from bvi._cli.input_files import find_input_files, get_format_suffix, is_mps_path
from bvi._cli.outputs import validate_output_paths, write_outputs
from bvi._formats.mps import LP_FORMAT_MESSAGE, read_mps
from bvi._formats.nl import read_nl
from bvi._formats.saved import load
from bvi._formats.smps import read_smps
from bvi._problems.problem import Problem
from bvi._solve.result import Result, get_named_arrays
from bvi._solve.solve import solve
from bvi._status import Status
from bvi._utils.process_group import Communicator


def run_solve(args: Namespace, comm: Communicator | None) -> Status:
    """Run the command and return the status. After Ctrl-C, report the best point and reraise."""
    with mpi.together(comm):
        paths = find_input_files([Path(name) for name in args.files])
        validate_output_paths(args, paths)
        problem = _read_problem(paths, args, comm)
    settings = get_solve_settings(args, comm)
    try:
        # With --json, stdout must contain nothing else, so the log goes to stderr.
        with redirect_stdout(sys.stderr if args.json else sys.stdout):
            result = solve(problem, args.method or "auto", checkpoint=args.checkpoint, **settings)
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "result"):
            _report_result(args, interrupt.result, comm)
        raise
    _report_result(args, result, comm)
    return result.status


def _read_problem(paths: list[Path], args: Namespace, comm: Communicator | None) -> Problem:
    if len(paths) > 1:
        return read_smps(
            *paths,
            sample=args.sample,
            seed=args.seed,
            relax_integers=args.relax_integers,
            maximize=args.maximize,
            comm=comm,
        )
    (path,) = paths
    if args.sample is not None:
        raise ValueError(f"--sample applies only to SMPS files, not to {path}")
    if get_format_suffix(path) == "lp":
        raise ValueError(f"{path}: {LP_FORMAT_MESSAGE}")
    if is_mps_path(path):
        return read_mps(path, relax_integers=args.relax_integers, maximize=args.maximize)
    if args.maximize:
        raise ValueError(f"--maximize applies only to MPS and SMPS files, not to {path}")
    if get_format_suffix(path) == "nl":
        return read_nl(path)
    problem = load(path, comm=comm)
    if not isinstance(problem, Problem):
        raise ValueError(f"{path} contains a result, not a problem")
    return problem


def _report_result(args: Namespace, result: Result, comm: Communicator | None) -> None:
    print(json.dumps(_build_json_summary(result), indent=2) if args.json else result)
    write_outputs(args, result, comm)


def _to_json_number(value: float | None) -> float | None:
    """Return `value`, or None if it is NaN or infinite, which JSON cannot represent."""
    return float(value) if value is not None and math.isfinite(value) else None


def _build_json_summary(result: Result) -> dict[str, object]:
    first_stage = {
        name: _to_json_number(float(value))
        for array in get_named_arrays(result).values()
        if array.stage == 1 and array.label.kind == "variable"
        for name, value in array.iter_entries()
    }
    return {
        "status": result.status,
        "message": result.message,
        "method": result.method,
        "iterations": result.iterations,
        "objective": _to_json_number(result.objective),
        "residual": _to_json_number(result.residual),
        "seconds": _to_json_number(result.seconds),
        "first_stage": first_stage,
    }
