"""Reading of text files, with detection of the compression, the encoding and the line ending."""

import codecs
import io
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import BinaryIO, NamedTuple
lazy import lzma
lazy from compression import zstd

lazy import chardet

type PathLike = str | os.PathLike[str]

MEBIBYTE = 2**20
# The limit on the decompressed size of a text file. It admits an MPS file of 20 million columns, at
# the 200 bytes for each that energy models take.
MAX_TEXT_BYTES = 4096 * MEBIBYTE
# Model files expand by a factor of 5 to 30. A file that exceeds both of these limits is rejected
# without being decompressed up to MAX_TEXT_BYTES.
MAX_COMPRESSION_RATIO = 200
MAX_UNCHECKED_EXPANSION_BYTES = 1024 * MEBIBYTE
# Messages quote text from the file, so they are truncated to this many characters.
MAX_MESSAGE_LENGTH = 400

# The encodings that a text file may have. A few letters cannot distinguish more code pages.
ENCODINGS = ("ascii", "utf-8", "cp1252", "latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32")

# The suffix of each compression format's files, and the pattern of its first bytes. Zstandard data
# may begin with a skippable frame.
COMPRESSION_SIGNATURES = {
    "gz": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1A",
    "xz": rb"\xfd7zXZ\0",
    "zst": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_MAX_SIGNATURE_LENGTH = 6


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """Read the file at `path`, and decompress it if it is in gzip, bzip2, xz or Zstandard format.

    Raises ValueError if the compressed data is corrupt or the result exceeds `max_bytes`.
    """
    size_error = ValueError(
        f"{path} contains more than the limit of {max_bytes // MEBIBYTE:,} MB of text"
    )
    with open(path, "rb") as file:
        file_size = os.fstat(file.fileno()).st_size
        if file_size > max_bytes:
            raise size_error
        header = file.peek(_MAX_SIGNATURE_LENGTH)
        signatures = COMPRESSION_SIGNATURES.items()
        suffix = next((key for key, signature in signatures if re.match(signature, header)), None)
        max_expanded_bytes = max(MAX_UNCHECKED_EXPANSION_BYTES, MAX_COMPRESSION_RATIO * file_size)
        buffer = io.BytesIO()
        for chunk in _decompress_chunks(file, suffix, path) if suffix else _read_chunks(file):
            buffer.write(chunk)
            if buffer.tell() > max_bytes:
                raise size_error
            # A pipe has a size of 0.
            if file_size and buffer.tell() > max_expanded_bytes:
                raise ValueError(
                    f"{path} expands to more than the limit of {MAX_COMPRESSION_RATIO} times its "
                    "size; if it is valid, decompress it first"
                )
    return buffer.getvalue()


def _read_chunks(stream: io.BufferedIOBase) -> Iterator[bytes]:
    return iter(partial(stream.read, MEBIBYTE), b"")


def _decompress_chunks(file: BinaryIO, suffix: str, path: PathLike) -> Iterator[bytes]:
    # Python may be built without some of these modules, so only the one that is needed is loaded.
    module_name = {"gz": "gzip", "bz2": "bz2", "xz": "lzma", "zst": "zstd"}[suffix]
    module = import_module(f"compression.{module_name}")
    try:
        yield from _read_chunks(module.open(file))
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
        raise ValueError(f"{path}: the .{suffix} data is corrupt or truncated ({error})") from None


def read_text(path: PathLike) -> str:
    """Read, decompress and decode the text file at `path`."""
    data = read_bytes(path, MAX_TEXT_BYTES).removeprefix(codecs.BOM_UTF8)
    # All bytes are examined, since the first accented letter may be anywhere.
    detected = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=ENCODINGS)
    if (encoding := detected["encoding"]) is not None:
        with suppress(UnicodeError):
            return data.decode(encoding)
    raise ValueError(f"{path} is not a text file, or is truncated")


class Line(NamedTuple):
    """A line of a text file, with its path and 1-based number for error messages."""

    path: PathLike
    number: int
    text: str

    def create_error(self, message: str) -> ValueError:
        """Return a ValueError with a `line_number`, which prefixes `message` with the location."""
        error = ValueError(f"{self.path}, line {self.number}: {message[:MAX_MESSAGE_LENGTH]}")
        vars(error)["line_number"] = self.number
        return error

    def parse_float(self, token: str, allow_infinite: bool = False) -> float:
        """Parse a `token` of this line. NaN is an error, as is infinity unless `allow_infinite`."""
        try:
            # Accept Fortran exponents such as 1.5D+02, and reject Python's digit separators.
            value = float(token.replace("D", "e").replace("d", "e").replace("_", "?"))
        except ValueError:
            raise self.create_error(f"{token!r} is not a number") from None
        if math.isnan(value) or (math.isinf(value) and not allow_infinite):
            raise self.create_error(f"{token!r} is not a finite number")
        return value


def read_lines(path: PathLike) -> Iterator[Line]:
    """Yield the nonblank lines of the text file at `path`, without trailing white space."""
    for number, match in enumerate(re.finditer(r"([^\r\n]*)(?:\r\n|\r|\n|$)", read_text(path)), 1):
        # 0x1A is the end-of-file marker of DOS, and 0xA0 is the no-break space.
        if text := match[1].rstrip(" \t\x1a\xa0"):
            yield Line(path, number, text)
