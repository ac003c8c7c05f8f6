"""The container format of saved problems, saved results and checkpoints.

An archive is an uncompressed zip file of a JSON manifest, ``bvi.json``, and ``.npy`` arrays.
Nothing is pickled. In the manifest, ``{"array": "3.npy"}`` refers to that member, and
``{"number": "inf"}`` encodes a non-finite number, which JSON cannot represent.
"""

import json
import math
import os
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from bvi._utils.arrays import Array
from bvi._utils.atomic_write import write_atomically
from bvi._utils.resource_limits import require_memory
from bvi._utils.text_files import PathLike

# The version that is written. A change of format increments it, and all earlier ones stay readable.
FORMAT_VERSION = 5
MANIFEST_NAME = "bvi.json"
NPY_VERSION = (1, 0)
ZIP_MAGIC = b"PK"

# The estimated peak memory of reading an array, as a multiple of its size. It covers the raw bytes
# and the copies that conversion and validation make.
ARRAY_MEMORY_FACTOR = 3.0
# The estimated memory of the parsed manifest, as a multiple of the size of its text.
MANIFEST_MEMORY_FACTOR = 10.0
# Unselected rows are read in chunks of this size, so that they do not accumulate in memory.
DISCARD_CHUNK_BYTES = 2**22
# A parser's message may quote the file, so it is truncated to this many characters.
MAX_CAUSE_LENGTH = 300

# The exceptions that the zip, JSON and npy parsers raise on corrupt input, and those that invalid
# contents cause in the code that decodes them.
_CORRUPTION_ERRORS = (
    zipfile.BadZipFile,
    tokenize.TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class IncompatibleFileError(ValueError):
    """The file is intact, but its format, version or kind is not the expected one.

    `open_archive` passes its message on, instead of reporting the file as corrupt.
    """


@dataclass(frozen=True)
class StoredArray:
    """A reference to the array member `name` of an open archive."""

    archive: zipfile.ZipFile
    name: str

    def read(self, rows: slice | None = None) -> Array:
        """Read the array, or only its `rows`.

        `rows` is ignored for an array with a single row, which all scenarios share.
        """
        with _open_member(self.archive, self.name) as member:
            if np.lib.format.read_magic(member) != NPY_VERSION:
                raise ValueError(f"{self.name} is not an npy array of version 1")
            shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
            data_bytes = self.archive.getinfo(self.name).file_size - member.tell()
            if (
                is_fortran_order
                or dtype.kind not in "bif"
                or math.prod(shape) * dtype.itemsize != data_bytes
            ):
                raise ValueError(f"{self.name} is not the array that its header describes")
            if rows is not None and shape[0] != 1:
                start, stop, _ = rows.indices(shape[0])
                member.seek(start * math.prod(shape[1:]) * dtype.itemsize, os.SEEK_CUR)
                shape = (stop - start, *shape[1:])
            selected_bytes = math.prod(shape) * dtype.itemsize
            require_memory(ARRAY_MEMORY_FACTOR * selected_bytes, f"reading {self.name}")
            array = np.frombuffer(member.read(selected_bytes), dtype)
            # zipfile verifies the checksum only when the end of the member is reached.
            while member.read(DISCARD_CHUNK_BYTES):
                pass
            return array.reshape(shape).astype(dtype.newbyteorder("="))


def write_archive(path: PathLike, kind: str, contents: dict[str, Any]) -> None:
    """Atomically write `contents`, a nested structure of JSON values and arrays, to `path`.

    `kind` is "result", "problem" or "checkpoint".
    """
    with write_atomically(path) as file, zipfile.ZipFile(file, "w") as archive:

        def encode_numpy_value(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(
                    member, np.asarray(value, order="C"), NPY_VERSION, allow_pickle=False
                )
            return {"array": name}

        manifest = {"format": "bvi", "version": FORMAT_VERSION, "kind": kind} | contents
        archive.writestr(
            zipfile.ZipInfo(MANIFEST_NAME),
            json.dumps(_encode_non_finite(manifest), default=encode_numpy_value, allow_nan=False),
        )


@contextmanager
def open_archive(path: PathLike, kinds: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    """Yield the manifest of the archive at `path`, with a `StoredArray` for each array.

    The archive's kind must be in `kinds`. An exception in the body of the `with` statement is
    attributed to invalid contents, and is raised as a ValueError that names the file.
    """
    with open(path, "rb") as file:
        if file.read(len(ZIP_MAGIC)) != ZIP_MAGIC:
            raise ValueError(f"{path} is not a file that bvi saved: it is not a zip archive")
        try:
            with zipfile.ZipFile(file) as archive:
                yield _read_manifest(archive, path, kinds)
        except IncompatibleFileError as error:
            raise ValueError(str(error)) from None
        except _CORRUPTION_ERRORS as error:
            cause = f"{type(error).__name__}: {error}"[:MAX_CAUSE_LENGTH]
            raise ValueError(f"{path} is corrupt or truncated ({cause})") from None


def _encode_non_finite(value: Any) -> Any:
    """Recursively replace each infinity and NaN in `value` with a ``{"number": ...}`` object."""
    if isinstance(value, dict):
        return {key: _encode_non_finite(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(_encode_non_finite, value))
    is_non_finite = isinstance(value, (float, np.floating)) and not math.isfinite(value)
    return {"number": str(float(value))} if is_non_finite else value


def _open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Open the member `name`. Rejecting compression bounds its size by that of the file."""
    member_info = archive.getinfo(name)
    if member_info.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed, but bvi writes uncompressed members")
    if member_info.file_size > os.path.getsize(archive.filename or ""):
        raise ValueError(f"{name} is truncated")
    return archive.open(member_info)


def _read_manifest(
    archive: zipfile.ZipFile, path: PathLike, kinds: tuple[str, ...]
) -> dict[str, Any]:
    """Parse the manifest, and validate its version and kind."""

    def decode_object(item: dict[str, Any]) -> Any:
        if item.keys() == {"number"}:
            return float(item["number"])
        return StoredArray(archive, item["array"]) if item.keys() == {"array"} else item

    if MANIFEST_NAME not in archive.namelist():
        raise IncompatibleFileError(
            f"{path} is not a file that bvi saved: it has no member {MANIFEST_NAME}"
        )
    with _open_member(archive, MANIFEST_NAME) as member:
        manifest_bytes = archive.getinfo(MANIFEST_NAME).file_size
        require_memory(MANIFEST_MEMORY_FACTOR * manifest_bytes, f"reading {path}")
        manifest = json.loads(member.read(), object_hook=decode_object)
    if manifest["version"] > FORMAT_VERSION:
        raise IncompatibleFileError(
            f"{path} has format version {manifest['version']}, but this release reads up to "
            f"version {FORMAT_VERSION}; upgrade bvi"
        )
    if manifest["kind"] not in kinds:
        raise IncompatibleFileError(
            f"{path} contains a {manifest['kind']}, not a {' or '.join(kinds)}"
        )
    return manifest
