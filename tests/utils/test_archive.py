"""The zip container of saved files, read through `bvi.load`."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import bvi
from tests.directories import FILES_DIRECTORY
from tests.support.games import build_infeasible_problem

SAMPLE_PATH = FILES_DIRECTORY / "version-1" / "game.problem.bvi"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def assert_load_fails(path, message):
    with pytest.raises(ValueError, match=f"file .*{message}"):
        bvi.load(path)


def rewrite_sample(path, transform_member, compression=zipfile.ZIP_STORED):
    """Copy the sample to `path`, with `transform_member(name, data)` for each member's data."""
    with (
        zipfile.ZipFile(SAMPLE_PATH) as source,
        zipfile.ZipFile(path, "w", compression) as target,
    ):
        for name in source.namelist():
            target.writestr(name, transform_member(name, source.read(name)))


def test_archive_stores_infinity_as_standard_json(path):
    bvi.save(path, replace(bvi.solve(build_infeasible_problem()), gap=np.inf))
    with zipfile.ZipFile(path) as archive:
        json.loads(archive.read("bvi.json"), parse_constant=pytest.fail)
    assert bvi.load(path).gap == np.inf


def test_archive_rejects_truncated_file(path):
    data = SAMPLE_PATH.read_bytes()
    for length in (2, 100, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:length])
        assert_load_fails(path, "corrupt or truncated")


def test_archive_rejects_checksum_mismatch(path):
    old, new = np.float64(-20).tobytes(), np.float64(-21).tobytes()
    path.write_bytes(SAMPLE_PATH.read_bytes().replace(old, new))
    assert_load_fails(path, "CRC")


def test_archive_rejects_other_file_formats(path):
    path.write_text("hello")
    assert_load_fails(path, "not a file that bvi saved")
    with path.open("wb") as file:
        np.savez(file, x=[1])
    assert_load_fails(path, "not a file that bvi saved")


def test_archive_rejects_newer_format_version(path):
    manifest = json.dumps({"version": 99})
    rewrite_sample(path, lambda name, data: manifest if name == "bvi.json" else data)
    assert_load_fails(path, "format version 99")


def test_archive_rejects_compressed_member(path):
    rewrite_sample(path, lambda name, data: data, zipfile.ZIP_DEFLATED)
    assert_load_fails(path, "compressed")


def test_archive_rejects_object_array(path):
    rewrite_sample(path, lambda name, data: data.replace(b"'<f8'", b"'|O8'"))
    assert_load_fails(path, "not the array")
