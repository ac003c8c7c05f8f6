"""Distributed solves. Each test launches a program of `tests/support/mpi_programs.py`."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

import bvi
from tests.directories import FILES_DIRECTORY, TESTS_DIRECTORY

MPI_PROGRAMS_PATH = TESTS_DIRECTORY / "support" / "mpi_programs.py"
MPIEXEC = shutil.which(
    "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
)
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is missing: pip install mpich")


@pytest.fixture
def run_mpi(run_python):
    """Return a function that runs Python with the specified arguments on `rank_count` ranks."""
    return lambda rank_count, *arguments: run_python(
        *arguments, launcher=[MPIEXEC, "-n", str(rank_count)], MPIEXEC_TIMEOUT="200"
    )


@pytest.mark.parametrize("rank_count", [1, 2, 3])
@pytest.mark.parametrize(
    "program",
    [
        "check_solutions",
        "check_homotopy",
        "check_local_minima",
        "check_analyses",
        "check_problem_structures",
        "check_error_propagation",
    ],
)
def test_mpi_program_passes_on_all_ranks(run_mpi, rank_count, program):
    process = run_mpi(rank_count, "-m", "mpi4py", MPI_PROGRAMS_PATH, program)
    assert process.returncode == 0, process.stderr


def test_mpi_job_aborts_on_uncaught_error_in_one_rank(run_mpi):
    process = run_mpi(2, MPI_PROGRAMS_PATH, "raise_on_last_rank")
    assert process.returncode == 1
    assert "d is nan" in process.stderr


@pytest.mark.parametrize("rank_count", [2, 3])
def test_mpi_solve_resumes_after_rank_is_killed(run_mpi, rank_count):
    assert run_mpi(rank_count, MPI_PROGRAMS_PATH, "kill_last_rank").returncode != 0
    process = run_mpi(rank_count, "-m", "mpi4py", MPI_PROGRAMS_PATH, "check_resume")
    assert process.returncode == 0, process.stderr


def test_mpi_command_line_distributes_scenarios_and_prints_once(run_mpi, tmp_path):
    stem = FILES_DIRECTORY / "shop"
    problem = bvi.read_smps(*(f"{stem}.{suffix}" for suffix in ("cor", "tim", "sto")))
    bvi.save(tmp_path / "shop.bvi", problem)
    for source in (stem, "shop.bvi"):
        process = run_mpi(2, "-m", "bvi", "solve", source, "--json", "--output", "out.bvi")
        assert json.loads(process.stdout)["objective"] == pytest.approx(70)
        assert bvi.load(tmp_path / "out.bvi")["RUSH"] == pytest.approx([0, 0, 20], abs=1e-5)
    assert run_mpi(2, "-m", "bvi", "demo", "--hours", "9").stdout.count("newton: solved") == 1
    failed_process = run_mpi(2, "-m", "bvi", "solve", "missing")
    assert (failed_process.returncode, failed_process.stderr.count("bvi: error")) == (2, 1)
