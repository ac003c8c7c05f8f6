"""A report of how this installation is built and configured."""

import platform

from bvi._native import ORDERING_LIBRARY, SIMD_BUILD, find_available_builds
from bvi._utils.resource_limits import resolve_thread_count
from bvi._version import __version__


def show_config() -> None:
    """Print the version, the SIMD build, the ordering library and the default thread count.

    Include the output in a bug report or beside a benchmark, because SIMD builds differ in speed
    and in the last digits of their results.

    Examples
    --------
    >>> import bvi
    >>> bvi.show_config()  # doctest: +ELLIPSIS
    version: ...
    """
    print(f"version:          {__version__}")
    print(f"Python:           {platform.python_version()} on {platform.platform()}")
    print(f"SIMD build:       {SIMD_BUILD} (available: {', '.join(find_available_builds())})")
    print(f"ordering library: {ORDERING_LIBRARY or 'none (minimum degree only)'}")
    print(f"default threads:  {resolve_thread_count()}")
