"""Quantiles, from the probabilities of a few evenly spaced thresholds around each.

Those probabilities are means, so they take control variates and weights as any do. A quantile's
error is that of a probability, over the density there. The thresholds span its *bracket*, which
tuning's draws give. It is widened if the quantile turns out to lie outside, and is narrowed where
the distribution is too rough to interpolate, as at an atom.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...compiler.tracing.fixed import Fixed
from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...compiler.tracing.pipeline import composed
from ...results.estimate import NONLINEARITY
from ...support.integers import arange
from ...support.names import Names
from ..request import GiveUp, Request
from ..search.measurement import Measurement
from ..state import State
from ..tangent import Tangent
from ..tolerance import Tolerance
from ..window import Observed
from .base import Derived, probes_of

_CELLS = 6  # A bracket has this many, between its thresholds.
_MARGIN = 5.0  # At first it reaches this many of a pilot's standard errors to each side.
_CLEAR = 3.0  # A probability, or a difference of them, is clear beyond this many standard errors.
_ROUGH = 0.2  # A bracket is narrowed if interpolation takes over this share of the tolerance.
_WIDER = 4.0  # One that misses its quantile is moved, and made this many times as wide.
_MOST_REVISIONS = 48
_CLIPPED = 0.01  # The sd is that of draws which are clipped at this share of each tail.
_INTERPOLATION = "interpolation"


def _below(values: Any, thresholds: Any) -> Any:
    values = values[:, None]
    return np.where(np.isnan(values), np.nan, values <= thresholds).ravel()


_BELOW = Own(_below, ["the thresholds of quantiles"])


def _weighted_quantiles(observed: Observed, q: np.ndarray) -> np.ndarray:
    """As [value, q]. Each is one of the draws."""
    values = observed.values.reshape(-1, observed.values.shape[2])
    order = values.argsort(axis=0)
    shares = observed.weights.ravel()[order].cumsum(axis=0) / len(values)
    places = np.minimum([(shares < one).sum(axis=0) for one in q], len(values) - 1)
    return np.take_along_axis(values, np.take_along_axis(order, places, 0), 0).T


def _clipped_sd(observed: Observed) -> np.ndarray:
    """It exists however heavy the tails are, and is never above the true one."""
    low, high = _weighted_quantiles(observed, np.array([_CLIPPED, 1 - _CLIPPED])).T
    return np.where(high > low, replace(observed, values=observed.values.clip(low, high)).sd, 0.0)


def _names(own: Names | None, q: np.ndarray) -> Names | None:
    """Each array of the observable gets a last axis, which is labelled in per cent."""
    if own is None or not q.ndim:
        return own
    labels = [f"{100 * one:.10g}%" for one in q]
    return own.with_last_axes({"quantile": len(q)}, {"quantile": labels})


class _Place(NamedTuple):
    """Where each quantile lies: in which `cell` of what `mass`, and at what `share` of its width.

    `density` is the mass that the cell would have, if it were everywhere as dense as there.
    """

    cell: np.ndarray
    mass: np.ndarray
    share: np.ndarray
    density: np.ndarray
    is_inside: np.ndarray


class Quantiles(Derived):
    """The quantiles `q` of each value of `observable`, which is a function of unscaled points.

    Attributes:
        low: The low end of each quantile's bracket.
        high: Its high end.
        sd: That of the value which it is a quantile of.
    """

    why_revised = "the thresholds around a quantile were too far off, or too far apart"
    why_bent = (
        "a quantile may lie in a gap or a far tail, where the density is too near 0 to place it. "
        "Give another q, or average a comparison such as x < 0 to get a probability"
    )

    def __init__(self, observable: Function, q: np.ndarray) -> None:
        super().__init__(observable)
        self._observable, self._listed = observable, q.ravel()
        self.shape, self.names = observable.shape + q.shape, _names(observable.value_names, q)
        self.q, self._revisions = np.tile(self._listed, observable.size), 0
        self.low = self.high = self.sd = 0 * self.q
        self._doubt: Any = 1.0  # That of the probabilities, when each bracket was last narrowed.
        self.sensitivity = 0.01 / float(np.minimum(q, 1 - q).min())

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "q": self._listed.tolist()}

    def first(self, request: Request) -> Request:
        return replace(super().first(request), needs_mean=False)

    def choices(self, state: State) -> dict[str, Any]:
        """Where the draws are no atom, a bracket also reaches as far as the tolerance."""
        assert state.observed and state.mixing and state.request.tolerance
        observed, q = state.observed, self._listed
        draws = len(observed.values) * min(state.mixing.own_times, observed.values.shape[1])
        margin = _MARGIN * np.sqrt(q * (1 - q) / draws)
        found = _weighted_quantiles(observed, np.concatenate([q - margin, q, q + margin]))
        low, middle, high = map(np.ravel, np.split(found, 3, axis=1))
        sd = np.repeat(np.where(sd := _clipped_sd(observed), sd, observed.sd), len(q))
        reach = np.minimum(state.request.tolerance.goal(middle, sd), sd) * (high > low)
        return {
            "low": np.minimum(low, middle - reach),
            "high": np.maximum(high, middle + reach),
            "sd": sd,
        }

    def adopt(self, choices: dict[str, Any]) -> None:
        self.low, self.high, self.sd = (
            choices[key].reshape(self.q.shape) for key in ("low", "high", "sd")
        )
        self._doubt = choices.get("doubt", 1.0)
        self._revisions = int(choices.get("revisions", 0))
        thresholds = self._thresholds.reshape(self._observable.size, -1)
        below = Fixed.of(_BELOW, self._observable.size, self._observable.label, thresholds)
        self.phi = composed(below, self._observable)

    @property
    def _width(self) -> np.ndarray:
        return (self.high - self.low) / _CELLS

    @property
    def _thresholds(self) -> np.ndarray:
        """The first lies just below the bracket, so that an atom at its low end is inside."""
        found = self.low[:, None] + self._width[:, None] * arange(_CELLS + 1)
        found[:, 0], found[:, -1] = np.nextafter(self.low, -np.inf), self.high
        return found

    def tolerance(self, asked: Tolerance) -> Tolerance:
        absolute = np.maximum(asked.absolute, asked.in_sd * self.sd)
        return replace(asked, absolute=absolute, in_sd=0 * absolute)

    def _by_threshold(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(*columns.shape[:-1], len(self.q), _CELLS + 1)

    def _place(self, means: np.ndarray) -> _Place:
        """Within a cell the density is linear, with the slope that the cells beside it show."""
        F = np.maximum.accumulate(self._by_threshold(means), axis=-1)
        count, masses = (self.q[:, None] > F).sum(axis=-1), np.diff(F)
        cell = np.clip(count - 1, 0, _CELLS - 1)
        start, mass, slope = (
            np.take_along_axis(a, cell[..., None], -1)[..., 0]
            for a in (F, masses, np.gradient(masses, axis=-1))
        )
        slope, rest = np.clip(slope, -2 * mass, 2 * mass), np.clip(self.q - start, 0, mass)
        first = mass - slope / 2
        density = np.sqrt(np.maximum(first**2 + 2 * slope * rest, 0))
        share = np.nan_to_num(2 * rest / (first + density))
        return _Place(cell, mass, share, np.maximum(density, mass / 2), cell == count - 1)

    def _value(self, place: _Place) -> np.ndarray:
        return self.low + self._width * (place.cell + place.share)

    def values(self, means: np.ndarray) -> np.ndarray:
        place = self._place(means)
        return np.where(place.is_inside, self._value(place), np.nan)

    def tangent(self, means: np.ndarray, sd: np.ndarray) -> Tangent:
        from scipy.sparse import coo_array

        place, rows = self._place(means), arange(len(self.q))
        slopes = -self._width / place.density * [1 - place.share, place.share]
        columns = rows * (_CELLS + 1) + place.cell + arange(2)[:, None]
        entries = slopes.ravel(), (np.tile(rows, 2), columns.ravel())
        return Tangent.through(
            means, self._value(place), coo_array(entries, (len(rows), len(means)))
        )

    def parts(self, means: Measurement, tangent: Tangent) -> dict[str, np.ndarray]:
        """An atom, or the edge of a gap, shows in the third differences of the cells' masses."""
        rough, each = (np.diff(self._by_threshold(a), 4) for a in (means.mean, means.deviations))
        clear = abs(rough) - _CLEAR * each.std(axis=0, ddof=1) / math.sqrt(len(each))
        share = np.nan_to_num(clear.max(axis=1) / self._place(means.mean).mass).clip(0, 1)
        return {**super().parts(means, tangent), _INTERPOLATION: self._width * share}

    def revised(self, found: Measurement, tolerance: Tolerance) -> dict[str, Any] | None:
        """Each quantile lies between the nearest thresholds that are clearly below and above it."""
        if found.means is None or not found.mixed:
            return None
        F, reach = map(self._by_threshold, (found.means.mean, probes_of(found.means).max(axis=0)))
        reach = np.maximum(reach, _CLEAR * self._by_threshold(found.means.stderr))
        below, above = F + reach < self.q[:, None], F - reach >= self.q[:, None]
        thresholds, span = self._thresholds, self.high - self.low
        low = np.where(below, thresholds, -np.inf).max(axis=1)
        high = np.where(above, thresholds, np.inf).min(axis=1)
        goal = tolerance.goal(found.mean, found.sd)
        narrowed = (found.parts[_INTERPOLATION] > _ROUGH * goal) & (high - low < 0.6 * span)
        # Longer runs would not bring it inside, if these can tell the bracket's halves apart. But
        # runs start short again, and must first be as sure as those that chose the bracket.
        is_outside, doubt = below[:, -1] | above[:, 0], reach.max(axis=1)
        told = below[:, _CELLS // 2] | above[:, _CELLS // 2] | (doubt < np.ptp(F, axis=1) / 4)
        widened = (is_outside | (told & (doubt <= self._doubt))) & np.isinf(high - low)
        widened &= np.isinf(found.parts[NONLINEARITY]) & (span + goal > 0)
        if not (changed := narrowed | widened).any():
            return None
        if self._revisions == _MOST_REVISIONS:
            raise GiveUp(
                "the distribution is too rough near a quantile to place it; give a larger tol"
            )
        further = np.where(is_outside, _WIDER, 1.0) * np.maximum(span, goal)
        low = np.where(np.isinf(low), self.low - further, low)
        high = np.where(np.isinf(high), self.high + further, high)
        ends = {"low": np.where(changed, low, self.low), "high": np.where(changed, high, self.high)}
        doubt = np.where(narrowed, doubt, self._doubt)
        return {**ends, "doubt": doubt, "sd": self.sd, "revisions": self._revisions + 1}

    def glimpse(self, state: State) -> dict[str, Any]:
        observed = state.observed
        assert observed is not None
        if state.request.phi is not self._observable:
            return {"mean": self.values(observed.mean), "sd": self.sd}
        return {"mean": _weighted_quantiles(observed, self._listed).ravel()}

    def reported_sd(self, found: Measurement) -> Any:
        return self.sd
