"""The CPUs and memory that this process may use, including container (cgroup) limits."""

import functools
import math
import os
import time
from contextvars import ContextVar
from pathlib import Path

from bvi._utils.validation import validate_integer

CGROUP_ROOT = Path("/sys/fs/cgroup")

# Allocations up to this size skip the memory check, which reads several system files.
MAX_UNCHECKED_BYTES = 2**26

# The thread count of the solve that is running in this context.
SOLVE_THREAD_COUNT = ContextVar("SOLVE_THREAD_COUNT", default=1)
# The value of `time.perf_counter` at which Python code within an iteration ends that solve.
SOLVE_DEADLINE = ContextVar("SOLVE_DEADLINE", default=math.inf)


def resolve_thread_count(threads: int | None = None, process_count: int = 1) -> int:
    """Validate the argument `threads`, or return its default if it is None.

    By default, the `process_count` processes on this machine divide its usable CPUs equally, and
    none uses more threads than OMP_NUM_THREADS.
    """
    if threads is not None:
        return validate_integer(threads, "threads", 1)
    thread_count = max(count_usable_cpus() // process_count, 1)
    # The variable is a list with a count for each level of nesting. As in OpenMP, a value that is
    # no positive integer has no effect.
    outer_limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if outer_limit.isdecimal() and int(outer_limit) > 0:
        return min(thread_count, int(outer_limit))
    return thread_count


def count_usable_cpus() -> int:
    """Return the number of CPUs that the affinity mask and the cgroup quotas allow."""
    cpu_count = os.process_cpu_count() or 1
    return max(min([cpu_count, *_read_cpu_quotas(CGROUP_ROOT, int(time.monotonic()))]), 1)


def get_available_memory() -> float:
    """Return the bytes that this process can still allocate, or infinity if that is unknown.

    This is the minimum over the system's available memory, the cgroup limits and the limit on
    the address space.
    """
    available_kilobytes = _read_integer_field(Path("/proc/meminfo"), "MemAvailable:")
    available_bytes = math.inf if available_kilobytes is None else 1024.0 * available_kilobytes

    cgroups = [(directory, "memory.max", "anon") for directory in _find_cgroup_directories()]
    cgroups.append((CGROUP_ROOT / "memory", "memory.limit_in_bytes", "total_rss"))  # cgroup v1
    for directory, limit_file_name, usage_key in cgroups:
        limit_tokens = _read_tokens(directory / limit_file_name)
        if limit_tokens and limit_tokens[0].isdigit():
            used_bytes = _read_integer_field(directory / "memory.stat", usage_key) or 0
            available_bytes = min(available_bytes, int(limit_tokens[0]) - used_bytes)

    # The soft limit follows the words "Max address space".
    address_space_limit = _read_integer_field(Path("/proc/self/limits"), "space")
    if address_space_limit is not None:
        used_bytes = int(_read_tokens(Path("/proc/self/statm"))[0]) * os.sysconf("SC_PAGE_SIZE")
        available_bytes = min(available_bytes, address_space_limit - used_bytes)
    return available_bytes


def require_memory(required_bytes: float, purpose: str) -> None:
    """Raise MemoryError if `required_bytes` exceeds the available memory.

    Calling this before a large allocation replaces an out-of-memory kill with an exception.
    `purpose` is the subject of the message, such as "solving 100 scenarios".
    """
    if required_bytes <= MAX_UNCHECKED_BYTES:
        return
    if required_bytes > (available_bytes := get_available_memory()):
        raise MemoryError(
            f"{purpose} needs about {required_bytes / 1e9:.3g} GB, but "
            f"{available_bytes / 1e9:.3g} GB are free"
        )


@functools.lru_cache(1)
def _read_cpu_quotas(cgroup_root: Path, timestamp: int) -> list[int]:
    """Return the CPU quota of each cgroup that sets one, rounded up to a CPU count.

    `timestamp`, in seconds, is only a cache key. It limits the reads to one per second, because
    they take a significant part of the time of a small solve.
    """
    quotas = [_read_tokens(directory / "cpu.max") for directory in _find_cgroup_directories()]
    quotas.append(  # cgroup v1
        _read_tokens(cgroup_root / "cpu/cpu.cfs_quota_us")
        + _read_tokens(cgroup_root / "cpu/cpu.cfs_period_us")
    )
    pairs = (tokens for tokens in quotas if len(tokens) == 2)
    return [math.ceil(int(quota) / int(period)) for quota, period in pairs if quota.isdigit()]


def _find_cgroup_directories() -> list[Path]:
    """Return this process's cgroup v2 directory and its ancestors. Each of them may set a limit."""
    tokens = _read_tokens(Path("/proc/self/cgroup"))
    relative_path = Path(
        next((token.removeprefix("0::/") for token in tokens if token.startswith("0::/")), "")
    )
    return [CGROUP_ROOT / directory for directory in (relative_path, *relative_path.parents)]


def _read_integer_field(path: Path, key: str) -> int | None:
    """Return the integer that follows the token `key` in a file, or None if there is none."""
    tokens = _read_tokens(path)
    if key not in tokens:
        return None
    value = tokens[tokens.index(key) + 1]
    return int(value) if value.isdigit() else None


def _read_tokens(path: Path) -> list[str]:
    """Return the whitespace-separated tokens of a file, or an empty list if it is unreadable."""
    try:
        return path.read_text().split()
    except OSError:
        return []
