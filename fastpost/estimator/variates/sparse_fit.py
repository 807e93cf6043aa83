"""Fits control variates to a window of too many coordinates for a regression on all of them.

The observable's own slopes and curvatures say how much of each coordinate's terms a value needs.
Only two factors are then fitted for each value, and judged on trajectories that they have not seen.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...compiler.sparse.colouring import column_colours
from ...compiler.sparse.integers import compressed
from ...compiler.tracing.function import Function
from ...model.potential import Potential, values_or_nan
from ...model.transforms.sparse_control import SparseControl
from ...support.integers import arange
from ..probing import differences, find_pattern
from ..symmetry import Symmetry
from ..tangent import Tangent
from ..window import Observed, Window
from .fit import gain_of, known_by, step_variance

_MOST_COLOURS = 128
_MOST_DENSE = 16  # So many values that depend on most coordinates get control variates.
# A value takes a degree only if that divides its variance by this, since among thousands of values
# some would seem to gain a little by chance.
_WORTH = 2.0
_RIDGE = 1e-12  # This is added to the Gram matrix, only so that a term may be 0.


def _sparse_rows(phi: Function, V: Potential, u: np.ndarray, widths: np.ndarray) -> Any:
    """Rows, columns, slopes and curvatures; and the values that are left, as they are dense."""
    values = functools.partial(values_or_nan, phi, V)
    found = find_pattern(values, u[0], widths)
    if found is None or (colours := column_colours(found.entries)).max() >= _MOST_COLOURS:
        return [], arange(phi.size)
    (k, i), (odd, even) = found.entries.nonzero(), differences(values, u, widths, colours)
    bends = (even - values(u).mean(axis=0))[colours[i], k] * 2 / widths[i] ** 2
    return [(k, i, odd[colours[i], k] / widths[i], bends)], np.flatnonzero(found.dense)


def _dense_row(back: Function, V: Potential, u: np.ndarray, widths: np.ndarray, k: int) -> Any:
    """By reverse mode. With random signs, other coordinates' shares of a curvature cancel."""
    moves = widths * np.random.default_rng(0).choice([-1.0, 1.0], u.shape)
    chosen = np.tile(1.0 * (arange(back.dim - V.dim) == k), (len(u), 1))
    ahead, behind = (values_or_nan(back, V, np.hstack([x, chosen])) for x in (u + moves, u - moves))
    slopes, bends = (ahead + behind).mean(axis=0) / 2, ((ahead - behind) / moves).mean(axis=0) / 2
    return np.full(V.dim, k), arange(V.dim), slopes, bends


def _derivatives(phi: Function, window: Window, u: np.ndarray) -> list[Any]:
    """The mean ∂φ_k/∂u_i and ∂²φ_k/∂u_i² at these points, as `csr_array`s of one pattern."""
    from scipy.sparse import csr_array

    V, widths = window.problem.unbounded, u.std(axis=0)
    widths = np.where(widths > 0, widths, 1.0)
    parts, dense = _sparse_rows(phi, V, u, widths)
    if len(dense) and (back := phi.pullback(V.params)):
        parts += [_dense_row(back, V, u, widths, k) for k in dense[:_MOST_DENSE]]
    k, i, *both = map(np.concatenate, zip(*parts, strict=True)) if parts else [arange(0)] * 4
    finite = (np.nan_to_num(values, posinf=0, neginf=0) for values in both)
    return [csr_array((1.0 * values, (k, i)), shape=(phi.size, V.dim)) for values in finite]


def _factors(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By least squares for each value, as [term, value]. Both have trajectories and draws next."""
    terms = terms - terms.mean(axis=(1, 2), keepdims=True)
    gram, moments = (
        np.einsum("amnk,bmnk->kab", terms, terms),
        np.einsum("amnk,mnk->ka", terms, values),
    )
    sizes = np.sqrt(np.einsum("kaa->ka", gram)) + 1e-300
    gram = gram / sizes[:, :, None] / sizes[:, None] + _RIDGE * np.eye(len(terms))
    return -(np.linalg.solve(gram, (moments / sizes)[..., None])[..., 0] / sizes).T


def _held_out(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The corrected values of each half of the trajectories, by the factors of the other."""
    left = values.copy()
    for own, other in (
        (slice(0, None, 2), slice(1, None, 2)),
        (slice(1, None, 2), slice(0, None, 2)),
    ):
        factors = _factors(terms[:, other], values[other])
        left[own] += np.einsum("ak,amnk->mnk", factors, terms[:, own])
    return left


def sparse_fits(
    window: Window, symmetry: Symmetry, phi: Function, observed: Observed, tangent: Tangent,
    top: int, needs: np.ndarray,
) -> Iterator[tuple[SparseControl | None, np.ndarray]]:  # fmt: skip
    """As `Fitting.fits`. A coordinate that wanders for ever has no term of degree two."""
    values, mobility = observed.residuals[:, 1:], window.problem.mobility
    plain, least = (step_variance(own, window) for own in (tangent.changes(values), values))
    yield None, plain
    points = window.some_points()
    slopes, bends = _derivatives(phi, window, points)
    bends.data *= ~(symmetry.closed | symmetry.flat.any(axis=1))[bends.indices]
    centre, unit = points.mean(axis=0), window.problem.finest**2
    a = (mobility.of_window(window.z_gradient) if mobility else window.u_gradient)[:, 1:] / unit
    rows = [slopes @ a.reshape(-1, len(centre)).T]
    if top > 1 and bends.data.any():  # The mean of b_i is known, but changes no variance.
        rows.append(bends @ ((window.u[:, 1:] - centre) * a).reshape(-1, len(centre)).T)
    terms = np.stack([row.T.reshape(values.shape) for row in rows])
    if not np.isfinite(terms).all():
        return
    terms -= terms.mean(axis=(1, 2), keepdims=True)
    factors, (starts, columns) = np.zeros((2, phi.size)), compressed(slopes)
    known, best = known_by(window, observed, phi), values
    for degree in range(1, len(terms) + 1):
        variance = step_variance(corrected := _held_out(terms[:degree], values), window)
        wins = variance < least / _WORTH
        factors[:degree, wins] = _factors(terms[:degree], values)[:, wins]
        least = left = np.where(wins, variance, least)
        if not tangent.is_identity:
            left = step_variance(tangent.changes(best := np.where(wins, corrected, best)), window)
        weights = np.repeat(factors, np.diff(starts), axis=1) * [slopes.data, bends.data]
        yield SparseControl(
            degree, gain_of(plain, left, needs), np.zeros(phi.size), **known,
            starts=starts, columns=columns, weights=weights, centre=centre,
        ), left  # fmt: skip
