"""The four workloads, and the timing that all benchmarks share."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from fastpost.potentials import PROBLEMS

import fastpost as fp
from fastpost.support import clock

# An installed package has its bytecode, so new processes may keep theirs.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
COLD = {**os.environ, "FASTPOST_CACHE_DIR": "off"}
# A line of a script, which prints its process's peak memory in KiB.
PEAK = "print(next(l.split()[1] for l in open('/proc/self/status') if l.startswith('VmHWM')))"


class Workload(NamedTuple):
    """`mean` is what the method converges to, and `steps` take fastpost about a second."""

    problem: str
    method: str
    h: float
    x0: list[float]
    mean: float
    steps: int

    def __str__(self) -> str:
        return f"{self.problem}, {self.method}"

    def run(self, trajectories: int = 256, threads: int = 1, **changes: Any) -> fp.Average:
        problem = PROBLEMS[self.problem]
        keywords = {
            "V": problem.potential, "observable": problem.observable, "x0": self.x0, "h": self.h,
            "method": self.method, "steps": self.steps // trajectories, "seed": 0, **changes,
        }  # fmt: skip
        return fp.time_average(trajectories=trajectories, threads=threads, **keywords)


WORKLOADS = [
    Workload("curved-well", "leimkuhler-matthews", 0.01, [1.0, -0.5], 0.3805, 2**27),
    Workload("curved-well", "post-implicit", 0.05, [1.0, -0.5], 0.37804, 2**25),
    Workload("stiff-valley", "post-implicit", 0.05, [0.7, -0.49, 0.7], 0.001134, 2**24),
    Workload("spring", "post-implicit", 0.05, [0.4] * 10, 0.15735, 10 * 2**20),
]


def best_times(*calls: Callable[[], Any], rounds: int = 4, rest: float = 0.0) -> list[float]:
    """Each call's least time. They take turns, so that a noisy spell hits all alike.

    A peer's threads may spin on after its turn, and slow the next call. So each round first rests
    for so many seconds.
    """
    times = []
    for _ in range(rounds + 1):
        time.sleep(rest)
        times.append([_seconds(call) for call in calls])
    return [min(column) for column in zip(*times[1:], strict=True)]  # The first round compiles.


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def from_nutpie(module: str, *arguments: Any) -> dict[str, Any] | None:
    """What a module of bench/ prints under NUTPIE_PYTHON, if that is set."""
    if not (python := os.environ.get("NUTPIE_PYTHON")):
        return None
    command = [python, "-m", f"bench.{module}", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, check=True, cwd=Path(__file__).parents[1])
    return json.loads(done.stdout.splitlines()[-1])


def in_new_process(source: str, env: dict[str, str] | None = None) -> tuple[str, float]:
    """What a script prints, and the seconds from its start to its end."""
    start = time.perf_counter()
    command = [sys.executable, "-W", "ignore", "-c", textwrap.dedent(source)]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=env)
    return done.stdout, time.perf_counter() - start


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """Its result and its seconds, without compilation."""
    start = clock.now()
    return call(*arguments, **keywords), clock.now() - start
