"""Learns a problem's scales from short runs, and chooses a method and a first step size.

Nothing here has a unit: every length and time comes from the potential and from kT.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..diagnostics.step_size import FROZEN
from ..engine.plan import alive
from ..engine.sinks import PathSink
from ..integers import arange
from ..kernels.block import NEAR_SINGULAR
from ..methods.base import Method, stability_limit
from ..methods.corrected import theta_of
from ..methods.names import METHODS
from ..methods.rock import PSKRock
from ..methods.thermal import PostThermal
from ..model.curvature import curvatures, is_anharmonic, is_quadratic, largest_curvatures
from ..model.potential import Potential, function_of
from ..runs.pilot import run_pilot
from .trials import Trials

STIFF = 200.0  # The ratio of curvatures beyond which an implicit step pays.
_PREFER_THERMAL_UP_TO = 32  # Beyond this, its dim Hessians a step cost more than psk-rock.
_STEPS = 256
_ROUNDS = 40
_HEAT = 8.0
_THROW = 16.0  # Times as far as heating took a trajectory.
_AXES = 32  # Along which V must confine.
_RESOLVED = 40.0  # hλ up to which the error of psk-rock in stiff modes still follows h.
_EXPLICIT = METHODS["leimkuhler-matthews"]


@dataclass
class Probe:
    """`h` is the largest step to try, from the starts `x`. `curvature` is the greatest seen."""

    method: Method
    h: float
    x: np.ndarray
    curvature: float
    ratio: float = 1.0  # Of the greatest curvature to the least.
    note: str = ""
    exits: tuple[Any, Any] = None, None  # The bottom of a well, and ways out of it to try.


def _first_curvature(V: Potential, x: np.ndarray, kT: float) -> float:
    """The secant curvature over the distance at which it stores kT, which suits x⁴ at 0 too."""
    direction, g = np.sin(1.0 + arange(V.dim) ** 2), V.gradient(x)
    direction /= np.linalg.norm(direction)
    length = max(1e-9 * abs(x).max(), 1e-30)
    with np.errstate(all="ignore"):
        while length < 1e30:
            change = abs(V.gradient(x + np.outer([length, -length], direction)) - g).max()
            if not change * length < kT:
                break
            length *= 2
    return float(np.fmax(kT / length**2, curvatures(V, x, length)[1]))


def _advance(trials: Trials, probe: Probe, steps: int = _STEPS, **changes: Any) -> Any:
    """Advance the probe's trajectories. Gives their path and the share of near-singular steps.

    It gives None if a trajectory has failed.
    """
    dim = trials.base.V.dim
    every = steps // (_STEPS if dim <= 64 else 16)
    sink = PathSink(dim, steps, every)
    done = trials.pilot(sink, method=probe.method, h=probe.h, x0=probe.x, steps=steps, **changes)
    if done is None:
        return None
    run, end = done
    probe.x = run.plan.positions(end.rows)
    return end.tally.x, end.rows[:, NEAR_SINGULAR].mean() / steps


def _find_stable_step(trials: Trials, probe: Probe) -> None:
    """Explicit steps, as large as is safe, until the curvature stops changing."""
    V, failures = trials.base.V, 0
    for _ in range(_ROUNDS):
        advanced = _advance(trials, probe)
        if advanced is None:
            probe.h, failures = probe.h / 8, failures + 1
            if failures == 8:
                raise trials.last_failure()
            continue
        late = advanced[0][:, -(len(advanced[0][0]) // 2) :: 8]
        length = math.sqrt(trials.base.kT * probe.h)
        found = float(largest_curvatures(V, late, length).max())
        before, probe.h = probe.h, min(4 * probe.h, 0.5 / max(found, 1e-300))
        probe.curvature = found
        if 0.5 < probe.h / before < 1.5:
            return


def _raise_step(trials: Trials, probe: Probe) -> None:
    """Raise h until the slowest coordinate moves, or V's negative curvature begins to tell."""
    for _ in range(_ROUNDS):
        advanced = _advance(trials, probe)
        if advanced is None or advanced[1] > 0.01:
            probe.h /= 2
            return
        path = advanced[0][:, 1:]
        mobility = (
            (np.diff(path, axis=1) ** 2).mean(axis=(0, 1)) / path.var(axis=1).mean(axis=0) / 2
        )
        if mobility.min() * (path.shape[1] / _STEPS) > 0.05:
            return
        probe.h *= 2 if mobility.min() > 0.025 else 4


def _choose_method(V: Potential, ratio: float) -> Method:
    if not ratio > STIFF:
        return _EXPLICIT
    try:
        if V.dim <= _PREFER_THERMAL_UP_TO and function_of(V, "hessian"):
            return METHODS["post-thermal"]
    except ValueError:
        pass
    return METHODS["psk-rock"]


def _limit_step(trials: Trials, probe: Probe) -> None:
    """Keep h where comparing step sizes can show the bias. Frozen modes hide it at every h."""
    V, method = trials.base.V, probe.method
    limit, theta = stability_limit(method) / 2, theta_of(method)
    quadratic = is_quadratic(V, probe.x[0], math.sqrt(trials.base.kT / probe.curvature))
    if isinstance(method, PSKRock):
        limit = min(math.inf if method.stages is None else limit, 1e6 if quadratic else _RESOLVED)
    elif theta and not (theta.theta == 0.5 and quadratic):
        limit = min(limit, 2.0)
    if limit > _RESOLVED:
        _raise_step(trials, probe)
    probe.h = min(2 * probe.h if limit > _RESOLVED else math.inf, limit / probe.curvature)
    if isinstance(method, PostThermal) and probe.h * probe.curvature > 2:
        if any(is_anharmonic(V, x, trials.base.kT, FROZEN / probe.h) for x in probe.x[:2]):
            probe.h, limit = 2 / probe.curvature, 2.0
            probe.note = "stiff modes are not harmonic, so h had to resolve them"
    if probe.ratio > STIFF and limit <= _RESOLVED and not probe.note:
        probe.note = f"{method} had to resolve the stiff modes; 'post-thermal' need not"


def _heat_half(trials: Trials, probe: Probe) -> np.ndarray:
    """Heat half of the trajectories, so that if V has other wells, some start in those.

    It gives where they were when they were hot.
    """
    kT = _HEAT * trials.base.kT
    hot = Probe(probe.method, probe.h / 8, probe.x, probe.curvature)
    for _ in range(3):
        if _advance(trials, hot, 32 * _STEPS, kT=kT, sigma=math.sqrt(2 * kT), radius=None):
            reached = hot.x
            if _advance(trials, hot, 8 * _STEPS):
                heated = arange(len(hot.x)) >= len(hot.x) // 2
                probe.x = np.where(heated[:, None], hot.x, probe.x)
                return reached
        hot.h /= 4
    return hot.x


def _exits(trials: Trials, probe: Probe, cold: np.ndarray, hot: np.ndarray) -> tuple[Any, Any]:
    """Along axes, and the ways that heated trajectories took.

    Those are thrown further and left to slide, so that nothing but the way out remains of them.
    """
    dim = trials.base.V.dim
    x0 = np.concatenate([cold[:1], (cold[0] + _THROW * (hot - cold[0]))[1:]])
    at_rest: Any = {"kT": 0.0, "sigma": 0.0, "reject": True, "steps": 4 * _STEPS, "executor": None}
    settings = trials.settings(method=probe.method, h=probe.h / 2, x0=cold)
    try:
        run, end = run_pilot(settings, PathSink(dim, 4 * _STEPS, 4 * _STEPS), x0=x0, **at_rest)
        x = run.plan.positions(end.rows)[alive(end.rows) | (arange(len(x0)) == 0)]
    except ValueError:  # A user's function refuses to be thrown so far.
        x = cold[:1]
    axes = settings.length * (np.unique(arange(_AXES) * dim // _AXES)[:, None] == arange(dim))
    return x[0], np.concatenate([axes, -axes, x[1:] - x[0]])


def probe(trials: Trials, method: Method | None) -> Probe:
    base = trials.base
    starts = [*{x.tobytes(): x for x in base.x0}.values()]
    curvature = max(_first_curvature(base.V, x, base.kT) for x in starts[:8])
    found = Probe(_EXPLICIT, 0.25 / curvature, base.x0, curvature)
    _find_stable_step(trials, found)
    found.curvature = max(found.curvature, 0.125 / found.h)
    length = math.sqrt(base.kT / found.curvature)
    least, greatest = np.transpose([curvatures(base.V, x, length) for x in found.x[:16]])
    found.ratio = float(np.nanmedian(greatest) / max(np.nanmedian(abs(least)), 1e-300))
    # Between kinks V may be flat, and yet the trajectories stay together: nothing there is slow.
    spread = found.x.var(axis=0).max() / base.kT
    found.ratio = min(found.ratio, 8 * spread * float(np.nanmedian(greatest)))
    found.method = method or _choose_method(base.V, found.ratio)
    _limit_step(trials, found)
    cold = found.x
    found.exits = _exits(trials, found, cold, _heat_half(trials, found))
    return found
