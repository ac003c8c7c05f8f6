"""Defines the subcommands and flags of ``bvi``."""

from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from typing import Any

from bvi._cli.exit_codes import EXIT_CODE_HELP
from bvi._solve.method_selection import METHODS
from bvi._utils.process_group import Communicator
from bvi._version import __version__

DEFAULT_TOL = 1e-6  # The default of `bvi.solve`.
DEFAULT_HOUR_COUNT = 8784  # The hours of a leap year.
DEFAULT_FIRM_COUNT = 3  # The default of `bvi.examples.Market`.


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "bvi",
        description="Solve equilibrium problems under uncertainty.",
        epilog=EXIT_CODE_HELP,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"bvi {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, description: str) -> ArgumentParser:
        return subparsers.add_parser(
            name,
            help=description,
            description=description,
            epilog=EXIT_CODE_HELP,
            formatter_class=RawDescriptionHelpFormatter,
        )

    solve = add_command("solve", "solve SMPS files, an MPS or .nl file, or a saved problem")
    _add_solve_arguments(solve)
    _add_common_arguments(solve)
    solve.add_argument("--json", action="store_true", help="print the summary as JSON")

    demo = add_command(
        "demo", "solve a power market with investment, by the interior-point and Benders methods"
    )
    _add_demo_arguments(demo)
    _add_common_arguments(demo)
    return parser


def get_solve_settings(args: Namespace, comm: Communicator | None) -> dict[str, Any]:
    """Return the keyword arguments of `solve` that all subcommands share."""
    return {
        "tol": args.tol,
        "time_limit": args.time_limit,
        "threads": args.threads,
        "verbose": args.verbose,
        "comm": comm,
    }


def _add_solve_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="the core, time and stoch files, or their common stem; an MPS or .nl file; "
        "or a saved problem",
    )
    parser.add_argument(
        "--sample", type=int, metavar="N", help="sample N scenarios instead of enumerating all"
    )
    parser.add_argument(
        "--maximize", "--maximise", action="store_true", help="maximize the MPS or SMPS objective"
    )
    parser.add_argument(
        "--relax-integers", action="store_true", help="treat integer variables as continuous"
    )
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save the best point to FILE, and resume from it"
    )


def _add_demo_arguments(parser: ArgumentParser) -> None:
    data_source = parser.add_mutually_exclusive_group()
    data_source.add_argument(
        "--series", metavar="FILE", help="a CSV file of hourly load, and optionally wind and solar"
    )
    data_source.add_argument(
        "--hours",
        type=int,
        default=DEFAULT_HOUR_COUNT,
        help="the length of the generated series (default %(default)s)",
    )
    parser.add_argument(
        "--firms",
        type=int,
        default=DEFAULT_FIRM_COUNT,
        help="the number of firms (default %(default)s)",
    )
    parser.add_argument(
        "--risk-averse", action="store_true", help="compare risk-neutral and risk-averse firms"
    )


def _add_common_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--method", choices=METHODS, help="the solution method; newton is the interior-point method"
    )
    parser.add_argument(
        "--tol",
        type=float,
        default=DEFAULT_TOL,
        help="the tolerance on each entry of the residual (default %(default)s)",
    )
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="the time limit of each solve"
    )
    parser.add_argument(
        "--threads", type=int, help="the number of threads (default: all usable CPUs)"
    )
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default %(default)s)")
    parser.add_argument(
        "--output",
        metavar="FILE",
        help="save the result: as CSV if FILE ends in .csv, otherwise for bvi.load",
    )
    parser.add_argument("--plot", metavar="FILE", help="plot the result, as .png, .svg or .pdf")
    parser.add_argument("--verbose", action="store_true", help="print a line for each iteration")
