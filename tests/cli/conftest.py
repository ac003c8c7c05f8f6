"""The fixture that runs the `bvi` command."""

import shutil
from typing import NamedTuple

import pytest

from bvi._cli import main
from tests.directories import FILES_DIRECTORY


class CommandResult(NamedTuple):
    exit_code: int
    stdout: str
    stderr: str


@pytest.fixture
def run_command(capsys, tmp_path, monkeypatch):
    """Return a function that runs a command line in this process, in a copy of `tests/files`."""
    shutil.copytree(FILES_DIRECTORY, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return lambda command_line: CommandResult(main(command_line.split()), *capsys.readouterr())
