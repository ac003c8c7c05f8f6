"""The `bvi solve` command."""

import gzip
import json
from compression import zstd
from pathlib import Path

import pytest

import bvi
from tests.formats.test_mps import BAKERY_MPS
from tests.support.games import build_infeasible_problem


@pytest.mark.parametrize("paths", ["shop", "shop.cor", "shop.sto shop.cor shop.tim", "."])
def test_solve_command_finds_smps_files(run_command, paths):
    exit_code, stdout, _ = run_command(
        f"solve {paths} --json --verbose --method benders --tol 1e-8 --threads 1"
    )
    summary = json.loads(stdout)
    assert (exit_code, summary["status"], summary["method"]) == (0, "solved", "benders")
    assert (summary["objective"], summary["first_stage"]["ORDER"]) == pytest.approx((70, 20))


@pytest.mark.parametrize("name", ["plan.lp", "plan.LP.gz"])
def test_solve_command_asks_for_mps_instead_of_lp_file(run_command, name):
    Path(name).write_text("min\n obj: x\nend\n")
    exit_code, _, stderr = run_command(f"solve {name}")
    assert exit_code == 2
    assert "write the model as MPS" in stderr


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("zst", zstd)])
def test_solve_command_reads_compressed_mps_file(run_command, suffix, module):
    Path(f"BAKERY.MPS.{suffix}").write_bytes(module.compress(BAKERY_MPS.encode()))
    exit_code, stdout, _ = run_command(f"solve BAKERY.MPS.{suffix}")
    assert exit_code == 0
    assert "27" in stdout


def test_solve_command_writes_result_plot_and_csv(run_command):
    assert run_command("solve shop --output out.bvi --plot out.png").exit_code == 0
    assert bvi.load("out.bvi").objective == pytest.approx(70)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    bvi.save("shop.bvi", bvi.read_smps("shop.cor", "shop.tim", "shop.sto"))
    assert "objective   70" in run_command("solve shop.bvi --output OUT.CSV").stdout
    assert "ORDER" in Path("OUT.CSV").read_text()


def test_solve_command_exit_code_reflects_status(run_command):
    bvi.save("infeasible.bvi", build_infeasible_problem())
    assert run_command("solve infeasible.bvi").exit_code == 3
    assert run_command("solve shop --time-limit 0").exit_code == 1
