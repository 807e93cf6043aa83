"""What this process may use of the machine."""

import contextlib
import ctypes
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_PINNING = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError, ValueError):
        return path.read_text().splitlines()
    return []


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of its parents, in version 1 or 2."""
    groups = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, names, group = line.split(":", 2)
        groups.update(dict.fromkeys(names.split(","), PurePosixPath(group)))
    for line in _lines(_PROCESS / "mountinfo"):
        (_, _, _, root, mount, *_), (kind, *rest) = (part.split() for part in line.split(" - ", 1))
        first = kind == "cgroup" and controller in rest[-1].split(",")
        if (first or kind == "cgroup2") and (own := groups.get(controller if first else "")):
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount, group) for group in (below, *below.parents))


def _limit(folder: Path, *names: str) -> list[float]:
    """The numbers in these files, or nothing if they set no limit."""
    words = " ".join(line for name in names for line in _lines(folder / name)).split()
    return [*map(float, words)] if all(word.isdigit() for word in words) else []


@functools.cache
def _quota() -> float:
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    limits = (_limit(folder, *files) for folder in _cgroups("cpu"))
    return min((math.ceil(n[0] / n[1]) for n in limits if len(n) == 2), default=math.inf)


def openmp_pins() -> bool:
    """Whether OpenMP, once it is loaded, pins the main thread and all that it starts to a core."""
    return any(os.environ.get(name, "").lower() not in ("", "false") for name in _PINNING)


@functools.lru_cache(maxsize=1)
def _places(pinned: frozenset[int]) -> set[int]:
    """These cores, and those that the job had before a library's OpenMP pinned it to them."""
    found = set(pinned)
    mapped = re.findall(r"/.*/lib[gi]?omp[^/\n]*", "\n".join(_lines(_PROCESS / "maps")))
    for path in set(mapped):
        with contextlib.suppress(OSError, AttributeError):
            openmp = ctypes.CDLL(path)
            for place in range(openmp.omp_get_num_places()):
                numbers = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
                openmp.omp_get_place_proc_ids(place, numbers)
                found.update(numbers)
    return found


def _allowed() -> set[int]:
    if not hasattr(os, "sched_getaffinity"):
        return set(range(os.cpu_count() or 1))
    own = os.sched_getaffinity(0)
    return _places(frozenset(own)) if openmp_pins() else own


def unpin() -> None:
    """Let the calling thread, which must be one of ours, run on any of the job's cores."""
    if openmp_pins() and hasattr(os, "sched_setaffinity"):
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, _allowed())


def cores() -> int:
    """The default number of threads."""
    wanted = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    limits = [len(_allowed()), _quota(), int(wanted) if wanted.isdigit() else math.inf]
    return int(max(1, min(limits)))


@functools.cache
def memory() -> float:
    """The bytes that one run may hold: half of what the machine, container or job has."""
    import psutil

    files = ("memory.max", "memory.limit_in_bytes")
    limits = [size for folder in _cgroups("memory") for size in _limit(folder, *files)]
    return min([psutil.virtual_memory().total, *limits]) / 2


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > 2**27 and size > memory():
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, and a run may use "
            f"{memory() / 1e9:.3g} GB here; {remedy}"
        )
