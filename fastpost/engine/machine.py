"""What this process may use of the machine."""

import contextlib
import functools
import math
import os
from pathlib import Path


def _cgroup(name: str) -> list[float]:
    """A container's limit, or nothing if it has none."""
    with contextlib.suppress(OSError, ValueError):
        return [float(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    return []


@functools.cache
def _quota() -> float:
    limit = _cgroup("cpu.max")
    return math.ceil(limit[0] / limit[1]) if limit else math.inf


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(allowed or 1, _quota()))


@functools.cache
def memory() -> float:
    """The bytes that one run may hold: half of what the machine or container has."""
    import psutil

    return min([psutil.virtual_memory().total, *_cgroup("memory.max")]) / 2


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > 2**27 and size > memory():
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, and a run may use "
            f"{memory() / 1e9:.3g} GB here; {remedy}"
        )
