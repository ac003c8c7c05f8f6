"""Section "kernels": three compiled kernels against what else a Python user can run."""

from collections.abc import Iterator

from bench.measurement import Measurement
from bench.sections.kernels.avar import benchmark_avar
from bench.sections.kernels.box_qp import benchmark_box_qp
from bench.sections.kernels.projection import benchmark_projection


def benchmark_kernels() -> Iterator[Measurement]:
    """Yield the speedups of the box QP, the projection methods and the AVaR."""
    yield from benchmark_box_qp()
    yield from benchmark_projection()
    yield from benchmark_avar()
