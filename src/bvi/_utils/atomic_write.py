"""Atomic file replacement: after a crash, the path has either its old or its new contents."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bvi._utils.text_files import PathLike

# The temporary file reuses at most this many characters of the target's name, so that its own
# name stays within the file system's limit.
MAX_NAME_PREFIX_LENGTH = 100


@contextmanager
def write_atomically(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a temporary file that is flushed to disk and renamed to `path` on success."""
    if os.path.exists(path) and not os.path.isfile(path):
        # A rename would replace a device or a pipe with a regular file, so write to it directly.
        with open(path, "wb") as stream:
            yield stream
        return
    target_path = Path(os.path.realpath(path))
    temporary_path = target_path.with_name(
        f".{target_path.name[:MAX_NAME_PREFIX_LENGTH]}.{secrets.token_hex(4)}.tmp"
    )
    try:
        with open(temporary_path, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target_path, temporary_path)
        os.replace(temporary_path, target_path)
    except OSError as error:
        # Report the caller's path instead of the temporary one.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            temporary_path.unlink()
