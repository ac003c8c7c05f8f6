"""``bvi demo``: solves the example power market, and prints its capacities and prices."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bvi import mpi
from bvi._cli.arguments import get_solve_settings
from bvi._cli.outputs import validate_output_paths, write_outputs
from bvi._problems.risk.avar import AVaR
from bvi._solve.result import Result
from bvi._solve.solve import solve
from bvi._status import Status
from bvi._utils.arrays import Array
from bvi._utils.process_group import Communicator
from bvi._utils.validation import validate_integer
from bvi.examples import Market, Series, read_series, synthetic_series

AVAR_LEVEL = 0.9  # With --risk-averse, the tail is each firm's worst 10 % of hours.
AVAR_WEIGHT = 0.5  # The tail and the expectation then have equal weight.


class DemoRun(NamedTuple):
    """One solve of the demo, and the title under which it is printed."""

    title: str
    market: Market
    method: str


def run_demo(args: Namespace, comm: Communicator | None) -> Status:
    """Run the command. Return the status of the last run that failed, or else `solved`."""
    with mpi.together(comm):
        validate_output_paths(args, [args.series] if args.series else [])
        validate_integer(args.firms, "--firms", 1)
        if args.series is None:
            series = synthetic_series(args.hours, seed=args.seed)
        else:
            series = read_series(args.series)
        runs = _build_runs(args, series, comm)

    hour_count, zone_count = series.load.shape
    print(
        f"Firms: {args.firms}. Zones: {zone_count}. Hours: {hour_count:,}. The firms build plants, "
        "then compete each hour."
    )
    if args.risk_averse:
        print(
            f"A risk-averse firm puts a weight of {AVAR_WEIGHT} on its worst "
            f"{1 - AVAR_LEVEL:.0%} of hours."
        )
    status = Status.solved
    for title, market, method in runs:
        result = solve(market.problem, method, **get_solve_settings(args, comm))
        prices = _gather_rows(market.prices(result), comm)
        _print_result(title, result, market, prices)
        if not result.success:
            status = result.status
    write_outputs(args, result, comm, prices)
    return status


def _build_runs(args: Namespace, series: Series, comm: Communicator | None) -> list[DemoRun]:
    """Compare two methods, or with --risk-averse two risk measures."""
    neutral_market = Market(series, args.firms, comm=comm)
    if not args.risk_averse:
        methods = [args.method] if args.method else ["newton", "benders"]
        return [DemoRun(method, neutral_market, method) for method in methods]
    measures = [AVaR(AVAR_LEVEL, AVAR_WEIGHT)] * args.firms
    averse_market = Market(series, args.firms, measures, comm=comm)
    method = args.method or "newton"
    return [
        DemoRun("risk-neutral", neutral_market, method),
        DemoRun("risk-averse", averse_market, method),
    ]


def _gather_rows(local_rows: Array, comm: Any) -> Array:
    """Return the rows of all ranks on rank 0, and `local_rows` on the others."""
    return local_rows if comm is None else np.concatenate(comm.gather(local_rows) or [local_rows])


def _print_result(title: str, result: Result, market: Market, prices: Array) -> None:
    phases = " + ".join(f"{count} {phase}" for phase, count in result.phase_iterations.items())
    print(
        f"\n{title}: {result.status}, residual {result.residual:.1e}, {phases or 0} iterations, "
        f"{result.seconds:.2f} s"
    )
    if not result.success:
        print(f"  {result.message}")
    capacities = market.capacities(result).sum(axis=1)
    capacity_rows = {f"firm {k}": row for k, row in enumerate(capacities, 1)}
    capacity_rows["total"] = capacities.sum(axis=0)
    _print_table("capacity, MW", market.technologies, capacity_rows)
    statistics = np.column_stack([prices.min(axis=0), prices.mean(axis=0), prices.max(axis=0)])
    price_rows = {f"zone {k}": row for k, row in enumerate(statistics, 1)}
    _print_table("price, $/MWh", ("lowest", "mean", "highest"), price_rows)


def _print_table(title: str, column_names: Sequence[str], rows: dict[str, Array]) -> None:
    print(f"  {title:<14}" + "".join(f"{name:>10}" for name in column_names))
    for name, values in rows.items():
        print(f"  {name:<14}" + "".join(f"{value:>10.1f}" for value in values), flush=True)
