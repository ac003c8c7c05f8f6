"""Selection of the SIMD build, and loading of the bundled METIS."""

import platform
import sys

import pytest

from bvi._native import find_available_builds

SOLVE_MESH_SCRIPT = """
import bvi
from tests.support.sparse_structures import build_mesh_case
assert bvi.solve(build_mesh_case(13, 3).build_problem()).success
"""

requires_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's dynamic loader")


@pytest.mark.parametrize("build", find_available_builds())
def test_loader_selects_build_from_environment(run_python, build):
    script = "from bvi._native import core; print(core.__name__)"
    process = run_python("-c", script, BVI_SIMD=build.upper())
    assert process.stdout.strip() == f"bvi._native._{build}"


def test_loader_rejects_unknown_build(run_python):
    process = run_python("-c", "import bvi; bvi.solve", BVI_SIMD="neon")
    assert "BVI_SIMD is 'neon'" in process.stderr


@requires_linux
@pytest.mark.skipif(platform.machine() != "x86_64", reason="METIS needs AVX2 only on x86-64")
def test_loader_skips_metis_under_baseline_build(run_python):
    script = SOLVE_MESH_SCRIPT + (
        "from bvi._native import ORDERING_LIBRARY\n"
        "assert ORDERING_LIBRARY is None\n"
        "print(open('/proc/self/maps').read())"
    )
    process = run_python("-c", script, BVI_SIMD="baseline")
    assert process.returncode == 0, process.stderr
    mapped_files = {line.rpartition("/")[2].lower() for line in process.stdout.splitlines()}
    assert any(name.startswith("_baseline") for name in mapped_files)
    assert not [name for name in mapped_files if "metis" in name or "gklib" in name]


@requires_linux
def test_loader_does_not_take_libmetis_soname(run_python):
    """Another library that links to libmetis.so must not receive the bundled copy."""
    script = SOLVE_MESH_SCRIPT + (
        "import ctypes, os, pytest\n"
        "with pytest.raises(OSError):\n"
        "    ctypes.CDLL('libmetis.so', os.RTLD_NOLOAD)"
    )
    process = run_python("-c", script)
    assert process.returncode == 0, process.stderr
