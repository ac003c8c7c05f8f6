"""Section "mpi": two ranks against one, each with one thread, and the volume of their messages.

The section launches this module under mpiexec, and rank 0 prints its timing as JSON.
"""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

# Importing MPI initializes it, which must happen only in the launched processes.
lazy from mpi4py import MPI

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_speedup,
    read_peak_gigabytes,
    resolve_lazy_imports,
)
from bench.solves import MARKET_ASYMMETRY
from tests.support.scalable import build_market_problem

# The time, in seconds, after which a launch is aborted.
LAUNCH_TIMEOUT = 1200

# The speedup is based on the best of this many launches.
REPEAT_COUNT = 3


def _solve_on_all_ranks(hour_count: int, method: str, risk_averse: bool) -> None:
    """Build and solve the market, and print the fields of its `Timing` on rank 0."""
    totals: Counter[str] = Counter()

    class CountingCommunicator(MPI.Intracomm):
        """A communicator that counts the calls to Allreduce and their sizes."""

        def Allreduce(self, send_buffer: Any, receive_buffer: Any, operation: Any) -> None:
            totals.update(messages=1, bytes=receive_buffer.nbytes)
            super().Allreduce(send_buffer, receive_buffer, operation)

    resolve_lazy_imports()
    comm = CountingCommunicator(MPI.COMM_WORLD)
    comm.Barrier()
    start_time = perf_counter()
    problem = build_market_problem(hour_count, MARKET_ASYMMETRY, risk_averse, comm)
    result = bvi.solve(problem, method, threads=1, comm=comm)
    seconds = perf_counter() - start_time
    peak_gigabytes = comm.allreduce(read_peak_gigabytes(), MPI.MAX)
    details = {f"{unit} per iteration": total / result.iterations for unit, total in totals.items()}
    fields = {
        "seconds": seconds,
        "residual": result.residual,
        "peak_gigabytes": peak_gigabytes,
        "details": details | {"iterations": result.iterations},
    }
    if comm.rank == 0:
        print(json.dumps(fields))


def _launch_ranks(
    rank_count: int, hour_count: int, method: str = "newton", risk_averse: bool = False
) -> Timing:
    """Run `_solve_on_all_ranks` under mpiexec, preferring the one in this Python environment."""
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    mpiexec = shutil.which("mpiexec", path=search_path) or "mpiexec"
    arguments = json.dumps([hour_count, method, risk_averse])
    command = [mpiexec, "-n", str(rank_count), sys.executable, "-m", __name__, arguments]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output(command, env=environment, timeout=LAUNCH_TIMEOUT)
    return Timing(f"{rank_count} ranks", **json.loads(output))


def benchmark_mpi() -> Iterator[Measurement]:
    """Yield the speedup and memory ratio of two ranks, then the bytes reduced per iteration."""
    # The launches alternate, so that a change in machine load affects both rank counts.
    pairs = [(_launch_ranks(1, 20_000), _launch_ranks(2, 20_000)) for _ in range(REPEAT_COUNT)]
    one_rank, two_ranks = (
        min(timings, key=lambda timing: timing.seconds) for timings in zip(*pairs, strict=True)
    )
    workload = "2 ranks, market(20000)"
    yield compute_speedup(workload, two_ranks, [one_rank], min_speedup=1.7)
    memory_ratio = two_ranks.peak_gigabytes / one_rank.peak_gigabytes
    yield Measurement(workload, "memory ratio", memory_ratio, [two_ranks, one_rank], max_value=0.6)

    for method, risk_averse in (("newton", False), ("benders", False), ("newton", True)):
        for hour_count in (400, 4000):
            timing = _launch_ranks(2, hour_count, method, risk_averse)
            workload = f"{method}, {'risk-averse ' if risk_averse else ''}market({hour_count})"
            byte_count = timing.details.get("bytes per iteration", np.nan)
            yield Measurement(workload, "bytes per iteration", byte_count, [timing])


if __name__ == "__main__":
    _solve_on_all_ranks(*json.loads(sys.argv[1]))
