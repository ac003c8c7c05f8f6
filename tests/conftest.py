"""The Hypothesis profile, and the fixtures that several directories use."""

import os
import subprocess
import sys

import pytest
from hypothesis import settings

from tests.directories import ROOT_DIRECTORY

SUBPROCESS_TIMEOUT = 240  # Seconds. It expires before pytest's own timeout does.

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_directory():
    """Return the directory of the public data sets, or skip the test if it does not exist."""
    directory = ROOT_DIRECTORY.parent / "shared" / "data"
    if not directory.is_dir():
        pytest.skip("the public data sets were not found in ../shared/data")
    return directory


@pytest.fixture
def run_python(tmp_path):
    """Return a function that runs a new interpreter in `tmp_path`, with `tests` importable."""

    def run_interpreter(*arguments, launcher=(), **environment):
        directories = [ROOT_DIRECTORY, os.environ.get("PYTHONPATH")]
        python_path = os.pathsep.join(str(directory) for directory in directories if directory)
        return subprocess.run(
            [*launcher, sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": python_path} | environment,
            capture_output=True,
            text=True,
            timeout=SUBPROCESS_TIMEOUT,
            check=False,
        )

    return run_interpreter
