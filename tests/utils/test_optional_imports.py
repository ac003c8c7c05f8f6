"""Imports of the packages that the extras install."""

import sys

import pytest

from bvi._utils.optional_imports import import_optional


def test_import_optional_error_names_package_and_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(
        ImportError, match=r"to_xarray needs xarray.*pip install xarray.*\[xarray\]"
    ):
        import_optional("xarray", "xarray", "to_xarray")


def test_optional_packages_are_not_imported_by_solve(run_python):
    # SciPy is required, but scipy.optimize takes 40 MB and few solves need it.
    optional_modules = {"mpi4py", "casadi", "pandas", "matplotlib", "scipy.optimize"}
    script = "import sys, bvi._cli; bvi.solve(bvi.VI(bvi.Affine([[1]], [1]))); print(*sys.modules)"
    imported_modules = set(run_python("-c", script).stdout.split())
    assert "bvi" in imported_modules
    assert not imported_modules & optional_modules
