"""Checkpoints: resuming a killed solve, and surviving failed writes."""

import errno
import json
import os
import shutil
import zipfile

import numpy as np
import pytest

import bvi
from bvi.examples import Market, synthetic_series
from tests.directories import FILES_DIRECTORY
from tests.model.builders import build_reservoir_model, build_shrinkage_model
from tests.solve.builders import build_regular_problem
from tests.support.games import DUOPOLY_RISK_MEASURES, build_duopoly_game

EXIT_DURING_SOLVE_SCRIPT = """
import os, sys, bvi
from bvi.examples import Market, synthetic_series
bvi.solve(
    Market(synthetic_series(40)).problem,
    method=sys.argv[1],
    checkpoint=bvi.Checkpoint("run", every=0),
    callback=lambda record: record.residual < 1e-3 and os._exit(9),
)
"""
EXIT_DURING_WRITE_SCRIPT = """
import os, bvi
from tests.solve.builders import build_regular_problem
os.fsync = lambda descriptor: os._exit(9)
bvi.solve(build_regular_problem(0), checkpoint="run")
"""


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_checkpoint_resumes_killed_solve(run_python, tmp_path, method):
    assert run_python("-c", EXIT_DURING_SOLVE_SCRIPT, method).returncode == 9
    problem = Market(synthetic_series(40)).problem
    resumed = bvi.solve(problem, method, checkpoint=tmp_path / "run")
    assert resumed.success
    assert resumed.iterations < 0.7 * bvi.solve(problem, method).iterations


def test_checkpoint_survives_kill_or_full_disk_during_write(run_python, tmp_path, monkeypatch):
    problem, path = build_regular_problem(0), tmp_path / "run"
    bvi.solve(problem, max_iter=2, checkpoint=path)
    original_bytes = path.read_bytes()
    assert run_python("-c", EXIT_DURING_WRITE_SCRIPT).returncode == 9

    def raise_disk_full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.warns(UserWarning, match="checkpoint was not updated.*No space"):
        assert bvi.solve(problem, checkpoint=bvi.Checkpoint(path, every=0)).success
    assert path.read_bytes() == original_bytes


def build_clipped_problem(upper_limit):
    resolvent = bvi.Resolvent(lambda v, step: np.minimum(v, upper_limit))
    return bvi.VI(bvi.Affine(np.eye(2), [-9, -9]) + resolvent)


def build_kinked_problem(slope):
    """Return a problem whose F depends on `slope` only between 40 and 60."""
    return bvi.VI(
        bvi.Operator(lambda x: x - 50 + slope * np.maximum(10 - abs(x - 50), 0) ** 2, size=1)
    )


def build_entropic_game(aversion):
    def compute_gradient(costs, probabilities):
        weights = probabilities * np.exp(aversion * (costs - costs.max()))
        return weights / weights.sum()

    def compute_value(costs, probabilities):
        return np.log(probabilities @ np.exp(aversion * costs)) / aversion

    return build_duopoly_game([bvi.RiskMeasure(compute_value, compute_gradient), bvi.Expectation()])


def build_model(load):
    model = bvi.Model()
    firm = model.player("firm")
    firm.minimize(second=(firm.variable("x", lower=0) - model.parameter("load", load)) ** 2)
    return model


def rewrite_manifest(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["bvi.json"] = json.dumps(json.loads(members["bvi.json"]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


@pytest.mark.parametrize(
    ("version", "problem", "other_problem"),
    [
        (2, build_model([1.0, 2.0]), build_model([7.0, 9.0])),
        (3, build_clipped_problem(1), build_clipped_problem(2)),
    ],
    ids=["model", "resolvent"],
)
def test_checkpoint_that_cannot_be_verified_is_kept(tmp_path, version, problem, other_problem):
    path = tmp_path / "run"
    bvi.solve(problem, checkpoint=path)
    rewrite_manifest(path, version=version)
    original_bytes = path.read_bytes()
    assert bvi.solve(other_problem, checkpoint=path).success
    assert bvi.solve(other_problem, checkpoint=path, max_iter=0).success
    assert path.read_bytes() == original_bytes


def test_checkpoint_written_by_concurrent_solve_is_kept(tmp_path):
    path, other_problem = tmp_path / "run", build_regular_problem(1)
    with pytest.warns(UserWarning, match="checkpoint of a different problem"):
        bvi.solve(
            build_regular_problem(0),
            checkpoint=path,
            callback=lambda record: bvi.solve(other_problem, checkpoint=path),
        )
    assert bvi.solve(other_problem, checkpoint=path, max_iter=0).success


@pytest.mark.parametrize(
    ("problem", "other_problem"),
    [
        (build_regular_problem(0), build_regular_problem(1)),
        (
            build_duopoly_game(DUOPOLY_RISK_MEASURES),
            build_duopoly_game(DUOPOLY_RISK_MEASURES[::-1]),
        ),
        (bvi.VI(bvi.Operator(np.sinh, size=2)), bvi.VI(bvi.Operator(np.tanh, size=2))),
        (
            bvi.VI(bvi.Operator(lambda x: x, size=1), (-5, 5)),
            bvi.VI(bvi.Operator(np.abs, size=1), (-5, 5)),
        ),
        (build_kinked_problem(0.0), build_kinked_problem(0.01)),
        (build_clipped_problem(1), build_clipped_problem(2)),
        (build_clipped_problem(5e4), build_clipped_problem(6e4)),
        (build_clipped_problem(20), bvi.VI(bvi.Affine(np.eye(2), [-9, -9]))),
        (build_entropic_game(1e-3), build_entropic_game(2e-3)),
        (
            build_duopoly_game([bvi.AVaR(0.5, 0.5, tau=1e-3), bvi.Expectation()]),
            build_duopoly_game([bvi.AVaR(0.5, 0.5, tau=2e-3), bvi.Expectation()]),
        ),
    ],
    ids=[
        "data",
        "risk measures",
        "function",
        "negative arguments",
        "near the solution",
        "resolvent",
        "inactive resolvent",
        "no resolvent",
        "risk function",
        "smoothing",
    ],
)
def test_checkpoint_of_different_problem_is_rejected_and_kept(tmp_path, problem, other_problem):
    path = tmp_path / "run"
    bvi.solve(problem, checkpoint=path)
    original_bytes = path.read_bytes()
    with pytest.raises(ValueError, match="checkpoint of a different problem"):
        bvi.solve(other_problem, checkpoint=path)
    assert path.read_bytes() == original_bytes
    assert bvi.solve(problem, checkpoint=path, max_iter=0).success


@pytest.mark.parametrize(
    "other_risk",
    [
        bvi.AVaR(0.6, 0.5, tau=0.1),
        bvi.AVaR(0.5, 0.6, tau=0.1),
        bvi.AVaR(0.5, 0.5, tau=0.2),
        bvi.AVaR(0.5, 0.5, tau=0.1, smoothing="softplus"),
    ],
    ids=["level", "weight", "tau", "smoothing"],
)
def test_checkpoint_identifies_risk_measure_on_tree(tmp_path, other_risk):
    bvi.solve(build_reservoir_model(risk=bvi.AVaR(0.5, 0.5, tau=0.1)), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="checkpoint of a different problem"):
        bvi.solve(build_reservoir_model(risk=other_risk), checkpoint=tmp_path / "run")


def test_checkpoint_is_not_written_before_first_iteration(tmp_path):
    problem, path = build_regular_problem(0), tmp_path / "run"
    bvi.solve(problem, max_iter=2, checkpoint=path)
    os.utime(path, (0, 0))
    assert bvi.solve(problem, time_limit=0, checkpoint=path).status == "time_limit"
    assert os.path.getmtime(path) == 0


@pytest.mark.parametrize("version", [4, 5])
def test_stored_checkpoint_of_model_with_norm_resumes(tmp_path, version):
    sample = FILES_DIRECTORY / f"version-{version}" / "norm.model-checkpoint.bvi"
    path = shutil.copy(sample, tmp_path)
    model = build_shrinkage_model(np.array([[3.0, 4.0], [0.0, 9.0]]), 0.0, 1.0)
    start = model.solve(checkpoint=path, max_iter=0)
    assert start["player.x"] == pytest.approx(np.array([[2.4, 3.2], [0, 8]]), abs=1e-5)
    assert start.success == (version == 5)
    assert model.solve(checkpoint=path).success
