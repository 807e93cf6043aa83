"""Directions in which a run has most to miss, for lines that are aimed along them.

In more than a few dimensions, neither an axis nor a random ray passes where a rare region has its
mass. Parallel lines in its *important direction* do, as in line sampling (Koutsourelakis,
Pradlwarter and Schuëller, 2004). One aim is at a huge term of the observable, and the other along
the valley in which V rises least. A poor direction only makes the lines find less.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import function_of, values_or_nan
from ...support.blas import one_thread
from ...support.integers import arange, spread
from ..engine.settings import Settings
from .error_bars import Summary

_FEWEST = 8  # With fewer points than this for each coordinate, no direction would stand out.
_CURVED = 4  # The Hessian is averaged over so many draws.
_DENSE = 128  # With more coordinates, their correlations are left out.
_WIDEST = 4.0  # Where V is flat, an axis of the frame is this many times the draws' sd along it.

_POINTS = 2048, 16  # A cloud has the first number of points, and the second for each coordinate.
_DILATIONS = 2.0, 5.0  # The points are between so many times as widely spread as the draws.
_HUGE = 1e3  # A term that is too rare to be seen can matter only if it is over this many sd.
_SHIFTED = 3  # So many shifted clouds follow the first.
_SHIFT = 1.5  # Their centre lies this many of their own sd away.

_STARTS, _DESCENTS = 8, 16  # A valley is looked for from so many points, each with so many steps.
_RADIUS = 100.0  # They lie this many sd from the centre.
_GENTLE = 0.25  # In a valley, the outward force is under this share of a normal density's.


@dataclass(frozen=True)
class Frame:
    """A normal density that is like the draws': x = centre + axes @ ξ, for a standard normal ξ."""

    centre: np.ndarray
    axes: np.ndarray

    def moves(self, xi: np.ndarray) -> np.ndarray:
        """For rows of ξ. A frame without correlations stores only its diagonal."""
        return xi * self.axes if self.axes.ndim == 1 else xi @ self.axes.T

    def slopes(self, g: np.ndarray) -> np.ndarray:
        """Gradients with respect to ξ, from rows of those with respect to x."""
        return g * self.axes if self.axes.ndim == 1 else g @ self.axes


def _gradients(settings: Settings, z: np.ndarray) -> np.ndarray:
    """Those of V/kT."""
    return values_or_nan(function_of(settings.V, "gradient"), settings.V, z) / settings.kT


def _shrunk(sd: np.ndarray, draws: int) -> np.ndarray:
    """Without as much of their scatter as so few draws give by chance (James and Stein, 1961)."""
    logarithms, by_chance = np.log(sd), 1 / (2 * max(draws - 2, 0.4))
    kept = 1 - by_chance / max(logarithms.var(), by_chance)
    return np.exp(logarithms.mean() + kept * (logarithms - logarithms.mean()))


def _frame(settings: Settings, z: np.ndarray) -> Frame:
    """Too few draws are at hand for their covariance, so it is the inverse of the mean Hessian."""
    centre, sd, few = z.mean(axis=0), z.std(axis=0), z[spread(len(z), _CURVED), None]
    if len(sd) > _DENSE:
        return Frame(centre, _shrunk(sd, len(z)))
    # The differences span each coordinate's thermal width, so that a kink counts as a curvature.
    widths = 1 / np.sqrt((_gradients(settings, z) ** 2).mean(axis=0) + sd**-2 / _WIDEST**2)
    ahead, behind = _gradients(settings, np.stack([few + np.diag(widths), few - np.diag(widths)]))
    hessian = (ahead - behind).mean(axis=0) * widths / 2
    if not (np.isfinite(hessian).all() and widths.all()):
        return Frame(centre, sd)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    widest = _WIDEST * ((z / widths) @ vectors).std(axis=0)
    return Frame(centre, widths[:, None] * vectors * np.minimum(abs(values) ** -0.5, widest))


def _uphill(
    settings: Settings, phi: Function, frame: Frame, xi: np.ndarray, k: int
) -> list[np.ndarray]:
    """The gradient of value k at ξ, by reverse mode, if it has one."""
    V = settings.V
    if (back := phi.pullback(V.params)) is None:
        return []
    chosen = np.append(frame.centre + frame.moves(xi), arange(phi.size) == k)
    slopes = frame.slopes(values_or_nan(back, V, chosen[None]))[0]
    return [slopes * np.sign(slopes @ xi)] if 0 < abs(slopes @ xi) < np.inf else []


def _to_huge_term(
    settings: Settings, phi: Function, frame: Frame, found: Summary, count: int
) -> list[np.ndarray]:
    """The mean ξ of a wide cloud of so many points, over those that have the term.

    Each further cloud is shifted towards that mean, as in the cross-entropy method (Rubinstein,
    1997). If the points are too few for their mean to stand out, it is the term's own slope.
    """
    shape, rng = (count, settings.V.dim), np.random.default_rng(0)
    dilations = np.geomspace(*_DILATIONS, count)

    def sizes_at(xi: np.ndarray) -> np.ndarray:
        values = values_or_nan(phi, settings.V, frame.centre + frame.moves(dilations[:, None] * xi))
        return np.nan_to_num(abs(values - found.mean), posinf=0.0)

    sizes = sizes_at(xi := rng.standard_normal(shape))
    ratios = np.nan_to_num(sizes.max(axis=0) / found.sd)
    if not ratios[k := ratios.argmax()] > _HUGE:
        return []
    if count < _FEWEST * settings.V.dim:
        hugest = sizes[:, k].argmax()
        return _uphill(settings, phi, frame, dilations[hugest] * xi[hugest], k)
    # A point has the term if its size is over halfway from the sd to the greatest, in ratio.
    least = np.sqrt(sizes[:, k].max()) * np.sqrt(found.sd[k])
    mean = ((sizes[:, k] > least) / dilations**2) @ xi
    for _ in range(_SHIFTED):
        shift = _SHIFT * mean / np.linalg.norm(mean)
        xi = shift + rng.standard_normal(shape)
        along = xi @ shift  # A term that lies on both sides counts only on that of the shift.
        weights = (sizes_at(xi)[:, k] > least) * (along > 0) * np.exp(-along) / dilations**2
        mean = weights @ xi if weights.any() else mean
    return [mean]


def _along_valley(settings: Settings, frame: Frame) -> list[np.ndarray]:
    """The ξ on a large sphere at which the force is weakest, by gradient descent on that sphere.

    A step of length 1 takes off all that the frame's normal density explains, and leaves the rest.
    """
    xi = np.random.default_rng(0).standard_normal((_STARTS, settings.V.dim))
    for _ in range(_DESCENTS):
        on_sphere = _RADIUS * xi / np.linalg.norm(xi, axis=1, keepdims=True)
        g = frame.slopes(_gradients(settings, frame.centre + frame.moves(on_sphere)))
        lengths = np.linalg.norm(on_sphere - g, axis=1, keepdims=True)
        xi = np.where((lengths > 0) & (lengths < np.inf), on_sphere - g, on_sphere)
    forces = np.nan_to_num(np.linalg.norm(g, axis=1), nan=np.inf)
    return [xi[forces.argmin()]] if forces.min() < _GENTLE * _RADIUS else []


def aims_of(
    settings: Settings, phi: Function, z: np.ndarray, found: Summary, most: int
) -> list[np.ndarray]:
    """Up to two, in free coordinates, from the draws z. φ is tried at `most` so many points."""
    dim = settings.V.dim
    count = min(_POINTS[0] + _POINTS[1] * dim, most // (1 + _SHIFTED))
    if dim == 1 or count < _FEWEST or not z.std(axis=0).all():
        return []
    if count < _FEWEST * dim and dim <= _DENSE:
        return []  # The run is so short that the frame would be dear.
    with one_thread():
        frame = _frame(settings, z)
        aims = _to_huge_term(settings, phi, frame, found, count)
        aims += _along_valley(settings, frame) if count >= _FEWEST * dim else []
        return [frame.moves(aim) for aim in aims]
