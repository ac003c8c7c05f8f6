"""Decompression, decoding and size limits of text files."""

import bz2
import gzip
import lzma
import random
from compression import zstd

import pytest

from bvi._utils import text_files
from bvi._utils.text_files import MEBIBYTE, read_text
from tests.directories import FILES_DIRECTORY

SAMPLE_TEXTS = [(FILES_DIRECTORY / name).read_text() for name in ("shop.cor", "hours.csv")]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstd.compress]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_read_text_decompresses_and_detects_truncation(compress, tmp_path):
    path, data = tmp_path / "file", compress(SAMPLE_TEXTS[0].encode())
    path.write_bytes(data + data)
    assert read_text(path) == 2 * SAMPLE_TEXTS[0]
    path.write_bytes(data[:-20])
    with pytest.raises(ValueError, match="corrupt or truncated"):
        read_text(path)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_read_text_decodes_short_files_with_few_accented_letters(encoding, tmp_path):
    for seed in range(50):
        rng = random.Random(seed)
        characters = list(rng.choice([*SAMPLE_TEXTS, "load\n1\n"]))
        for _ in range(rng.randrange(4)):
            characters.insert(rng.randrange(len(characters)), rng.choice("éüñ°µ€"))
        (tmp_path / "file").write_bytes((text := "".join(characters)).encode(encoding))
        assert read_text(tmp_path / "file") == text


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_read_text_decodes_accented_letter_at_end_of_large_file(encoding, tmp_path):
    text = SAMPLE_TEXTS[0] * 5000 + "* Zürich\n"
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "file") == text


def test_read_text_decodes_latin_1_byte_after_byte_order_mark(tmp_path):
    (tmp_path / "file").write_bytes("load ".encode("utf-8-sig") + b"S\xfcd\n1\n")
    assert read_text(tmp_path / "file") == "load Süd\n1\n"


def test_read_text_rejects_binary_file(tmp_path):
    (tmp_path / "file").write_bytes(random.Random(0).randbytes(5000))
    with pytest.raises(ValueError, match="not a text file"):
        read_text(tmp_path / "file")


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS])
def test_read_text_limits_decompressed_size(compress, tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "MAX_TEXT_BYTES", MEBIBYTE)
    (tmp_path / "file").write_bytes(compress(b"*" * (MEBIBYTE + 1)))
    with pytest.raises(ValueError, match="more than the limit of 1 MB"):
        read_text(tmp_path / "file")


def test_read_text_limits_compression_ratio(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "MAX_UNCHECKED_EXPANSION_BYTES", MEBIBYTE)
    (tmp_path / "file").write_bytes(zstd.compress(b"*" * 2 * MEBIBYTE))
    with pytest.raises(ValueError, match="limit of 200 times its size"):
        read_text(tmp_path / "file")
