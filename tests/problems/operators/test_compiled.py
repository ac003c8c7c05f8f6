"""Operators that are compiled with Cython and passed as `scipy.LowLevelCallable`."""

import importlib.util
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import LowLevelCallable

import bvi
from bvi._ipm.linearization import linearize_system
from bvi._problems.operators.user_functions import UserTerm
from tests.directories import FILES_DIRECTORY

BUILD_SCRIPT = """
import bvi, setuptools, Cython.Build
module = setuptools.Extension("cubic", ["cubic.pyx"], include_dirs=[bvi.get_include()])
setuptools.setup(ext_modules=Cython.Build.cythonize(module, include_path=[bvi.get_include()]))
"""


@pytest.fixture(scope="module")
def cubic_module(tmp_path_factory):
    directory = tmp_path_factory.mktemp("cython")
    shutil.copy(FILES_DIRECTORY / "cubic.pyx", directory)
    command = [sys.executable, "-c", BUILD_SCRIPT, "build_ext", "--inplace"]
    subprocess.run(command, cwd=directory, check=True)
    spec = importlib.util.spec_from_file_location("cubic", next(directory.glob("cubic.cp*")))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def build_problem(module, function_name, jacobian_name=None):
    F = bvi.ScenarioOperator(
        LowLevelCallable.from_cython(module, function_name),
        LowLevelCallable.from_cython(module, jacobian_name) if jacobian_name else None,
    )
    return bvi.TwoStageProblem(F, x_bounds=(0, [9, 9, 2]), probabilities=np.full(200, 1 / 200))


@pytest.mark.parametrize(
    ("method", "jacobian_name"),
    [("newton", "evaluate_jacobian"), ("benders", None), ("extragradient", None)],
)
def test_compiled_operator_is_solved(cubic_module, method, jacobian_name):
    problem = build_problem(cubic_module, "evaluate_operator", jacobian_name)
    result = bvi.solve(problem, method, threads=2)
    x = result.x[:, 0]
    assert result.success
    np.testing.assert_allclose(x**3 + x, np.arange(1, 201), atol=1e-6)
    np.testing.assert_allclose(result.x[:, 2], np.minimum(x, 2), atol=1e-3)


def test_compiled_operator_with_sparsity_is_linearized_without_python(cubic_module, monkeypatch):
    functions = ("evaluate_operator", "evaluate_jacobian")
    F = bvi.ScenarioOperator(
        *(LowLevelCallable.from_cython(cubic_module, name) for name in functions),
        sparsity=np.ones((3, 3)),
    )
    problem = bvi.TwoStageProblem(F, x_bounds=(0, [9, 9, 2]), probabilities=np.full(9, 1 / 9))
    monkeypatch.delattr(UserTerm, "evaluate_jacobian")
    x = np.tile([1.0, 2.0, 3.0], (9, 1))
    model = linearize_system(problem.form.build_system(), x, np.zeros(0))
    # The third variable is projected onto its upper bound.
    np.testing.assert_allclose(model.terms[-1].matrix.to_dense(), [np.diag([4, 13, 13])] * 9)


def test_compiled_operator_error_code_raises(cubic_module):
    with pytest.raises(RuntimeError, match="returned 7 in scenario 70"):
        bvi.solve(build_problem(cubic_module, "return_error_code"), threads=2)
