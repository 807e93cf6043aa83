"""Recovers the mobility of a sample whose checkpoint, from release 0.2.0, has only its digest.

The file's draws are in free coordinates, and mean nothing without it. But the file also has the
first trajectory's start in those coordinates, and its seed. So that trajectory's path is a smooth
function of the mobility's factor alone, and least squares finds the factor that repeats it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.transforms.mobility import ArrayMobility, Mobility
from ..engine.settings import Settings
from ..engine.sinks import PathSink
from .pilot import run_pilot

_MOST_ENTRIES = 2**11  # Each entry of the factor takes a short run in each iteration.
_REPEATED = 1e-9  # The factor is found if the draws repeat to this share of their size.
_ITERATIONS = 30


def recover_mobility(
    point: Settings, tuned_h: float, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray],
    i: int,
) -> Mobility | None:  # fmt: skip
    """`point` has the stored method and h, and the mobility that a new tuning gave `tuned_h`."""
    from scipy.optimize import least_squares

    dim, path, every = point.V.dim, arrays[f"{i}/tally_path"][0], stored["every"]
    dense = stored["mobility"].startswith(f"({dim}, {dim})")
    if (dim * (dim + 1) // 2 if dense else dim) > _MOST_ENTRIES:
        return None
    guess = point.problem.mobility.matrix_factor() if point.problem.mobility else np.eye(dim)
    guess = guess if dense else np.diag(np.linalg.norm(guess, axis=1))
    # A learned mobility is near the covariance. Without one, the new h has the scale.
    guess = guess * (1.0 if point.problem.mobility else math.sqrt(tuned_h / point.h))
    entries = np.tril_indices(dim) if dense else np.diag_indices(dim)
    path = path[: 4 + 2 * len(entries[0]) // dim]
    if len(entries[0]) > path.size / 2:
        return None
    probes = arrays[f"{i}/probes"]  # They lie in pairs, on both sides of the start.
    start, steps = (probes[0] + probes[len(probes) // 2]) / 2, every * (len(path) - 1)
    sink = PathSink(dim, steps, every, raw=not stored["postprocess"])

    def mobility(changes: np.ndarray) -> Mobility:
        step = np.eye(dim)
        step[entries] += changes
        L = guess @ step
        return ArrayMobility.of_factor(L if dense else L.diagonal().copy())

    def misfit(changes: np.ndarray) -> np.ndarray:
        trial = replace(point, problem=point.problem.moving(mobility(changes)), x0=start[None])
        _, end = run_pilot(trial, sink, steps=steps, executor=None, threads=1)
        found = end.tally.path[0]
        return np.nan_to_num(found - path if found.shape == path.shape else path, nan=1e6).ravel()

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    fit = least_squares(misfit, np.zeros(len(entries[0])), max_nfev=_ITERATIONS, **tight)
    return mobility(fit.x) if abs(fit.fun).max() < _REPEATED * abs(path).max() else None
