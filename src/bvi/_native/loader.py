"""Select and load the SIMD build of the kernels, and the bundled METIS."""

import ctypes
import os
import platform
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING


def find_available_builds() -> list[str]:
    """Return the builds that are installed and that this CPU supports, narrowest first."""
    supported_builds = import_module("bvi._native._baseline").find_supported_builds()
    return [name for name in supported_builds if find_spec(f"bvi._native._{name}")]


def _select_build() -> str:
    builds = find_available_builds()
    requested = os.environ.get("BVI_SIMD", "").strip().lower() or builds[-1]
    if requested not in builds:
        raise ImportError(
            f"BVI_SIMD is {requested!r}, but this machine runs only {', '.join(builds)}"
        )
    return requested


SIMD_BUILD = _select_build()

if TYPE_CHECKING:
    from bvi._native import _baseline as core
else:
    core = import_module(f"bvi._native._{SIMD_BUILD}")


def _load_metis() -> str | None:
    """Pass the bundled METIS to the kernels, and return its name, or None if it is unusable."""
    # The published x86-64 binaries contain AVX2 instructions, which the portable build must avoid.
    if SIMD_BUILD == "baseline" and platform.machine() == "x86_64":
        return None
    directory = Path(core.__file__).with_name("libraries")
    # GKlib is loaded first, because METIS depends on it. Wheels for Windows have neither.
    paths = [path for name in ("gklib", "metis") for path in directory.glob(f"libbvi_{name}.*")]
    libraries = [ctypes.CDLL(str(path)) for path in paths]
    if not libraries:
        return None
    core.set_metis_function(ctypes.cast(libraries[-1].METIS_NodeNDP, ctypes.c_void_p).value or 0)
    return "METIS"


# The library for nested dissection. Where it is None, matrices are ordered by minimum degree only.
ORDERING_LIBRARY = _load_metis()

__all__ = ["ORDERING_LIBRARY", "SIMD_BUILD", "core", "find_available_builds"]
