"""Builds and calls yardstick.c."""

from __future__ import annotations

import ctypes
import functools
import math
import subprocess
import tempfile
from pathlib import Path

import fastpost as fp

_PROBLEMS = {"curved-well": 1, "stiff-valley": 2, "spring": 3}
_FLAGS = ["-O3", "-march=native", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC"]


@functools.cache
def _library(problem: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_suffix(".c"), Path(folder, f"{problem}.so")
        command = [
            "gcc",
            *_FLAGS,
            f"-DPROBLEM={_PROBLEMS[problem]}",
            str(source),
            "-o",
            str(target),
        ]
        subprocess.run([*command, "-lm"], check=True)
        return ctypes.CDLL(str(target))


def mean(problem: str, x0: list[float], method: str, h: float, steps: int, seed: int = 1) -> float:
    """The average of the problem's observable over one trajectory, after 200 steps of burn-in."""
    m, double = fp.METHODS[method], ctypes.c_double
    assert isinstance(m, fp.Theta)
    out = (double * 3)()
    _library(problem).run(
        (double * len(x0))(*x0), *map(double, (m.theta, m.a, m.b, m.c)), int(m.jacobian),
        double(h), double(math.sqrt(2)), ctypes.c_long(200), ctypes.c_long(steps),
        ctypes.c_uint64(seed), out,
    )  # fmt: skip
    return float(out[0])
