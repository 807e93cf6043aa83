"""Descends from many points at once, by L-BFGS (Liu and Nocedal, 1989).

Each round takes one energy and one gradient for every point, whether that is still in its line
search or has begun the next. The searches bracket a step that meets Wolfe's weak conditions.
"""

from __future__ import annotations

import numpy as np

from ...model.potential import Potential, function_of, values_or_nan

_MEMORY = 10  # It remembers up to so many steps, but only one more than there are coordinates.
_ENOUGH, _FLATTER = 1e-4, 0.9  # Wolfe's constants, for the fall of V and for that of its slope.
_LONGER = 4.0
_KEPT_GROWTH = 1.35  # The points of its way are kept at rounds that grow by about this factor.
_MOST_TRIES = 24  # A point whose line search takes more has reached a kink, or rounding.
_CALM = 3  # The fall has slowed once so many steps together lose no more than the thermal energy.
_BOTTOM = 1e-4  # A point is at the bottom if it expects to fall by less than this many kT.
# Beyond this many kT for each coordinate it descends on log V, where exponential growth is a slope.
_ASTRONOMICAL = 1e6


def energies(V: Potential, u: np.ndarray) -> np.ndarray:
    """They are inf where V is undefined."""
    found = values_or_nan(function_of(V, "energy"), V, u)[..., 0]
    return np.where(np.isfinite(found), found, np.inf)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=1)


def _directions(S: np.ndarray, Y: np.ndarray, g: np.ndarray) -> np.ndarray:
    """−Hg in the compact form of Byrd, Nocedal and Schnabel (1994). Unused rows of S are 0."""
    R, g = np.triu(S @ Y.swapaxes(1, 2)), g[..., None]
    D = np.einsum("nkk->nk", R)
    D += D == 0
    scale = (D[:, -1] / _dot(Y[:, -1], Y[:, -1]))[:, None, None]
    a = np.linalg.solve(R, S @ g)
    rest = scale * (g - Y.swapaxes(1, 2) @ a)
    b = np.linalg.solve(R.swapaxes(1, 2), D[..., None] * a - Y @ rest)
    return -(rest + S.swapaxes(1, 2) @ b)[..., 0]


class Descent:
    """Its arrays have a row for each start.

    Attributes:
        u: The points that have been reached.
        energy: V there, or inf if V or its gradient is not finite at the start.
        going: The mask of those that still descend.
        at_bottom: The mask of those that have reached a minimum, or by symmetry a saddle.
        slowed: The mask of those whose fall has slowed to the thermal energy of the coordinates.
        rounds: Their number so far.
    """

    def __init__(self, V: Potential, starts: np.ndarray, kT: float) -> None:
        self.V, self.kT, (count, dim) = V, kT, starts.shape
        self.u, self.rounds, self._passed = starts.copy(), 0, [starts]
        self.energy, self._f, self._g = self._at(starts)
        self.going = np.isfinite(self.energy) & self._g.any(axis=1)
        self.at_bottom = np.zeros(count, dtype=bool)
        self.slowed = np.isfinite(self.energy) & ~self.going
        self._S, self._Y = np.zeros((2, count, min(_MEMORY, dim + 1), dim))
        self._recent = np.full((count, _CALM), np.inf)  # The energies before the last few steps.
        self._way = np.nan_to_num(-self._g / abs(self._g).max(axis=1, keepdims=True))
        self._step, self._short = np.ones(count), np.zeros(count)
        self._long, self._tries = np.full(count, np.inf), np.zeros(count)

    def _at(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """V, and the function that is minimised with its gradient."""
        V, high = self.V, _ASTRONOMICAL * self.kT * u.shape[1]
        energy, g = energies(V, u), values_or_nan(function_of(V, "gradient"), V, u)
        energy[~np.isfinite(g).all(axis=1)] = np.inf
        ratio = np.maximum(energy / high, 1.0)
        return energy, np.minimum(energy, high) + high * np.log(ratio), g / ratio[:, None]

    def advance(self) -> None:
        """Take one round."""
        k = np.flatnonzero(self.going)
        step, way = self._step[k], self._way[k]
        trial, slope = self.u[k] + step[:, None] * way, _dot(self._g[k], way)
        energy, f, g = self._at(trial)
        rise = f - self._f[k]
        fell, flatter = rise <= _ENOUGH * step * slope, _dot(g, way) > _FLATTER * slope
        if not (taken := fell & flatter).all():
            self._search_on(k[~taken], fell[~taken], (rise / (slope * step))[~taken])
            k, trial, energy, f, g = (a[taken] for a in (k, trial, energy, f, g))
        if len(k):
            self._take(k, trial, energy, f, g)
        self.rounds += 1
        if self.rounds >= _KEPT_GROWTH ** len(self._passed) + 2 * len(self._passed):
            self._passed.append(self.u.copy())

    def _search_on(self, k: np.ndarray, fell: np.ndarray, share: np.ndarray) -> None:
        """V fell by this `share` of what its slope promised. A step that `fell` was too short."""
        step = self._step[k]
        short = self._short[k] = np.where(fell, step, self._short[k])
        long = self._long[k] = np.where(fell, self._long[k], step)
        parabola = np.fmax(np.fmin(0.5 / (1 - share), 0.5), 0.05)
        between = np.where(short > 0, (short + long) / 2, parabola * step)
        self._step[k] = np.where(long < np.inf, between, _LONGER * step)
        self._tries[k] += 1
        if len(stuck := k[self._tries[k] > _MOST_TRIES]):
            self.going[stuck] = False
            self.slowed[stuck] |= (blocked := self._long[stuck] < np.inf)
            promised = abs(_dot(self._g[stuck], self._way[stuck]))
            self.at_bottom[stuck] = blocked & (promised < _BOTTOM * self.kT)

    def _take(
        self, k: np.ndarray, u: np.ndarray, energy: np.ndarray, f: np.ndarray, g: np.ndarray
    ) -> None:
        def added(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
            rows[k] = found = np.concatenate([rows[k, 1:], new[:, None]], axis=1)
            return found

        way = _directions(added(self._S, u - self.u[k]), added(self._Y, g - self._g[k]), g)
        recent, expected = added(self._recent, self.energy[k]), -_dot(g, way) / 2
        self.u[k], self.energy[k], self._f[k], self._g[k], self._way[k] = u, energy, f, g, way
        self._step[k], self._short[k], self._long[k], self._tries[k] = 1.0, 0.0, np.inf, 0
        calm = recent[:, 0] - energy < (u.shape[1] / 2 + 2) * self.kT
        ended = ~(expected > 0) | ((expected + recent[:, 0] - energy) < _BOTTOM * self.kT)
        self.slowed[k] |= calm | ended
        self.at_bottom[k], self.going[k] = ended & (abs(expected) < _BOTTOM * self.kT), ~ended

    def is_stationary(self, k: int) -> bool:
        return bool(self.at_bottom[k] or not self._g[k].any())

    def path(self, k: int) -> np.ndarray:
        """Some of the points of descent k, from its start to its last."""
        return np.array([*(u[k] for u in self._passed), self.u[k]])
