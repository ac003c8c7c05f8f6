"""`bvi.save` and `bvi.load`, and the sample files of each format version."""

import json
import os
import shutil
import zipfile
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import bvi
from tests.directories import FILES_DIRECTORY
from tests.support.games import DUOPOLY_RISK_MEASURES, build_duopoly_game, build_infeasible_problem
from tests.support.known_solution import generate_regular_case

PROGRAM_MPS = """NAME program
OBJSENSE
    {sense}
ROWS
 N cost
 G demand
 L band
 E link
COLUMNS
 x cost 3 demand 1
 x band 1 link 1
 y cost 1 band 1
 y link -2
RHS
 rhs demand 2 band 9
 rhs cost -3
RANGES
 range band 7
BOUNDS
 UP bound y 4
QUADOBJ
 y y {curvature}
ENDATA
"""


def build_two_stage_problem():
    case, _ = generate_regular_case(0)
    z_constraint = LinearConstraint(
        np.tril(np.ones((4, 3))), [-np.inf, -50, -40, -np.inf], [60, 50, np.inf, np.inf]
    )
    F = bvi.Affine(case.M, case.c) + bvi.PiecewiseLinear([0, 1], [-1, 0.5, 2], [1, 4])
    return case.build_problem(F=F, z_constraints=z_constraint)


def build_vi():
    sets = [bvi.Simplex([0, 1]), bvi.Ball([2, 3], 2.0), LinearConstraint([1, 0, 1, 0], -1, -1)]
    return bvi.VI(bvi.Affine(np.eye(4), [1, 2, 3, 4]), constraints=sets, blocks=list("aabb"))


# The keys are also the names of the samples of version 1.
PROBLEM_BUILDERS = {
    "two-stage": build_two_stage_problem,
    "vi": build_vi,
    "game": lambda: build_duopoly_game([DUOPOLY_RISK_MEASURES[0], bvi.Expectation()]),
    "infeasible": build_infeasible_problem,
}


def convert_to_containers(value):
    """Return `value` with its dataclasses as dicts and its tuples as lists."""
    if is_dataclass(value):
        names = [field.name for field in fields(value) if field.compare]
        return {name: convert_to_containers(getattr(value, name)) for name in names}
    return [convert_to_containers(item) for item in value] if isinstance(value, tuple) else value


def load_sample(version, name):
    return bvi.load(FILES_DIRECTORY / f"version-{version}" / f"{name}.bvi")


def read_archive(path):
    """Return the manifest of a saved file with its arrays in place, without using bvi's reader."""
    with zipfile.ZipFile(path) as archive:

        def decode_object(item):
            if item.keys() == {"array"}:
                with archive.open(item["array"]) as member:
                    return np.lib.format.read_array(member)
            if {"rows", "cols", "values"} <= item.keys():
                # The order of a sparse matrix's entries has no meaning, so it is normalized.
                order = np.lexsort((item["cols"], item["rows"]))
                return item | {key: item[key][..., order] for key in ("rows", "cols", "values")}
            return item

        return json.loads(archive.read("bvi.json"), object_hook=decode_object)


def assert_contains(actual, expected, location):
    """Assert that `actual` has every key and value of `expected`. Later versions add keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in actual, f"{location}.{key} is missing"
            assert_contains(actual[key], value, f"{location}.{key}")
    elif isinstance(expected, list):
        assert len(actual) >= len(expected), f"{location} has too few items"
        for index, value in enumerate(expected):
            assert_contains(actual[index], value, f"{location}[{index}]")
    else:
        np.testing.assert_array_equal(actual, expected, err_msg=location, strict=True)


def find_samples(kind):
    paths = sorted(FILES_DIRECTORY.glob(f"version-*/*.{kind}.bvi"))
    assert paths
    return [pytest.param(path, id=f"{path.parent.name}/{path.name}") for path in paths]


@pytest.mark.parametrize("name", PROBLEM_BUILDERS)
def test_save_and_load_round_trip(tmp_path, name):
    problem, path = PROBLEM_BUILDERS[name](), tmp_path / "file.bvi"
    expected = bvi.solve(problem)
    bvi.save(path, expected)
    np.testing.assert_equal(convert_to_containers(bvi.load(path)), convert_to_containers(expected))
    bvi.save(path, problem)
    result = bvi.solve(bvi.load(path))
    assert result.status == expected.status
    np.testing.assert_allclose(
        np.r_[result.x.ravel(), *result.multipliers],
        np.r_[expected.x.ravel(), *expected.multipliers],
        atol=1e-6,
    )
    assert os.listdir(tmp_path) == ["file.bvi"]


def test_save_rejects_problem_with_function(tmp_path):
    with pytest.raises(ValueError, match="F contains a function"):
        bvi.save(tmp_path / "file", bvi.VI(bvi.Operator(np.sin, size=1)))
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("path", [*find_samples("problem"), *find_samples("result")])
def test_load_keeps_every_stored_key_and_array(tmp_path, path):
    """A value that `load` dropped could not reappear in the file that `save` then writes."""
    stored = read_archive(path)
    bvi.save(tmp_path / "copy.bvi", bvi.load(path))
    kind = stored["kind"]
    assert_contains(read_archive(tmp_path / "copy.bvi")[kind], stored[kind], kind)


@pytest.mark.parametrize("path", find_samples("result"))
def test_load_sets_public_attributes_of_result(path):
    stored = read_archive(path)["result"]
    for internal_key in ("labels", "other_multipliers", "values"):
        stored.pop(internal_key, None)
    result = bvi.load(path)
    attributes = convert_to_containers(result) | {"not_unique": result.not_unique}
    assert_contains(attributes, stored, "result")


@pytest.mark.parametrize("path", find_samples("checkpoint"))
def test_checkpoint_sample_resumes_with_every_stored_array(tmp_path, path):
    stored, copy_path = read_archive(path), shutil.copy(path, tmp_path / "run")
    problem = bvi.load(path.with_name(path.name.replace("checkpoint", "problem")))
    os.utime(copy_path, (0, 0))
    result = bvi.solve(problem, max_iter=0, checkpoint=copy_path)
    assert result.success
    assert_contains(vars(result), {part: stored[part] for part in ("x", "z", "mu")}, "result")
    (written_path,) = (file for file in tmp_path.iterdir() if os.path.getmtime(file) > 0)
    written = read_archive(written_path)
    del stored["version"]
    # The fingerprint's samples are computed again, so their last bits depend on the SIMD build.
    np.testing.assert_array_max_ulp(written["samples"], stored.pop("samples"), maxulp=4)
    assert_contains(written, stored, "checkpoint")


@pytest.mark.parametrize("name", PROBLEM_BUILDERS)
def test_load_reads_version_1(name):
    problem, stored = load_sample(1, f"{name}.problem"), load_sample(1, f"{name}.result")
    expected_status = "infeasible" if name == "infeasible" else "solved"
    assert bvi.solve(problem).status == stored.status == expected_status
    assert bvi.solve(problem, start=stored, max_iter=0).success == stored.success
    assert len(stored.history) == stored.iterations


def test_load_reads_version_2():
    stored = load_sample(2, "labelled.result")
    assert stored.to_xarray()["firm.x"].sel(scenario="wet", zone="south") == pytest.approx(4)
    assert 0 <= stored.gap < 1e-6
    problem, stored = load_sample(2, "tree.problem"), load_sample(2, "tree.result")
    assert stored.objective == pytest.approx(bvi.solve(problem).objective)
    assert bvi.solve(problem, start=stored, max_iter=0).success


def test_load_reads_version_4():
    stored = load_sample(4, "labels.result")
    assert stored.threads == 1
    assert stored.internals.labels.markets == {"price"}
    assert stored.to_xarray().indexes["band"].equals(pd.IntervalIndex.from_breaks([0, 10, 20]))
    assert bvi.solve(load_sample(4, "program.problem")).objective == pytest.approx(10.5)


@pytest.mark.parametrize("sense", ["MIN", "MAX"])
def test_save_keeps_names_duals_and_objective_of_mps_problem(tmp_path, sense):
    curvature = 1 if sense == "MIN" else -1
    (tmp_path / "program.mps").write_text(PROGRAM_MPS.format(sense=sense, curvature=curvature))
    problem = bvi.read_mps(tmp_path / "program.mps")
    bvi.save(tmp_path / "program.bvi", problem)
    expected, actual = bvi.solve(problem), bvi.solve(bvi.load(tmp_path / "program.bvi"))
    assert actual.success
    assert actual.names == expected.names
    assert actual.objective == pytest.approx(expected.objective)
    np.testing.assert_allclose(np.r_[actual.x, actual.mu], np.r_[expected.x, expected.mu])


def test_load_reads_version_3():
    stored = load_sample(3, "study.result")
    assert stored["tax"] == 5
    assert stored["spent"] == pytest.approx(stored["x"].sum())
    assert str(stored.to_xarray().indexes["time"].tz) == "Europe/Oslo"
