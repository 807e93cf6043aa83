"""A user's own function of the means, such as a variance or a ratio. It is never compiled."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ...compiler.tracing.function import generic_point
from ...model.arguments import names_in
from ...model.potential import values_or_nan
from ...results.estimate import NONLINEARITY
from ...support import checks, clock
from ...support.errors import quietly
from ...support.names import Names
from ..request import Request
from ..search.measurement import Measurement
from ..state import State
from ..tangent import Tangent
from .base import Derived, probes_of
from .differences import EPSILON, Errors, best_step, discontinuities

MAX_MEANS, MAX_SLOPES = 2**12, 2**22  # Its slopes take a few calls for each mean, in each round.
_FIRST_STEP = 1e-3  # Of a mean's sd, for a difference.
_POLE = 1e4  # The function has a pole if it gets this many times as far off as at any probe.
_FOLLOWED = 8  # So many probes are searched for one.
_NO_VALUE = (ArithmeticError, ValueError)  # As `math.log(0)` and a singular matrix raise.


class _NamedMeans(np.ndarray):
    """An array that can also be indexed by the names of the observable's values."""

    names: Names | None = None

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if isinstance(key, str) and self.names:
            return self.names.take(key, plain.ravel())[()]
        return plain[key]


def _trial_means(request: Request) -> Iterator[np.ndarray]:
    """Some that the observable may have, as over points around the start, and some that any may."""
    assert request.phi is not None
    V, size, start = request.base.V, request.phi.size, request.base.x0[0]
    moves = np.random.default_rng(0).standard_normal((min(2 * size + 8, 256), V.dim))
    with quietly():
        yield np.nanmean(values_or_nan(request.phi, V, start + moves), axis=0)
    yield from (generic_point(size), np.sort(generic_point(size)), np.ones(size))


class Combined(Derived):
    """`combine` is called once now, to learn the shape and any names of its values."""

    why_bent = (
        "`combine` is undefined or far from linear within the error of the means, as it is where "
        "a denominator may be 0"
    )

    def __init__(self, request: Request, combine: Callable[[Any], Any]) -> None:
        assert request.phi is not None
        super().__init__(request.phi)
        if not callable(combine):
            remedy = "give a function of the means, such as lambda m: m[1] - m[0]**2"
            raise checks.refusal("combine", combine, remedy, TypeError)
        if self.phi.size > MAX_MEANS:
            raise ValueError(
                f"the observable has {self.phi.size:,} values, and combine takes up to "
                f"{MAX_MEANS:,}; add up in the observable whatever can be"
            )
        self._combine, self.names = combine, None
        value = self._first_value(request)
        if isinstance(value, Mapping):
            self.names = names_in("combine", value)
        self.shape = self._array(value).shape
        if not 0 < self.phi.size * math.prod(self.shape) <= MAX_SLOPES:
            most = MAX_SLOPES // self.phi.size
            raise ValueError(f"combine gives the shape {self.shape}; give 1 to {most:,} values")

    def _call(self, means: np.ndarray) -> Any:
        given: Any = means.reshape(self.phi.shape).copy()
        if given.ndim and self.phi.value_names:
            given = given.view(_NamedMeans)
            given.names = self.phi.value_names
        with quietly():
            return self._combine(given if given.ndim else given[()])

    def _first_value(self, request: Request) -> Any:
        errors = []
        for means in _trial_means(request):
            try:
                return self._call(means)
            except Exception as error:
                errors.append(error)
        form = f"an array of shape {self.phi.shape}" if self.phi.shape else "a number"
        raise ValueError(
            f"combine raised {type(errors[0]).__name__}: {errors[0]}. It gets the observable's "
            f"means as its one argument, which is {form}. Where it has no value, let it give NaN, "
            "as NumPy's functions do"
        ) from errors[0]

    @staticmethod
    def _array(value: Any) -> np.ndarray:
        if isinstance(value, Mapping):
            return np.concatenate([Combined._array(item).ravel() for item in value.values()])
        return checks.real_array("the value of combine", value)

    def identity(self) -> dict[str, Any]:
        return {"shape of the observable": list(self.phi.shape), "shape of combine": [*self.shape]}

    def values(self, means: np.ndarray) -> np.ndarray:
        found = np.full((len(means), *self.shape), np.nan)
        for k, own in enumerate(means):
            clock.tick()
            try:
                value = self._call(own)
            except _NO_VALUE:
                continue
            if isinstance(value, complex):  # So is a negative float to a fractional power.
                continue
            array, keys = self._array(value), [*value] if isinstance(value, Mapping) else []
            if array.shape != self.shape or keys != [*(self.names.shapes if self.names else ())]:
                raise ValueError("combine changes the form of its value; give one shape and keys")
            found[k] = array
        return found.reshape(len(means), -1)

    def _slopes_by(self, means: np.ndarray, k: int, first_step: float) -> np.ndarray:
        found = {}

        def errors_at(step: float) -> Errors:
            points = np.tile(means, (4, 1))
            points[:, k] += step * np.array([1, -1, 2, -2])
            values = self.values(points)
            near, far = (values[::2] - values[1::2]) / (points[::2, [k]] - points[1::2, [k]])
            found[step], size = near, abs(values[0])
            usual = size * _FIRST_STEP / first_step
            return Errors(abs(far - near) / 3, EPSILON * size / step, abs(near), usual)

        return found[best_step(errors_at, first_step)]

    def tangent(self, means: np.ndarray, sd: np.ndarray) -> Tangent:
        steps = _FIRST_STEP * np.where(sd > 0, sd, np.where(means == 0, 1.0, abs(means)))
        steps = np.maximum(steps, EPSILON**0.5 * abs(means))
        slopes = [self._slopes_by(means, k, step) for k, step in enumerate(steps)]
        return Tangent.through(means, self.values(means[None])[0], np.stack(slopes, axis=1))

    def parts(self, means: Measurement, tangent: Tangent) -> dict[str, np.ndarray]:
        """A pole among the means that may be true leaves the value unknown."""
        bend, moves = super().parts(means, tangent)[NONLINEARITY], probes_of(means)
        linear, value = abs(tangent.changes(moves)), tangent(means.mean)
        if (bent := np.isfinite(bend) & (bend > linear.max(axis=0) / 2)).any():
            # The probes that move the values furthest also come nearest to a pole.
            reach = abs(self.values(means.mean + moves) - value)
            chosen = np.argsort(-(reach / reach.max(axis=0))[:, bent].max(axis=1))[:_FOLLOWED]
            ends = means.mean + np.stack([moves[chosen], -moves[chosen]], axis=1)
            beside = discontinuities(self.values, ends, np.where(bent, bend, np.inf)).values
            bend[bent & ~(abs(beside - value) < _POLE * reach.max(axis=0)).all(axis=(0, 1))] = (
                np.inf
            )
        return {NONLINEARITY: bend}

    def glimpse(self, state: State) -> dict[str, Any]:
        assert state.observed is not None
        return {"mean": self.values(state.observed.mean[None])[0]}

    def reported_state(self, state: State) -> State:
        return state
