"""Builds and calls yardstick.c and midpoint.c."""

from __future__ import annotations

import ctypes
import functools
import math
import subprocess
import tempfile
from collections.abc import Sequence
from ctypes import c_double, c_long, c_uint64
from pathlib import Path

from fastpost.potentials import SDE_PROBLEMS

import fastpost as fp

_PROBLEMS = {"curved-well": 1, "stiff-valley": 2, "spring": 3}
_FLAGS = ["-O3", "-march=native", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC"]
_BURN = c_long(200)


@functools.cache
def _library(name: str, problem: int) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name(f"{name}.c"), Path(folder, f"{name}{problem}.so")
        command = ["gcc", *_FLAGS, f"-DPROBLEM={problem}", str(source), "-o", str(target), "-lm"]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(target))


def mean(problem: str, x0: list[float], method: str, h: float, steps: int, seed: int = 1) -> float:
    """The average of the problem's observable over one trajectory, after 200 steps of burn-in."""
    m = fp.METHODS[method]
    assert isinstance(m, fp.Theta)
    out = (c_double * 3)()
    _library("yardstick", _PROBLEMS[problem]).run(
        (c_double * len(x0))(*x0), *map(c_double, (m.theta, m.a, m.b, m.c)), int(m.jacobian),
        c_double(h), c_double(math.sqrt(2)), _BURN, c_long(steps), c_uint64(seed), out,
    )  # fmt: skip
    return float(out[0])


def midpoint_mean(problem: str, x0: Sequence[float], h: float, steps: int, seed: int = 1) -> float:
    """The same for one of the catalogue's SDEs or the "torus", by `post-midpoint`."""
    run = _library("midpoint", 1 + [*SDE_PROBLEMS, "torus"].index(problem)).run
    run.restype = c_double
    return float(run((c_double * len(x0))(*x0), c_double(h), _BURN, c_long(steps), c_uint64(seed)))
