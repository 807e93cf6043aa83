"""The bounds of an SDE, at which a step is reflected."""

import functools
from typing import Any

import numpy as np

from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import NO_PARAMETERS
from ..domain import Domain


def reflected(low: np.ndarray, high: np.ndarray, x: Any) -> Any:
    """The mirror image of a point outside. If that is outside too, it stops at the end."""
    x, below, above = x.copy(), np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
    both = np.intersect1d(below, above)
    x[..., below] = np.where(
        x[..., below] < low[below], 2 * low[below] - x[..., below], x[..., below]
    )
    x[..., above] = np.where(
        x[..., above] > high[above], 2 * high[above] - x[..., above], x[..., above]
    )
    x[..., both] = np.where(x[..., both] < low[both], low[both], x[..., both])
    return x


def reflection(walls: Domain) -> Function:
    """`reflected`, for kernels."""
    formula = Own(functools.partial(reflected, walls.low, walls.high))
    return formula.of(len(walls.low), NO_PARAMETERS, "the reflection")


def apart(domain: Domain | None) -> tuple[Domain | None, Domain | None]:
    """Its bounds alone, and its periods alone."""

    def only(chosen: np.ndarray) -> Domain | None:
        assert domain is not None
        ends = np.where(chosen, domain.low, -np.inf), np.where(chosen, domain.high, np.inf)
        return Domain(*ends, domain.joined & chosen) if chosen.any() else None

    return (only(domain.bounded), only(domain.joined)) if domain else (None, None)
