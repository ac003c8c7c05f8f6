"""The entry point of the `bvi` command, and its error reporting."""

import pytest

import bvi


@pytest.mark.parametrize(
    ("command_line", "message"),
    [
        ("solve missing", "does not match exactly one core file"),
        ("solve a b c", "a: No such file"),
        ("solve shop.cor shop.tim", "must be three SMPS files"),
        ("solve hours.csv", "not a file that bvi saved"),
        ("solve version-1/vi.result.bvi", "contains a result"),
        ("solve shop --tol -1", "tol must be a positive number"),
        ("solve shop --output shop.cor", "would overwrite shop.cor"),
        ("solve shop --output nowhere/out.csv", "directory does not exist"),
        ("solve shop --plot out.txt", "--plot must end in"),
        ("solve shop --method dantzig-wolfe", "requires a bvi.VI"),
        ("demo --series shop.cor", "no header"),
        ("demo --hours 0", "hours must be"),
    ],
)
def test_main_reports_invalid_input_in_one_line(run_command, command_line, message):
    exit_code, _, stderr = run_command(command_line)
    assert (exit_code, stderr.count("\n")) == (2, 1)
    assert message in stderr


def test_main_runs_as_module(run_python):
    assert run_python("-m", "bvi", "--version").stdout == f"bvi {bvi.__version__}\n"
    assert "exit codes" in run_python("-m", "bvi", "solve", "--help").stdout
