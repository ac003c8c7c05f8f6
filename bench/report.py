"""Write measurements as a Markdown table, as JSON and as bar charts."""

import json
import os
import platform
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
lazy from matplotlib.figure import Figure

from bench.measurement import Measurement, RunStatus, Timing
from bvi._native import SIMD_BUILD

TABLE_HEADER = ("| workload | measured | target | runs |", "|---|---|---|---|")


def format_timing(timing: Timing) -> str:
    """Return the solver's name, followed by its results or the reason that there are none."""
    if timing.status is not RunStatus.COMPLETED:
        reason = f" ({timing.details['reason']})" if "reason" in timing.details else ""
        return f"{timing.solver}: {timing.status}{reason}"
    parts = [f"{timing.seconds:.3g} s", f"residual {timing.residual:.0e}"]
    if np.isfinite(timing.peak_gigabytes):
        parts.append(f"{timing.peak_gigabytes:.2f} GB")
    for label, value in timing.details.items():
        parts.append(f"{label}: {value}" if isinstance(value, str) else f"{label} {value:.3g}")
    return f"{timing.solver}: {', '.join(parts)}"


def format_table_row(measurement: Measurement) -> str:
    """Return the row of the Markdown table for `measurement`."""
    target = []
    if np.isfinite(measurement.min_value):
        target.append(f">= {measurement.min_value:.3g}")
    if np.isfinite(measurement.max_value):
        target.append(f"<= {measurement.max_value:.3g}")
    if not measurement.meets_target:
        target.append("MISSED")
    cells = [
        measurement.workload,
        f"{measurement.value:.3g} {measurement.metric}",
        " ".join(target),
        "; ".join(map(format_timing, measurement.timings)),
    ]
    return f"| {' | '.join(cells)} |"


def list_solvers_not_run(measurements: Sequence[Measurement]) -> list[str]:
    """Return one line for each solver that was not run, with the reason."""
    timings = [timing for measurement in measurements for timing in measurement.timings]
    return sorted({format_timing(run) for run in timings if run.status is RunStatus.NOT_RUN})


def write_results(measurements: Sequence[Measurement], output_directory: Path) -> None:
    """Write results.json and results.md to `output_directory`."""
    # JSON has no infinity or NaN, so the round trip replaces them with null.
    rows = json.loads(json.dumps(list(map(asdict, measurements))), parse_constant=lambda _: None)
    document = {
        "platform": platform.platform(),
        "cores": os.process_cpu_count(),
        "build": SIMD_BUILD,
        "rows": rows,
    }
    (output_directory / "results.json").write_text(json.dumps(document, indent=1))
    lines = [*TABLE_HEADER, *map(format_table_row, measurements), ""]
    lines += [f"- {line}\n" for line in list_solvers_not_run(measurements)]
    (output_directory / "results.md").write_text("\n".join(lines))


def plot_timings(measurements: Sequence[Measurement], path: Path) -> None:
    """Save a bar chart of the completed runs, with each measurement's first run highlighted."""
    bars = [
        (f"{measurement.workload}: {timing.solver}", timing.seconds, "lightgray" if index else "C0")
        for measurement in measurements
        for index, timing in enumerate(measurement.timings)
        if timing.status is RunStatus.COMPLETED
    ]
    if not bars:
        return
    labels, seconds, colors = zip(*bars, strict=True)
    figure = Figure((9, 1 + 0.22 * len(bars)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="seconds", title=path.stem)
    axes.barh(range(len(bars)), seconds, color=colors, tick_label=labels)
    axes.invert_yaxis()
    figure.savefig(path)
