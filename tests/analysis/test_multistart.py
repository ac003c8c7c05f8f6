"""`bvi.equilibria`, the search for several solutions."""

import pytest

import bvi


def test_equilibria_finds_three_roots_reproducibly():
    model = bvi.Model()
    x = model.variable("x", lower=0)
    model.complementarity(x, (x - 1) * (x - 2) * (x - 4))
    results = bvi.equilibria(model)
    assert sorted(result["x"][0] for result in results) == pytest.approx([1, 2, 4], abs=1e-5)
    assert "proves nothing" in results[0].message
    assert [result["x"] for result in bvi.equilibria(model)] == [result["x"] for result in results]


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1.0, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_equilibria_does_not_depend_on_units(unit, seed):
    problem = bvi.VI(bvi.Affine([[1, 2], [2, 1]], [-unit, -unit]), bounds=(0, None))
    actual = sorted(
        (result.x / unit).round(3).tolist() for result in bvi.equilibria(problem, seed=seed)
    )
    assert actual == [[0, 1], [0.333, 0.333], [1, 0]]


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("seed", range(3))
def test_equilibria_finds_vertices_of_coordination_game(unit, seed):
    F = bvi.Affine([[0, -3], [-3, 0]], [unit, unit])
    results = bvi.equilibria(bvi.VI(F, bounds=(0, unit)), seed=seed)
    actual = sorted((result.x / unit).round(3).tolist() for result in results)
    assert actual == [[0, 0], [0.333, 0.333], [1, 1]]


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_equilibria_returns_degenerate_solution_once(unit):
    problem = bvi.VI(bvi.Affine([[2, 1], [1, 2]], [-2 * unit, -unit]), bounds=(0, None))
    assert len(bvi.equilibria(problem)) == 1


def test_equilibria_rejects_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="checkpoint"):
        bvi.equilibria(bvi.VI(bvi.Affine([[1]], [-1])), checkpoint=tmp_path / "run.bvi")


def test_equilibria_applies_time_limit_to_whole_search():
    results = bvi.equilibria(bvi.VI(bvi.Affine([[1]], [-1])), start=[1.0], time_limit=0)
    assert "from 1 starts, stopped by time_limit" in results[0].message


@pytest.mark.parametrize("unit", [1e-2, 1e4])
@pytest.mark.parametrize("seed", range(3))
def test_equilibria_infers_scale_of_nonlinear_problem_from_root_at_zero(unit, seed):
    F = bvi.Operator(lambda x: x * (x / unit - 1) * (x / unit - 2), size=1)
    results = bvi.equilibria(bvi.VI(F, bounds=(0, None)), seed=seed)
    actual = sorted(result.x.item() / unit for result in results)
    assert actual == pytest.approx([0, 1, 2], abs=1e-3)
