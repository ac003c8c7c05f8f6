"""``bvi-ampl``: implements AMPL's solver protocol, which Pyomo and JuMP use too."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from bvi._cli.exit_codes import EXIT_INTERRUPTED, EXIT_INVALID_INPUT, EXIT_SUCCESS
from bvi._version import __version__
lazy from bvi._cli.ampl_options import format_option_list, parse_options
lazy from bvi._formats.nl.nl_file import (
    NL_SUFFIX_PATTERN,
    InfeasibleModelError,
    read_nl_file,
    select_objective,
)
lazy from bvi._formats.nl.reader import build_nl_problem
lazy from bvi._formats.nl.sol_file import INPUT_ERROR_CODE, RESULT_CODES, get_result_code, write_sol
lazy from bvi._solve.result import Result
lazy from bvi._solve.solve import solve
lazy from bvi._status import Status

USAGE = """usage: bvi-ampl STUB -AMPL [name=value ...]

Solves the model in STUB.nl, and writes STUB.sol. Options are also read from the environment
variables bvi_options, path_options and pathampl_options.

  -AMPL, -s  write STUB.sol
  -=         list the options
  -v         print the version"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, by default those of the process. Return the exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # A negative number is the value of an option, not a flag.
    flags = {argument for argument in arguments if re.match(r"-[^\d.]", argument)}
    positionals = [argument for argument in arguments if argument not in flags]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if flags & {"-v", "--version"}:
        print(f"bvi {__version__}")
        return EXIT_SUCCESS
    if "-=" in flags:
        print(format_option_list())
        return EXIT_SUCCESS
    if not positionals or not flags <= {"-AMPL", "-s", "-e"}:
        is_help_request = bool(flags & {"-?", "-h", "--help"})
        print(USAGE, file=sys.stdout if is_help_request else sys.stderr)
        return EXIT_SUCCESS if is_help_request else EXIT_INVALID_INPUT
    stub, *option_tokens = positionals
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"bvi: {message}")
        return _solve_stub(stub, option_tokens, should_write_sol=bool(flags & {"-AMPL", "-s"}))


def _solve_stub(stub: str, option_tokens: Sequence[str], should_write_sol: bool) -> int:
    """Solve the .nl file of `stub`, and return the exit code.

    Any solver status exits with 0. Invalid input exits with 2, because only then does Pyomo show
    the output to its user.
    """
    is_nl_path = NL_SUFFIX_PATTERN.search(stub) and os.path.exists(stub)
    nl_path = stub if is_nl_path else f"{stub.removesuffix('.nl')}.nl"
    nl_file, result, objective_number = None, None, 1
    try:
        settings, ignored_names = parse_options(option_tokens)
        # In AMPL's convention, the lowest bit of wantsol requests the file.
        should_write_sol |= bool(settings.pop("wantsol", 0) % 2)
        objective_number = settings.pop("objno", objective_number)
        nl_file = select_objective(read_nl_file(nl_path), objective_number)
        try:
            result = solve(build_nl_problem(nl_file), **settings)
        except KeyboardInterrupt as interrupt:
            if (result := getattr(interrupt, "result", None)) is None:
                raise
        message = _format_outcome(result, nl_file.has_nonconstant_objective, ignored_names)
        result_code = get_result_code(result.status, nl_file)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except InfeasibleModelError as error:
        message, result_code = f"{Status.infeasible}, {error}", RESULT_CODES[Status.infeasible]
    except (ValueError, MemoryError, OSError) as error:
        message, result_code = f"error, {str(error) or 'out of memory'}", INPUT_ERROR_CODE
    is_invalid = result_code == INPUT_ERROR_CODE
    message = f"bvi {__version__}: {message}"
    print(message, file=sys.stderr if is_invalid else sys.stdout)
    if should_write_sol and os.path.exists(nl_path):
        sol_path = NL_SUFFIX_PATTERN.sub(".sol", nl_path)
        try:
            write_sol(sol_path, message, result_code, objective_number, nl_file, result)
        except OSError as error:
            print(f"bvi: {error}", file=sys.stderr)
            return EXIT_INVALID_INPUT
    return EXIT_INVALID_INPUT if is_invalid else EXIT_SUCCESS


def _format_outcome(result: Result, has_objective: bool, ignored_names: Sequence[str]) -> str:
    message = f"{result.status}, {result.message}; {result.iterations} iterations"
    if has_objective and result.status not in (Status.infeasible, Status.unbounded):
        message += f"; objective {result.objective:.12g}"
    if ignored_names:
        message += f"; these options are ignored: {', '.join(ignored_names)}"
    return message
