"""The directories that the tests read from."""

from pathlib import Path

TESTS_DIRECTORY = Path(__file__).resolve().parent
ROOT_DIRECTORY = TESTS_DIRECTORY.parent
FILES_DIRECTORY = TESTS_DIRECTORY / "files"
