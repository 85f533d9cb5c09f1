"""How much memory this process may have, as far as the system tells."""

import contextlib
import ctypes
import math
import os
import resource
import sys
from pathlib import Path

from dpcmpi.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")


def control_groups(controller: str) -> list[Path]:
    """The folders of this process's groups and of those above them, in either hierarchy."""
    found = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups = (Path(path), *Path(path).parents)
                found += [_CGROUPS / controllers / group.relative_to("/") for group in groups]
    return found


def _group_limit() -> float:
    """That of the control group, which is how SLURM and containers cap a job."""
    limits = [math.inf]
    for group in control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return min(limits)


def allowance() -> tuple[float, float]:
    """The bytes that are left under the tightest limit, and that limit.

    Other processes' use is not counted, so the first is never too small.
    """
    page, mapped, resident = resource.getpagesize(), 0, 0
    with contextlib.suppress(OSError):
        mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    limits = [(min(os.sysconf("SC_PHYS_PAGES") * page, _group_limit()), resident)]
    limits += [(address_space, mapped)] * (address_space != resource.RLIM_INFINITY)
    return min((limit - used * page, limit) for limit, used in limits)


def spare() -> float:
    """The bytes that new processes could have: the allowance, or less on a busy machine."""
    left = allowance()[0]
    with contextlib.suppress(OSError, IndexError):
        kilobytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        left = min(left, int(kilobytes) * 1024)
    return max(left, 0)


def require(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than are left, before the system would kill it."""
    if size > allowance()[0]:
        raise InputError(f"{shortage()}: {what} need about {size / 1e9:.1f} GB more; {remedy}")


def trim() -> None:
    """Return to the system what the allocators have kept of freed memory."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    with contextlib.suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


def shortage() -> str:
    """The words for a lack of memory."""
    return f"out of memory, of which this process may have {allowance()[1] / 1e9:.1f} GB"
