"""A window: one pilot's draws, from which tuning learns. Unlike sums, they repeat bit for bit."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..compiler.tracing.function import Function
from ..methods.base import Method, traits
from ..model.potential import function_of, values_or_nan
from ..model.transforms.problem import Problem
from ..sampling.engine.plan import alive
from ..sampling.engine.run import Run
from ..sampling.kernels.block import ACCEPTED, DIVERGENCES, FAILED_AT, NEAR_SINGULAR
from ..support.integers import spread
from .tangent import Tangent

DRAWS = 64  # A window keeps this many draws of each trajectory, enough to judge its mixing.
MOST_NUMBERS = 2**22  # To save memory, a window with more numbers keeps fewer draws, down to half.
_SOME = 8, 256  # A derivative is averaged over between so many draws,
_SOME_NUMBERS = 2**17  # which have about so many coordinates in all.
_LEAP = 10.0  # A move this many times as long as force and noise explain is an unstable step.


def spacing(shape: tuple[int, ...], steps: int, draws: int = DRAWS) -> int:
    """The steps between draws, for points of this shape [trajectory, i]."""
    return max(1, steps // max(DRAWS // 2, min(draws, MOST_NUMBERS // math.prod(shape))))


def _size(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _distances(paths: np.ndarray) -> np.ndarray:
    """Between consecutive draws. Large paths are taken one by one, to stay in the cache."""
    parts = np.array_split(paths, min(len(paths), 1 + paths.size // _SOME_NUMBERS))
    return np.concatenate([_size(np.diff(part, axis=1)) for part in parts])


@dataclass(frozen=True, eq=False)
class Observed:
    """Values at a window's draws, as [trajectory, draw, value], and the draws' log weights."""

    values: np.ndarray
    log_weights: np.ndarray

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """They have a mean of 1."""
        w = np.exp(self.log_weights - self.log_weights.max())
        return w / w.mean()

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return (self.weights * self.values).mean(axis=(0, 1))

    @functools.cached_property
    def sd(self) -> np.ndarray:
        variance = (self.weights * (self.values - self.mean) ** 2).mean(axis=(0, 1))
        return np.sqrt(variance) * (np.ptp(self.values, axis=(0, 1)) > 0)

    @property
    def residuals(self) -> np.ndarray:
        """A series whose plain average has the error of the weighted average of the values."""
        return self.weights * (self.values - self.mean)

    def through(self, tangent: Tangent) -> Observed:
        """Values whose mean has the error of a function of these values' means."""
        return self if tangent.is_identity else replace(self, values=tangent(self.values))


@dataclass(frozen=True, eq=False)
class Window:
    """Arrays are [trajectory, draw, i]: `z` in free coordinates, and `u` in unbounded ones.

    Attributes:
        problem: The one that was run, with this `method`, `h` and `kT`.
        z: The draws.
        every: The steps from one draw to the next.
        near_singular: The share of implicit steps whose equation was nearly singular.
        accepted: For each trajectory, the share of its steps that an exact method accepted.
        diverged: The share of that method's steps that diverged.
        thinned_from: The window that this one was thinned from, if any.
    """

    problem: Problem
    method: Method
    h: float
    kT: float
    z: np.ndarray
    every: int = 1
    near_singular: float = 0.0
    accepted: np.ndarray = field(default_factory=lambda: np.ones(1))
    diverged: float = 0.0
    thinned_from: Window | None = None

    @classmethod
    def of(cls, run: Run) -> Window:
        s, end = run.points[0], run.state
        singular = float(end.rows[:, NEAR_SINGULAR].mean() / s.steps)
        return cls(
            s.problem, s.method, s.h, s.kT, end.tally.path, run.plan.sink.every, singular,
            end.rows[:, ACCEPTED] / end.step, float(end.rows[:, DIVERGENCES].mean() / end.step),
        )  # fmt: skip

    def thinned(self) -> Window:
        """With about the usual number of draws, which is enough for all but an umbrella."""
        gaps = self.z.shape[1] - 1
        if (stride := gaps // DRAWS) < 2:
            return self
        z = self.z[:, gaps % stride :: stride].copy()
        return replace(self, z=z, every=self.every * stride, thinned_from=self)

    @property
    def whole(self) -> Window:
        """With all the draws, whether or not it has been thinned."""
        return self.thinned_from or self

    @property
    def steps(self) -> int:
        return (self.z.shape[1] - 1) * self.every

    @functools.cached_property
    def u(self) -> np.ndarray:
        if (mobility := self.problem.mobility) is None:
            return self.z
        return mobility.of_window(self.z)

    def some_points(self) -> np.ndarray:
        """Rows of u from its later half, which are enough for the mean of a derivative."""
        trajectories, draws, dim = self.u.shape
        count = int(np.clip(_SOME_NUMBERS // dim, *_SOME))
        late = draws - 1 - spread(-(-draws // 2), max(2, -(-count // trajectories)))
        return self.u.swapaxes(0, 1)[late].reshape(-1, dim)[:count]

    def values(self, function: Function) -> np.ndarray:
        """Those of a function of the unbounded coordinates."""
        return values_or_nan(function, self.problem.unbounded, self.u)

    def of_user(self, function: Function) -> np.ndarray:
        """The values of a function of the user's coordinates."""
        return values_or_nan(
            function, self.problem.given, self.problem.moving(None).to_user(self.u)
        )

    @functools.cached_property
    def log_weights(self) -> np.ndarray:
        """Those of any umbrella, with a last axis of length 1."""
        if (umbrella := self.problem.umbrella) is None:
            return np.zeros((*self.z.shape[:2], 1))
        return self.of_user(umbrella.energy(self.problem.given)) / self.kT

    def observe(self, phi: Function | None) -> Observed:
        return Observed(self.values(phi) if phi else self.z[..., :0].copy(), self.log_weights)

    @functools.cached_property
    def u_gradient(self) -> np.ndarray:
        return self.values(function_of(self.problem.unbounded, "gradient"))

    @functools.cached_property
    def z_gradient(self) -> np.ndarray:
        if (mobility := self.problem.mobility) is None:
            return self.u_gradient
        return mobility.of_window(self.u_gradient, slopes=True)

    @property
    def _noise_length(self) -> float:
        return math.sqrt(2 * self.kT * self.h)

    @functools.cached_property
    def _moves(self) -> np.ndarray:
        return _distances(self.z)

    @functools.cached_property
    def secants(self) -> np.ndarray:
        """The curvature between each two draws. A kink counts for as much as a step feels of it."""
        return _distances(self.z_gradient) / (self._moves + self._noise_length / 2)

    def first_unstable(self, rows: np.ndarray) -> int | None:
        """The first draw after which a trajectory diverged. `rows` are the run's last ones."""
        method, (_, draws, dim) = traits(self.method), self.z.shape
        bad = np.zeros(draws, dtype=bool)
        failed = rows[~alive(rows), FAILED_AT] // self.every
        bad[np.minimum(failed.astype(np.int64), draws - 1)] = True
        if method.must_resolve and not method.is_exact and draws > 1:
            force = _size(self.z_gradient)
            push = self.h * np.maximum(force[:, 1:], force[:, :-1]) + self._noise_length * dim**0.5
            # Inertia can gather the pushes of all the earlier steps.
            reach = _LEAP * self.every * push * (self.steps if method.persistence else 1) ** 0.5
            steady = self.h * self.secants < method.stability_limit
            bad[:-1] |= ~(steady & (self._moves < reach)).all(axis=0)
        return int(bad.argmax()) if bad.any() else None
