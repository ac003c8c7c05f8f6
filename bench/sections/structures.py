"""Sections "shapes" and "years": single sparse problems, whose structure bvi must detect."""

from collections.abc import Iterator
from functools import partial

from bench.measurement import Measurement, compute_speedup, compute_time_ratio, report_peak_memory
from bench.solves import CaseBuilder, time_bvi, time_reference_solver
from tests.support.affine_case import AffineCase
from tests.support.sparse_structures import (
    build_expansion_case,
    build_flattened_market_case,
    build_mesh_case,
    build_network_case,
    build_tree_case,
    shuffle_case,
)

QP_REFERENCES = ("PIQP", "Clarabel")
LP_REFERENCES = (*QP_REFERENCES, "HiGHS IPX", "HiGHS HiPO")

build_capped_expansion_case = partial(build_expansion_case, with_storage=True, with_cap=True)

# Each problem's name, builder, reference solvers and target speedup.
WORKLOADS = (
    ("market(4000), flattened", partial(build_flattened_market_case, 4000), QP_REFERENCES, 12),
    ("expansion", partial(build_expansion_case, 9, 720), LP_REFERENCES, 4),
    (
        "expansion with storage",
        partial(build_expansion_case, 9, 720, with_storage=True),
        LP_REFERENCES,
        5,
    ),
    (
        "expansion with storage and a cap",
        partial(build_capped_expansion_case, 3, 2190),
        LP_REFERENCES,
        4,
    ),
    ("a tree of 3,280 nodes", partial(build_tree_case, 8), QP_REFERENCES, 4),
    ("a first stage of 760 pipes", partial(build_network_case, 20, 20), QP_REFERENCES, 6),
    ("a mesh of 300 x 300", partial(build_mesh_case, 300, 2), QP_REFERENCES, 5),
    ("a mesh of 35 x 35 x 35", partial(build_mesh_case, 35, 3), QP_REFERENCES, 3),
)


def _build_shuffled_case(build_case: CaseBuilder) -> AffineCase:
    return shuffle_case(build_case())


def benchmark_sparse_structures() -> Iterator[Measurement]:
    """Yield the speedup on each of `WORKLOADS`, with its rows and variables shuffled."""
    for workload, build_case, solvers, min_speedup in WORKLOADS:
        build_shuffled = partial(_build_shuffled_case, build_case)
        timing = time_bvi("bvi", build_shuffled)
        references = [time_reference_solver(solver, build_shuffled) for solver in solvers]
        yield compute_speedup(workload, timing, references, min_speedup)


def benchmark_long_horizons() -> Iterator[Measurement]:
    """Yield the growth of time and memory with the hours that storage and a cap couple."""
    short, long = (
        time_bvi(f"{hour_count} hours", partial(build_capped_expansion_case, 3, hour_count))
        for hour_count in (876, 8760)
    )
    yield compute_time_ratio(
        "ten times the hours, with storage and a cap", long, short, max_ratio=16
    )
    largest = time_bvi("bvi", partial(build_capped_expansion_case, 20, 8760))
    yield report_peak_memory("twenty years of 8,760 hours", largest, max_gigabytes=6)
