"""The derivative of a mean by a parameter p, from one run (the fluctuation–response relation).

    d⟨φ⟩/dp = ⟨∂φ/∂p⟩ − Cov(φ, s),     with the score s = ∂(V/kT)/∂p

For p = kT, the score is −V/kT². V is the user's own, with no umbrella and no Jacobian. The runs
average φ, s and ∂φ/∂p − φs, with φ and s taken from near their means, which keeps their digits.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ...compiler.tracing.fixed import Fixed
from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...compiler.tracing.pipeline import Pipeline
from ...model.potential import function_of, known_functions, values_or_nan
from ...model.sums import refuse_clash
from ...support import checks
from ...support.integers import arange
from ...support.names import Names
from ..request import Request
from ..search.measurement import Measurement
from ..state import State
from ..tangent import Tangent
from .base import Derived
from .sides import Sides, uses
from .trials import Draws, refuse_moving_jumps, step_for

TEMPERATURE = "kT"
MAX_ENTRIES = 32  # Of a parameter that is an array. Each takes two more energies at every draw.


def _terms(size: int, count: int, width: int, values: Any, factors: Any, centre: Any) -> Any:
    """From φ, and then for each entry `width` values on each side of it, to φ, s and their term.

    The values of a side are V and then any φ. The temperature has just one side, of V alone.
    """
    phi, sides = values[:size] - centre[:size], values[size:].reshape(count, -1, width)
    slopes = factors * (sides[:, 0] - sides[:, 1] if sides.shape[1] == 2 else sides[:, 0])
    score = slopes[:, 0] - centre[size:]
    own = slopes[:, 1:].T if width > 1 else 0.0
    return np.concatenate([phi, score, (own - phi[:, None] * score).ravel()])


@functools.lru_cache(maxsize=64)
def _last_step(*shapes: int) -> Own:
    return Own(functools.partial(_terms, *shapes), ["the factors of slopes", "their centre"])


def _names(own: Names | None, name: str, shape: tuple[int, ...]) -> Names | None:
    """Each array of the observable gets the axes of the parameter, last."""
    if own is None or not shape:
        return own
    return own.with_last_axes({f"{name}_dim_{k}": n for k, n in enumerate(shape)})


def _check_name(to: Any, request: Request, phi: Function) -> None:
    V = request.base.problem.given
    if not isinstance(to, str):
        raise checks.refusal(
            "to", to, f"give the name of a parameter, or {TEMPERATURE!r}", TypeError
        )
    if "energy" not in known_functions(V):
        raise ValueError("a response needs V's energy; give Potential(..., energy=...)")
    if to == TEMPERATURE and to in V.params:
        raise ValueError(f"{to!r} names both the temperature and a parameter; rename the parameter")
    if to != TEMPERATURE and to not in V.params:
        refuse_clash(V, to)
        raise checks.refusal(
            "to",
            to,
            f"give {TEMPERATURE!r}, or one of V's own params. {checks.nearest(to, V.params)}",
        )
    if to != TEMPERATURE and not (uses(function_of(V, "energy"), to) or uses(phi, to)):
        raise ValueError(
            f"neither V nor the observable uses {to!r}. Bounds and periods are numbers that no "
            "parameter moves; write the model in a coordinate such as x/L, whose bounds stay"
        )
    if not 0 < np.size(V.params.get(to, 0.0)) <= MAX_ENTRIES:
        raise ValueError(
            f"{to!r} has {np.size(V.params[to]):,} entries, and a response takes 1 to "
            f"{MAX_ENTRIES}; add a number to params that moves it in the direction that you want"
        )


class Response(Derived):
    """Of `observable`, a function of the user's coordinates, to the parameter with this name."""

    sensitivity = 100.0  # A well may lie far off in the score, as well as in the observable.

    def __init__(self, request: Request, observable: Function, to: Any) -> None:
        assert request.phi is not None
        super().__init__(request.phi)
        _check_name(to, request, observable)
        self._problem, self._kT = request.base.problem, request.base.kT
        self._observable, self._to, V = observable, to, self._problem.given
        shape = () if to == TEMPERATURE else np.shape(V.params[to])
        self.shape, self.names = observable.shape + shape, _names(self.names, to, shape)
        self._count = math.prod(shape)
        self._sides = [Sides(V, observable, to, j) for j in range(self._count * (to in V.params))]
        for sides in self._sides:
            sides.refuse_impossible_change()
        self._errors = np.zeros(math.prod(self.shape))

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "to": self._to}

    def _averaged(self, steps: np.ndarray, centre: np.ndarray) -> Function:
        """φ, s and their term, as a function of the user's coordinates."""
        V, phi, kT = self._problem.given, self._observable, self._kT
        parts, factors = [function_of(V, "energy")], np.array([[-1 / kT**2]])
        if self._sides:
            pairs = zip(self._sides, steps.tolist(), strict=True)
            parts = [own.at(sign * step).apart() for own, step in pairs for sign in (1, -1)]
            factors = np.outer(0.5 / steps, np.append(1 / kT, np.ones(parts[0].size - 1)))
        source = _last_step(phi.size, self._count, parts[0].size)
        given = phi.size + sum(part.size for part in parts)
        last = Fixed.of(source, given, phi.label, factors, centre)
        return Pipeline(last, V.dim, [(phi, 0), *((part, 0) for part in parts), (last, V.dim)])

    def choices(self, state: State) -> dict[str, Any]:
        assert state.window is not None
        draws, size = Draws.of(state.window), self._observable.size
        steps, errors = np.ones(self._count), np.zeros((size, self._count))
        for j, sides in enumerate(self._sides):
            steps[j], errors[:, j] = step_for(sides, draws)
            refuse_moving_jumps(sides, draws, steps[j])
        uncentred = self._averaged(steps, np.zeros(size + self._count))
        centre = draws.weights @ values_or_nan(uncentred, self._problem.given, draws.points)
        return {"steps": steps, "errors": errors.ravel(), "centre": centre[: size + self._count]}

    def adopt(self, choices: dict[str, Any]) -> None:
        self._errors = choices["errors"].reshape(self._errors.shape)
        self.phi = self._problem.of_user(self._averaged(choices["steps"], choices["centre"]))

    def _split(self, means: np.ndarray) -> list[np.ndarray]:
        size = self._observable.size
        return np.split(means, [size, size + self._count], axis=-1)

    def values(self, means: np.ndarray) -> np.ndarray:
        phi, score, term = self._split(means)
        return term + (phi[..., None] * score[..., None, :]).reshape(term.shape)

    def tangent(self, means: np.ndarray, sd: np.ndarray) -> Tangent:
        from scipy.sparse import coo_array

        (phi, score, term), (by_phi, by_score, by_term) = map(
            self._split, (means, arange(len(means)))
        )
        k, j = np.divmod(rows := arange(len(term)), self._count)
        slopes = np.concatenate([score[j], phi[k], np.ones(len(term))])
        places = np.tile(rows, 3), np.concatenate([by_phi[k], by_score[j], by_term])
        return Tangent.through(means, self.values(means), coo_array((slopes, places)))

    def parts(self, means: Measurement, tangent: Tangent) -> dict[str, np.ndarray]:
        return super().parts(means, tangent) | (
            {"differences": self._errors} if self._sides else {}
        )
