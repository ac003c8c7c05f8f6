"""Runs the command ``bvi``, and reports invalid input as one line and an exit code."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout

from bvi._cli.ampl import main as run_ampl
from bvi._cli.exit_codes import (
    EXIT_INTERRUPTED,
    EXIT_INVALID_INPUT,
    EXIT_NO_SOLUTION,
    EXIT_NOT_SOLVED,
    EXIT_SUCCESS,
)
lazy from bvi._cli.arguments import build_parser
lazy from bvi._cli.demo_command import run_demo
lazy from bvi._cli.solve_command import run_solve
lazy from bvi._status import Status
lazy from bvi._utils.optional_imports import import_optional
lazy from bvi._utils.process_group import Communicator

# The environment variables in which MPI launchers pass the number of processes.
_PROCESS_COUNT_VARIABLES = (
    "PMI_SIZE",
    "OMPI_COMM_WORLD_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, by default those of the process. Return the exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # For a solver name that it does not know, Pyomo runs that command with AMPL's protocol.
    if "-AMPL" in arguments or list(arguments) in (["-v"], ["-="]):
        return run_ampl(arguments)
    with ExitStack() as stack:
        try:
            comm = _find_launcher_communicator()
            if comm is not None and comm.rank > 0:
                stack.enter_context(redirect_stdout(io.StringIO()))
                stack.enter_context(redirect_stderr(io.StringIO()))
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(errors="backslashreplace")
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = lambda message, *_, **__: _print_diagnostic("warning", message)
            return _run_command(arguments, comm)
        except KeyboardInterrupt:
            _print_diagnostic("stopped", "interrupted")
            return EXIT_INTERRUPTED
        except BrokenPipeError:
            # Redirect stdout, so that flushing it at exit does not raise again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return EXIT_NOT_SOLVED
        except OSError as error:
            message = f"{error.filename}: {error.strerror}" if error.filename else error
            _print_diagnostic("error", message)
        except (ValueError, ImportError, MemoryError) as error:
            _print_diagnostic("error", str(error) or "out of memory")
        return EXIT_INVALID_INPUT


def _run_command(arguments: Sequence[str], comm: Communicator | None) -> int:
    args = build_parser().parse_args(arguments)
    if args.seed < 0:
        raise ValueError(f"--seed must be nonnegative, got {args.seed}")
    status = run_solve(args, comm) if args.command == "solve" else run_demo(args, comm)
    sys.stdout.flush()
    if status in (Status.infeasible, Status.unbounded):
        return EXIT_NO_SOLUTION
    return EXIT_SUCCESS if status == Status.solved else EXIT_NOT_SOLVED


def _print_diagnostic(severity: str, message: object) -> None:
    print(f"bvi: {severity}: {message}", file=sys.stderr)


def _find_launcher_communicator() -> Communicator | None:
    """Return COMM_WORLD if a launcher started several processes. Otherwise do not import MPI."""
    if all(os.environ.get(name, "1") == "1" for name in _PROCESS_COUNT_VARIABLES):
        return None
    return import_optional("mpi4py.MPI", "mpi", "running under mpiexec").COMM_WORLD
