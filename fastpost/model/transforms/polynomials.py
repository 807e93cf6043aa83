"""The functions 𝓛m that control variates are made of, for monomials m (Assaraf and Caffarel, 1999).

In coordinates t that are linear in u, and for any smooth m that grows slowly enough,

    𝓛m = f·∇m + Δm,   with f = −∇V/kT

has the Gibbs mean 0. A *variable* is such a coordinate. If t is an angle θ in units of s, it has
two variables in its place: sin(θ)/s and (1 − cos θ)/s², which become t and t²/2 as s shrinks.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...support import clock

_CACHED = 2**19  # Values that are computed at a time.
Monomial = tuple[int, ...]  # Its variables, in order, each as often as its power.


@dataclass(frozen=True, eq=False)
class Axes:
    """t = `forward` u − `centre`, and ∇V in t is `backward` ∇V, so `forward` `backward`ᵀ = I.

    There may be fewer of them than coordinates. The last ones are angles, with these `scales` s.
    """

    forward: np.ndarray
    backward: np.ndarray
    centre: np.ndarray
    scales: tuple[float, ...] = ()

    @property
    def variables(self) -> int:
        return len(self.centre) + len(self.scales)

    def at(self, u: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables w at points u, and f·∇w, with a row for each variable."""
        w, drift = self.forward @ u.T - self.centre[:, None], self.backward @ f.T
        if not self.scales:
            return w, drift
        s, first = np.array(self.scales)[:, None], len(w) - len(self.scales)
        angle, along = s * w[first:], drift[first:]
        sine, versine = np.sin(angle) / s, 2 * (np.sin(angle / 2) / s) ** 2
        return (
            np.concatenate([w[:first], sine, versine]),
            np.concatenate([drift[:first], np.cos(angle) * along, sine * along]),
        )


def count_of(variables: int, degree: int) -> int:
    """The monomials up to this degree, with 1 among them."""
    return math.comb(variables + degree, degree)


class Monomials:
    """All up to a degree, lowest first. Each but 1 is its `parent` times its last `variable`."""

    def __init__(self, variables: int, degree: int, scales: tuple[float, ...]) -> None:
        self._variables, self._scales = variables, scales
        self._all = [
            m
            for k in range(degree + 1)
            for m in itertools.combinations_with_replacement(range(variables), k)
        ]
        self._number = {m: j for j, m in enumerate(self._all)}
        self.parent = np.array([self._number[m[:-1]] for m in self._all], dtype=np.int64)
        self.variable = np.array([m[-1] if m else 0 for m in self._all], dtype=np.int64)

    def __len__(self) -> int:
        return len(self._all)

    def _derivative(self, m: Monomial, i: int) -> Iterator[tuple[float, Monomial]]:
        """The terms of ∂m/∂t_i."""
        angles = len(self._scales)
        angle = i - (self._variables - 2 * angles)
        for k, a in enumerate(m):
            rest = m[:k] + m[k + 1 :]
            if a == i:
                yield 1.0, rest
                if angle >= 0:
                    yield -(self._scales[angle] ** 2), tuple(sorted((*rest, i + angles)))
            elif angle >= 0 and a == i + angles:
                yield 1.0, tuple(sorted((*rest, i)))

    @functools.cached_property
    def laplacian(self) -> np.ndarray:
        """Row j has Δm_j as a sum of the monomials, without the last ones if none is needed."""
        angles, found = len(self._scales), np.zeros((len(self), len(self)))
        for j, m in enumerate(self._all):
            for i in {a - angles * (a >= self._variables - angles) for a in m}:
                for weight, once in self._derivative(m, i):
                    for factor, twice in self._derivative(once, i):
                        found[j, self._number[twice]] += weight * factor
        return found[:, : 1 + max(np.flatnonzero(found.any(axis=0)), default=0)].copy()

    def block_means(self, w: np.ndarray, drift: np.ndarray, block: int) -> np.ndarray:
        """𝓛m, as [monomial, block], for the variables of `Axes.at` at consecutive points."""
        size = w.shape[1]
        means = np.empty((2, len(self), size // block))
        each = block * max(1, _CACHED // (block * len(self)))
        for start in range(0, size, each):
            clock.tick()
            both = self._values(w[:, start : start + each], drift[:, start : start + each])
            blocks = slice(start // block, (start + each) // block)
            means[:, :, blocks] = both.reshape(2, len(self), -1, block) @ np.full(block, 1 / block)
        return means[1] + self.laplacian @ means[0, : self.laplacian.shape[1]]

    @functools.cached_property
    def _runs(self) -> list[tuple[slice, int, slice]]:
        """The children of one parent lie side by side, and end in consecutive variables."""
        firsts = [1, *(np.flatnonzero(np.diff(self.parent[1:])) + 2).tolist(), len(self)]
        return [
            (slice(a, b), int(self.parent[a]), slice(int(self.variable[a]), None))
            for a, b in itertools.pairwise(firsts)
        ]

    def _values(self, w: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """m, and f·∇m."""
        m, along = both = np.empty((2, len(self), w.shape[1]))
        m[0], along[0] = 1.0, 0.0
        for children, parent, variables in self._runs:
            np.multiply(m[parent], w[variables], out=m[children])
            np.multiply(m[parent], drift[variables], out=along[children])
            along[children] += along[parent] * w[variables]
        return both


@functools.lru_cache(maxsize=16)
def monomials(variables: int, degree: int, scales: tuple[float, ...]) -> Monomials:
    return Monomials(variables, degree, scales)
