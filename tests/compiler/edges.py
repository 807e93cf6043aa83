"""Compares many traced functions with Python at many points, in one compilation.

Each case has coordinates of its own, so the gradient of the sum of all cases holds that of each.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastpost.compiler.arrays.array import array
from fastpost.compiler.arrays.stand_ins import stand_in
from fastpost.compiler.tracing.parameters import Parameters
from fastpost.compiler.tracing.snapshot import Snapshot
from fastpost.compiler.tracing.traced import TracedFunction

LONG = 33  # The shortest axis that is a loop.
_STEP = 2.0**-18


class Case(NamedTuple):
    """A function of an array, and a row of `points` for each array at which it is tried."""

    name: str
    function: Callable
    points: np.ndarray


class _Batch:
    names = ()

    def __init__(self, cases, weights=None):
        self.cases, self.weights, self.sizes = cases, weights, []

    def given(self, params):
        return {}

    def traced(self, x, values):
        parts, start = [], 0
        for case in self.cases:
            shape = case.points.shape[1:]
            own = x[start : (start := start + np.prod(shape))].reshape(shape).copy()
            value = Snapshot(case.function).rebuild(replace=stand_in)(own)
            parts.append(array(value).astype(float).ravel())
        self.sizes = [part.size for part in parts]
        if self.weights is None:
            return np.concatenate(parts)
        return sum(np.sum(part * self.weights(part.size)) for part in parts)


def compiled(cases, weights=None):
    """Each case's flat values at its points, or with `weights` the gradient of their sum."""
    count, batch = max(len(case.points) for case in cases), _Batch(cases, weights)
    rows = [case.points.reshape(len(case.points), -1) for case in cases]
    x = np.hstack([np.resize(own, (count, own.shape[1])) for own in rows])
    params, order = Parameters({}), int(weights is not None)
    function = TracedFunction("observable", "the cases", batch, x.shape[1], params, order)
    sizes = [own.shape[1] for own in rows] if order else batch.sizes
    found = np.split(function.values(params, x), np.cumsum(sizes)[:-1], axis=1)
    return [part[: len(own)] for part, own in zip(found, rows, strict=True)]


def in_python(function, *arguments):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return np.asarray(function(*arguments), dtype=float)


@np.errstate(all="ignore")
def wrong_values(found, expected, floor=1e-14):
    """A finite value must be matched. Any other must not be finite."""
    close = abs(found - expected) <= 1e-9 * abs(expected) + floor
    return np.where(np.isfinite(expected), ~close, np.isfinite(found))


@np.errstate(all="ignore")
def wrong_slopes(found, along, scale, floor=0.0):
    """Where `found` is not the slope of `along(t)` at 0, as far as finite differences can tell.

    Steps are a small part of `scale`. At a kink, the slope need only be finite.
    """
    h = _STEP * scale
    left2, left, middle, right, right2 = values = [along(k * h) for k in (-2, -1, 0, 1, 2)]
    noise = (1e-13 * np.max(np.abs(values), axis=0) + floor + 1e-300) / h
    near = np.array([middle - left, right - middle]) / h
    far = np.array([middle - left2, right2 - middle]) / (2 * h)
    size = abs(near).max(axis=0)
    level = (abs(near) <= 0.9 * abs(far)) & (size < 1e-4)  # As at the bottom of a parabola.
    steady = (level | (abs(near - far) <= 1e-3 * size + noise)).all(axis=0)
    steady &= np.isfinite(values).all(axis=0) & (size < 1e290) & np.isfinite(noise)
    slope = (4 * near.mean(axis=0) - far.mean(axis=0)) / 3
    bend = abs(near - far).max(axis=0)
    smooth = abs(near[0] - near[1]) <= 3 * bend + noise
    close = abs(found - slope) <= 1e-6 * size + bend + noise
    return steady & ~np.where(smooth, close, np.isfinite(found))


def report(name, wrong, points, found, expected):
    """Lines that show the first few faults."""
    return [
        f"{name} at {points[i].tolist()}: {found[i]}, not {expected[i]} ({wrong.sum()} such)"
        for i in np.flatnonzero(wrong)[:3]
    ]
