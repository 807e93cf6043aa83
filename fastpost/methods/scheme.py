"""A user's own explicit method."""

from __future__ import annotations

import functools
import inspect
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ..compiler.arrays.limits import Untraceable
from ..compiler.tracing.callables import as_function
from ..compiler.tracing.function import Function, generic_point
from ..compiler.tracing.parameters import NO_PARAMETERS
from ..compiler.tracing.snapshot import Snapshot, python_function
from ..compiler.tracing.source import line_of
from ..compiler.tracing.staged import MAX_CALLS, results_of, staged, stages_of
from ..support import checks
from ..support.errors import quietly
from .base import Linear, Method, Traits

_TINY = 2.0**-100  # A step is linear in inputs this small, and the scaling is exact.
_SHORT = 2.0**-24  # The step size at which consistency is checked.
_RATES = np.geomspace(1e-3, 2.5 * MAX_CALLS**2, 4096)  # No explicit method is stable beyond these.


def _at(polynomial: Polynomial, z: Any) -> Any:
    """By Horner's rule, which serves a power series too."""
    return functools.reduce(lambda value, c: value * z + c, polynomial.coef[::-1].tolist(), 0 * z)


class Scheme(Method):
    """An explicit method of your own, which runs in lanes as the built-in ones do.

    `sweep` shows its order, and `fp.theory` gives its exact bias. It serves a potential, or an SDE
    whose noise is constant. `estimate` assumes only that its order is at least one.

    Args:
        step: A function `step(x, f, h, Q)` of the point, the force f = −∇V as a function, the step
            size and the noise Q = σ√h ξ. It returns the next point and the postprocessed one. It
            may use NumPy as an energy may, and call f up to 64 times. It may keep no state.
        name: For results and plots. By default, the function's.
    """

    def __init__(self, step: Callable[..., Any], *, name: str | None = None) -> None:
        function = as_function(python_function(step))
        if not isinstance(function, types.FunctionType):
            raise checks.refusal("step", step, "give a function step(x, f, h, Q)", TypeError)
        try:
            inspect.signature(function).bind(*"xfhQ")
        except TypeError:
            raise TypeError("a scheme's step must take four arguments: x, f, h and Q") from None
        self._snapshot = Snapshot(function)
        self._label = function.__name__.strip("<>") if name is None else str(name)
        self._stages: dict[int, list[Function]] = {}

    def _refusal(self, error: Exception) -> ValueError:
        kind = f"{type(error).__name__}: " * (not isinstance(error, Untraceable))
        return ValueError(f"cannot compile the step of {self} ({line_of(error)}): {kind}{error}")

    def _on_numbers(self, x: np.ndarray, f: Any, h: float, Q: np.ndarray) -> list[np.ndarray]:
        try:
            with quietly():
                return results_of(self._snapshot.run, x.copy(), f, h, Q.copy())
        except Exception as error:
            raise self._refusal(error) from error

    def _checked_stages(self, dim: int) -> list[Function]:
        """Traced, and compared with Python for a made-up force."""
        try:
            stages = stages_of(self._snapshot, dim)
        except Exception as error:
            raise self._refusal(error) from error
        x, Q, h = generic_point(dim), generic_point(dim)[::-1] - 0.5, 0.03
        v = np.concatenate([x, Q, [h]])
        for stage in stages:
            found = stage.values(NO_PARAMETERS, v[None])[0]
            v = np.concatenate([v, found, np.tanh(found)])
        expected = np.concatenate(self._on_numbers(x, lambda y: -np.tanh(y), h, Q))
        if not np.allclose(found, expected, 1e-8, 1e-12, equal_nan=True):
            raise ValueError(
                f"the step of {self} gives other points when it is compiled. Keep it free of state "
                "and of random numbers, since all its noise is in Q"
            )
        self._check_consistency(dim)
        return stages

    def _check_consistency(self, dim: int) -> None:
        """A short step must be x + h f + Q, in some unit of time. Else no h is small enough."""
        x, ones = generic_point(dim), np.ones(dim)
        moves = [
            np.array(self._on_numbers(x, lambda y, f=f: f * ones, _SHORT, Q * ones)) - x
            for f, Q in ((0.0, 0.0), (1.0, 0.0), (0.0, _SHORT**0.5))
        ]
        drift, noise = (moves[1] - moves[0])[0] / _SHORT, (moves[2] - moves[0])[0] / _SHORT**0.5
        if abs(moves[0]).max() > _SHORT**0.5:
            raise ValueError(
                f"{self} is not consistent: with no force and no noise it moves x. It must keep "
                "no state between steps"
            )
        if not ((drift > 0) & np.isclose(noise**2, drift, rtol=0.01, atol=0)).all():
            raise ValueError(
                f"{self} is not consistent: a short step goes to x + {drift[0]:.3g} h f + "
                f"{noise[0]:.3g} Q, and both factors should be 1. f is −∇V, and Q is σ√h ξ "
                "already. Return the next point first, and keep no state between steps"
            )

    def _around(self, gradient: Function) -> Function:
        if gradient.dim not in self._stages:
            self._stages[gradient.dim] = self._checked_stages(gradient.dim)
        return staged(self._stages[gradient.dim], gradient)

    def _response(self, source: int) -> list[float]:
        """With h = 1, of each call's point and of the results, to x, Q or one call's force."""
        points: list[Any] = []

        def impulse(k: int) -> np.ndarray:
            return np.array([_TINY * (k == source)])

        def f(y: Any) -> np.ndarray:
            if len(points) == MAX_CALLS:
                raise Untraceable(f"it calls f over {MAX_CALLS} times, which is the limit")
            points.append(np.array(y))
            return impulse(len(points) + 1)

        results = self._on_numbers(impulse(0), f, 1.0, impulse(1))
        return [float(np.ravel(point)[0]) / _TINY for point in (*points, *results)]

    @functools.cached_property
    def _polynomials(self) -> list[Polynomial]:
        """A, B, C and D, from the step's Runge–Kutta tableau near 0."""
        calls = len(self._response(0)) - 2
        tableau = np.transpose([*map(self._response, range(calls + 2))])
        found: list[Any] = []
        for source in (0, 1):
            inputs: list[Any] = [Polynomial([1.0 * (k == source)]) for k in (0, 1)]
            for row in tableau:
                point = sum(w * one for w, one in zip(row.tolist(), inputs, strict=False))
                inputs += [Polynomial([0.0, 1.0]) * point] * (len(inputs) < calls + 2)
                found.append(point)
        return [found[k] for k in (calls, 2 * calls + 2, calls + 1, 2 * calls + 3)]

    def _linear(self, z: Any) -> Linear:
        A, B, C, D = self._polynomials
        if abs(A(0) - 1) > 1e-12:
            raise ValueError(f"{self} is not consistent: with no force and no noise it moves x")
        slope = _at(Polynomial(np.append(A.coef[1:], 0.0)), z)  # (A − 1)/z
        A, B, C, D = (_at(polynomial, z) for polynomial in (A, B, C, D))
        return Linear(A, B, 2 * B * B / (slope * (1 + A)), C, D * D)

    @functools.cached_property
    def _stability_limit(self) -> float:
        with np.errstate(all="ignore"):
            unstable = abs(self._polynomials[0](-_RATES)) > 1 + 1e-12
        return float(_RATES[max(0, int(unstable.argmax()) - 1)]) if unstable.any() else math.inf

    def _traits(self) -> Traits:
        return Traits(order=1, stability_limit=self._stability_limit)

    def _cost(self, dim: int) -> float:
        return max(1.0, len(self._response(0)) - 2.0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and hash(other) == hash(self)

    def __hash__(self) -> int:
        return hash((self._snapshot.digest, self._label))

    def __getstate__(self) -> dict[str, Any]:
        return {"_snapshot": self._snapshot, "_label": self._label, "_stages": {}}

    def __repr__(self) -> str:
        return f"Scheme({self._label!r})"


def step_function(scheme: Scheme, gradient: Function) -> Function:
    """From x, Q and h side by side, to the next point and the postprocessed one."""
    return scheme._around(gradient)


def trial_step(scheme: Scheme) -> np.ndarray:
    """Both results of a step in two coordinates, from a made-up point, force and noise."""
    x = generic_point(2)
    return np.concatenate(scheme._on_numbers(x, lambda y: -np.tanh(y), 0.3, x[::-1] - 0.5))


def noise_weight(scheme: Scheme, z: Any) -> Any:
    """D, with its sign."""
    return _at(scheme._polynomials[3], z)
