"""The limits on CPUs and memory that affinity and control groups impose."""

import os

import pytest

import bvi
from bvi._utils import resource_limits
from bvi.examples import Market, synthetic_series


def test_count_usable_cpus_respects_affinity_and_cgroup_quota(monkeypatch, tmp_path):
    monkeypatch.setattr(resource_limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "process_cpu_count", lambda: 6)
    assert resource_limits.count_usable_cpus() == 6
    (tmp_path / "cpu.max").write_text("250000 100000\n")
    resource_limits._read_cpu_quotas.cache_clear()
    assert resource_limits.count_usable_cpus() == 3


@pytest.mark.parametrize(
    ("value", "expected"), [("1", 1), (" 2 ", 2), ("3,1", 3), ("64", 6), ("", 6), ("0", 6)]
)
def test_resolve_thread_count_obeys_omp_num_threads(monkeypatch, value, expected):
    monkeypatch.setattr(resource_limits, "count_usable_cpus", lambda: 6)
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    problem = bvi.VI(bvi.Affine([[1.0]], [-1.0]))
    assert bvi.solve(problem).threads == expected
    assert bvi.solve(problem, threads=5).threads == 5
    assert resource_limits.resolve_thread_count(process_count=3) == min(expected, 2)


def test_require_memory_raises_before_allocation(monkeypatch, tmp_path):
    problem = Market(synthetic_series(30_000)).problem
    monkeypatch.setattr(resource_limits, "CGROUP_ROOT", tmp_path)
    (tmp_path / "memory.max").write_text("1000000\n")
    for method in ("newton", "benders", "extragradient"):
        with pytest.raises(MemoryError, match=r"needs about [\d.]+ GB, but 0.001 GB are free"):
            bvi.solve(problem, method)
