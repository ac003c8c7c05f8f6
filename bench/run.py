"""Run the benchmarks, and write results.json, results.md and plots to a directory.

The exit code is 1 if any measurement misses its target.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from bench import report
from bench.measurement import Measurement
from bench.sections.benders import benchmark_benders, benchmark_benders_variants
from bench.sections.dantzig_wolfe import benchmark_dantzig_wolfe
from bench.sections.export import benchmark_export
from bench.sections.hedging import benchmark_progressive_hedging
from bench.sections.kernels import benchmark_kernels
from bench.sections.model import benchmark_model_overhead
from bench.sections.mpi import benchmark_mpi
from bench.sections.policy import benchmark_policy_studies
from bench.sections.public_models import (
    benchmark_energy_models,
    benchmark_large_planning_models,
    benchmark_nonlinear_library,
)
from bench.sections.qp_solvers import benchmark_against_qp_solvers
from bench.sections.risk import benchmark_risk_aversion
from bench.sections.roofline import benchmark_roofline
from bench.sections.scaling import benchmark_scaling
from bench.sections.smps import benchmark_against_scip, benchmark_smps_problems
from bench.sections.structures import benchmark_long_horizons, benchmark_sparse_structures

BENCH_DIRECTORY = Path(__file__).resolve().parent
DEFAULT_OUTPUT_DIRECTORY = BENCH_DIRECTORY / "results"
DEFAULT_DATA_DIRECTORY = BENCH_DIRECTORY.parents[1] / "shared" / "data"

type Section = Callable[[], Iterator[Measurement]]


def build_sections(
    output_directory: Path, data_directory: Path, smps_directory: Path | None
) -> dict[str, Section]:
    """Return the sections by name, in their default order. "smps" requires `smps_directory`."""
    sections: dict[str, Section] = {
        "peers": partial(benchmark_against_qp_solvers, output_directory),
        "members": partial(benchmark_benders_variants, output_directory),
        "shapes": benchmark_sparse_structures,
        "years": benchmark_long_horizons,
        "scaling": benchmark_scaling,
        "kernels": benchmark_kernels,
        "hedging": benchmark_progressive_hedging,
        "dantzig-wolfe": partial(benchmark_dantzig_wolfe, data_directory),
        "benders": benchmark_benders,
        "risk": benchmark_risk_aversion,
        "model": benchmark_model_overhead,
        "policy": benchmark_policy_studies,
        "export": benchmark_export,
        "mpi": benchmark_mpi,
        "roofline": benchmark_roofline,
        "energy": partial(benchmark_energy_models, data_directory),
        "planning": partial(benchmark_large_planning_models, data_directory),
        "nonlinear": partial(benchmark_nonlinear_library, data_directory),
        "scip": partial(benchmark_against_scip, data_directory),
    }
    if smps_directory is not None:
        sections["smps"] = partial(benchmark_smps_problems, smps_directory)
    return sections


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench.run", description=__doc__)
    names = ", ".join(build_sections(DEFAULT_OUTPUT_DIRECTORY, DEFAULT_DATA_DIRECTORY, None))
    parser.add_argument("sections", nargs="*", help=f"any of {names}, smps (default: all)")
    parser.add_argument(
        "--smps", type=Path, help="the directory that contains stormG2, 4node, gbd and lands1e6"
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=DEFAULT_DATA_DIRECTORY,
        help="the directory that contains energy, planning, mcp and smps; without it, the "
        "sections energy, planning, nonlinear and scip are empty",
    )
    parser.add_argument(
        "--output", type=Path, default=DEFAULT_OUTPUT_DIRECTORY, help="the output directory"
    )
    return parser


def main() -> int:
    parser = build_parser()
    args = parser.parse_args()
    sections = build_sections(args.output, args.data, args.smps)
    if "smps" in args.sections and args.smps is None:
        parser.error("the section smps requires --smps")
    if unknown_names := [name for name in args.sections if name not in sections]:
        parser.error(f"unknown sections: {', '.join(unknown_names)}")
    args.output.mkdir(parents=True, exist_ok=True)

    measurements: list[Measurement] = []
    for name in args.sections or sections:
        section_measurements = []
        for measurement in sections[name]():
            print(report.format_table_row(measurement), flush=True)
            section_measurements.append(measurement)
        report.plot_timings(section_measurements, args.output / f"{name}.png")
        # The results are written after each section, so that an interrupted run keeps them.
        measurements += section_measurements
        report.write_results(measurements, args.output)
    for line in report.list_solvers_not_run(measurements):
        print(line)
    return 0 if all(measurement.meets_target for measurement in measurements) else 1


if __name__ == "__main__":
    raise SystemExit(main())
