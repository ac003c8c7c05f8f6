"""The public names: their docstrings, examples and type hints, and the contents of the package."""

import doctest
import functools
import inspect
import re
import typing
from enum import Enum
from importlib import import_module
from pathlib import Path

import pytest

import bvi
from bvi._native import ORDERING_LIBRARY, SIMD_BUILD
from bvi._utils.resource_limits import resolve_thread_count

PUBLIC_MODULES = {
    name: import_module(name)
    for name in ("bvi", "bvi.examples", "bvi.linopy", "bvi.mpi", "bvi.plot", "bvi.pyomo")
}
PROPERTY_TYPES = (property, functools.cached_property)
# `internals` is the one field of `Result` that is not public.
NONPUBLIC_PARAMETER_NAMES = ("self", "internals")


def is_internal(member):
    """Return whether `member` is marked for omission from the API reference."""
    return ":meta private:" in (inspect.getdoc(member) or "")


def find_public_members(cls):
    """Return the public methods and properties that `cls` defines or inherits from bvi."""
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] == "bvi":
            members |= vars(base)
    return {
        name: member
        for name, attribute in members.items()
        if not name.startswith("_") or name == "__call__"
        if inspect.isfunction(attribute)
        or isinstance(attribute, (classmethod, staticmethod, *PROPERTY_TYPES))
        if not is_internal(member := getattr(cls, name))
    }


def find_public_objects():
    """Return every public function, class, method and property, by qualified name."""
    objects = {}
    for module_name, module in PUBLIC_MODULES.items():
        for name in getattr(module, "__all__", ()):
            if callable(value := getattr(module, name)):
                objects[f"{module_name}.{name}"] = value
            if inspect.isclass(value):
                for member_name, member in find_public_members(value).items():
                    objects[f"{module_name}.{name}.{member_name}"] = member
    return objects


def get_function(public_object):
    """Return the function that implements a call or a property access, or None."""
    if isinstance(public_object, PROPERTY_TYPES):
        return getattr(public_object, "fget", None) or public_object.func
    if inspect.isclass(public_object):
        return next(
            filter(inspect.isfunction, (public_object.__init__, public_object.__new__)), None
        )
    return public_object


def get_parameters(public_object):
    """Return the parameters that a user may pass to `public_object`."""
    if isinstance(public_object, PROPERTY_TYPES) or (
        inspect.isclass(public_object) and issubclass(public_object, Enum)
    ):
        return []
    parameters = inspect.signature(public_object).parameters.values()
    return [
        parameter
        for parameter in parameters
        if parameter.name not in NONPUBLIC_PARAMETER_NAMES and not parameter.name.startswith("_")
    ]


def find_documented_names(docstring):
    """Return the names of the entries in the Parameters and Attributes sections."""
    names = set()
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        if title in ("Parameters", "Other Parameters", "Attributes"):
            for line in body.splitlines():
                if line[:1].strip():
                    names.update(re.findall(r"\w+", line.partition(":")[0]))
    return names


PUBLIC_OBJECTS = find_public_objects()
DOCSTRINGS = {
    name: inspect.getdoc(value) or "" for name, value in (PUBLIC_MODULES | PUBLIC_OBJECTS).items()
}

for_each_public_object = pytest.mark.parametrize("name", PUBLIC_OBJECTS)


@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if ">>>" in text])
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    test = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {}, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert outcome.failed == 0, "".join(report)


@pytest.mark.parametrize("name", ["solve", "Model", "TwoStageProblem", "StochasticGame", "VI"])
def test_docstring_of_main_entry_point_has_example(name):
    assert ">>>" in DOCSTRINGS[f"bvi.{name}"]


@for_each_public_object
def test_docstring_names_every_parameter(name):
    docstring = DOCSTRINGS[name]
    # A dataclass or a named tuple without a docstring gets its signature as one.
    assert docstring and not docstring.startswith(name.rpartition(".")[2] + "(")
    parameter_names = {parameter.name for parameter in get_parameters(PUBLIC_OBJECTS[name])}
    assert parameter_names <= find_documented_names(docstring)


@for_each_public_object
def test_type_hints_resolve(name):
    public_object = PUBLIC_OBJECTS[name]
    hints = typing.get_type_hints(public_object) if inspect.isclass(public_object) else {}
    if function := get_function(public_object):
        hints |= typing.get_type_hints(function)
    assert {parameter.name for parameter in get_parameters(public_object)} <= hints.keys()


def test_getsource_finds_every_public_definition():
    for name in set(bvi.__all__) - {"__version__"}:
        source = inspect.getsource(getattr(bvi, name))
        assert re.search(rf"^(class|def) {name}\b", source, re.MULTILINE), name


def test_import_does_not_load_numpy(run_python):
    process = run_python("-c", "import sys, bvi; print(*sys.modules)")
    imported_modules = set(process.stdout.split())
    assert "bvi" in imported_modules
    assert not imported_modules & {"numpy", "scipy", "bvi._native"}


def test_show_config_prints_version_build_ordering_and_thread_count(capsys):
    bvi.show_config()
    config = dict(re.findall(r"(.+?): +(.*)", capsys.readouterr().out))
    assert config["version"] == bvi.__version__
    assert config["SIMD build"].split()[0] == SIMD_BUILD
    assert config["ordering library"].split()[0] == (ORDERING_LIBRARY or "none")
    assert config["default threads"] == str(resolve_thread_count())


@pytest.mark.parametrize(
    "name", ["py.typed", "_native/_baseline.pyi", "include/bvi.h", "include/bvi_operator.pxd"]
)
def test_package_contains_stubs_and_headers(name):
    assert (Path(bvi.__file__).parent / name).is_file()
