"""A window: one pilot's draws, from which tuning learns. Unlike sums, they repeat bit for bit."""

from __future__ import annotations

import copy
import functools
import math
from typing import Any

import numpy as np

from ..compiler.tracing.function import Function
from ..methods.base import stability_limit
from ..model.potential import function_of, values_or_nan
from ..model.transforms.problem import Problem
from ..sampling.engine.plan import alive
from ..sampling.engine.run import Run
from ..sampling.engine.sinks import PathSink
from ..sampling.kernels.block import FAILED_AT, NEAR_SINGULAR
from .choices import Choices, has_inertia
from .pilots import Pilots

DRAWS = 64  # Of each trajectory. They can show the 16 correlation times that mixing needs.
_FEWER_FROM = 4096  # Coordinates, from which on half as many are kept, to save memory.
_MOST_NUMBERS = 2**22  # In a path that was asked for more.
_LEAP = 10.0  # A move so many times as long as the forces and the noise explain is a kick.


def _size(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


class Window:
    """Arrays are [trajectory, draw, i]: `z` in free coordinates, and `u` in unbounded ones."""

    def __init__(self, choices: Choices, run: Run) -> None:
        end = run.state
        self.problem, self.settings = choices.problem, run.points[0]
        self.adopt(choices)
        self.z, self.every, self.rows = end.tally.path, run.plan.sink.every, end.rows
        self.steps = self.settings.steps

    def adopt(self, choices: Choices) -> None:
        """Take over what is known of the moves that leave V as it is."""
        self.flat, self.particles, self.periods = choices.flat, choices.particles, choices.periods

    def thinned(self) -> Window:
        """With only the usual number of draws, which are enough for all but an umbrella."""
        if (stride := self.z.shape[1] // DRAWS) < 2:
            return self
        other = copy.copy(self)
        other.z, other.every = self.z[:, ::stride].copy(), self.every * stride
        other.shrink()
        return other

    def shrink(self) -> None:
        """Free the arrays that follow from `z`. They are made again if they are needed."""
        for name in (
            "u",
            "u_gradient",
            "z_gradient",
            "confined",
            "secants",
            "log_weights",
            "weights",
        ):
            vars(self).pop(name, None)

    @property
    def near_singular(self) -> float:
        """The share of implicit steps whose equation was nearly singular."""
        return float(self.rows[:, NEAR_SINGULAR].mean() / self.steps)

    @functools.cached_property
    def u(self) -> np.ndarray:
        if (mobility := self.problem.mobility) is None:
            return self.z
        return self.z @ mobility.factor.T if mobility.dense else self.z * mobility.factor

    def values(self, function: Function) -> np.ndarray:
        """Of a function of the unbounded coordinates."""
        return values_or_nan(function, self.problem.unbounded, self.u)

    def of_user(self, function: Function) -> np.ndarray:
        """Of a function of the user's coordinates."""
        problem = self.problem
        x = problem.domain.to_user(self.u) if problem.domain else self.u
        return values_or_nan(function, problem.given, x)

    @functools.cached_property
    def log_weights(self) -> np.ndarray:
        """Of any umbrella, as one value."""
        if (umbrella := self.problem.umbrella) is None:
            return np.zeros((*self.z.shape[:2], 1))
        return self.of_user(umbrella.energy(self.problem.given)) / self.settings.kT

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """With a mean of 1."""
        w = np.exp(self.log_weights - self.log_weights.max())
        return w / w.mean()

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of values at the draws, under the true density."""
        mean = (self.weights * values).mean(axis=(0, 1))
        sd = np.sqrt((self.weights * (values - mean) ** 2).mean(axis=(0, 1)))
        return mean, sd * (np.ptp(values, axis=(0, 1)) > 0)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """A series whose plain average has the error of the weighted average of these values."""
        return (
            self.weights * (values - self.moments(values)[0]) if self.problem.umbrella else values
        )

    @functools.cached_property
    def u_gradient(self) -> np.ndarray:
        return self.values(function_of(self.problem.unbounded, "gradient"))

    @functools.cached_property
    def z_gradient(self) -> np.ndarray:
        if (mobility := self.problem.mobility) is None:
            return self.u_gradient
        g = self.u_gradient
        return g @ mobility.factor if mobility.dense else g * mobility.factor

    @functools.cached_property
    def confined(self) -> np.ndarray:
        """`u` without what wanders for ever: moves along flat directions, and whole turns."""
        u = self.u - (self.u @ self.flat) @ self.flat.T if self.flat.size else self.u
        domain = None if self.particles else self.problem.domain  # No turns are taken off in a box.
        if domain and len(circles := domain.circles):
            unit = (domain.high - domain.low)[circles] / (2 * math.pi)
            turns = np.exp(1j * u[..., circles] / unit)
            centre, u = np.angle(turns.mean(axis=(0, 1))), u.copy()
            u[..., circles] = unit * (centre + np.angle(turns * np.exp(-1j * centre)))
        return u

    def confined_in(self, problem: Problem) -> np.ndarray:
        """`confined`, in the free coordinates of this problem, which may have another mobility."""
        if problem is self.problem and self.confined is self.u:
            return self.z
        z = problem.from_unbounded(self.confined)
        if self.flat.size and problem.mobility:
            flat = np.linalg.qr(problem.from_unbounded(self.flat.T).T)[0]
            z = z - (z @ flat) @ flat.T
        return z

    @functools.cached_property
    def secants(self) -> np.ndarray:
        """The curvature between each two draws. A kink counts for as much as a step feels of it."""
        moves = _size(np.diff(self.z, axis=1)) + self.settings.length / 2
        return _size(np.diff(self.z_gradient, axis=1)) / moves

    def first_unstable(self, plain: bool) -> int | None:
        """The first draw after which a trajectory failed, or was thrown by an unstable step."""
        s, bad = self.settings, np.zeros(self.z.shape[1] + 1, dtype=bool)
        failed = self.rows[~alive(self.rows), FAILED_AT] // self.every
        bad[np.minimum(failed.astype(np.int64), len(bad) - 1)] = True
        if plain and self.z.shape[1] > 1:
            force = _size(self.z_gradient)
            # Inertia can gather the pushes of all the steps between two draws.
            pushes = s.h * np.maximum(force[:, 1:], force[:, :-1]) + s.length * s.V.dim**0.5
            reach = (
                _LEAP * self.every * pushes * (self.steps if has_inertia(s.method) else 1) ** 0.5
            )
            steady = s.h * self.secants < stability_limit(s.method)
            bad[:-2] |= ~(steady & (_size(np.diff(self.z, axis=1)) < reach)).all(axis=0)
        return int(bad.argmax()) if bad.any() else None


def spacing(choices: Choices, steps: int, draws: int = DRAWS) -> int:
    """The steps between the draws of a window, which gets fewer of them if they are large."""
    count, dim = choices.u.shape
    least = DRAWS if dim < _FEWER_FROM else DRAWS // 2
    return max(1, steps // max(least, min(draws, _MOST_NUMBERS // (count * dim))))


def advance(
    pilots: Pilots, choices: Choices, steps: int, every: int | None = None, **changes: Any
) -> Window | None:
    """Move the trajectories on. If a step was unstable they stop short of it, with no window."""
    dim = choices.problem.V.dim
    every = every or spacing(choices, steps)
    run = pilots.run(choices, PathSink(dim, steps, every), steps, **changes)
    window = Window(choices, run)
    if (unstable := window.first_unstable(choices.is_plain)) is None:
        choices.u = choices.problem.to_unbounded(run.plan.positions(window.rows))
        return window
    if unstable > 1:
        choices.u = window.u[:, min(unstable, window.z.shape[1]) - 1].copy()
    return None
