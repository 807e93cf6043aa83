"""Bounded and periodic coordinates, as a problem in *unbounded* coordinates u.

    x = low + exp u,   or   high − exp u,   or   low + (high − low)/(1 + exp −u)

The density exp(−V/kT) of x is then that of the energy V(x) − kT log|dx/du| in u. A periodic x is u
less whole periods.

Far out, x would round to its bound, so it stops one float short. dx/du is taken from that x, and
not from u, so that its product with a gradient such as 1/(x − low) stays right.
"""

from __future__ import annotations

import functools
import weakref
from typing import Any

import numpy as np

from ...compiler.simd.layouts import Layout
from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Pipeline, composed
from ..domain import KT, Domain
from ..potential import Potential, function_of

_LABEL = "the change of coordinates"
_LEAST_GAP = 1e-150  # From a bound at 0, so that a Hessian such as 1/x² stays finite.


def _gap(end: np.ndarray, towards: Any) -> np.ndarray:
    return np.maximum(abs(np.nextafter(end, towards * np.inf) - end), _LEAST_GAP)


class Coordinates:
    """The change of coordinates. Its formulas serve NumPy's arrays, and are traced for kernels."""

    def __init__(self, domain: Domain) -> None:
        self.low, self.high, self.dim = domain.low, domain.high, len(domain.low)
        both = np.isfinite(self.high - self.low)
        self.circles = np.flatnonzero(domain.joined)
        self.boxes = np.flatnonzero(domain.bounded & both)
        self.rays = np.flatnonzero(domain.bounded & ~both)
        self.sign = np.where(np.isfinite(self.low), 1.0, -1.0)[self.rays]
        self.end = np.where(np.isfinite(self.low), self.low, self.high)[self.rays]
        self._last_steps: dict[tuple[str, Layout | None], Own] = {}

    def to_user(self, u: Any) -> Any:
        x = u.copy()
        with np.errstate(all="ignore"):
            distance = np.maximum(np.exp(u[..., self.rays]), _gap(self.end, self.sign))
            x[..., self.rays] = self.end + self.sign * distance

            v, low, high = u[..., self.boxes], self.low[self.boxes], self.high[self.boxes]
            distance = (high - low) / (1 + np.exp(abs(v)))
            x[..., self.boxes] = np.where(
                v < 0,
                low + np.maximum(distance, _gap(low, 1)),
                high - np.maximum(distance, _gap(high, -1)),
            )

            v, low, high = u[..., self.circles], self.low[self.circles], self.high[self.circles]
            v = v - (high - low) * np.floor((v - low) / (high - low))
            x[..., self.circles] = np.where((v < low) | (v >= high), low, v)
        return x

    def to_free(self, x: np.ndarray) -> np.ndarray:
        u, v = x.copy(), x[..., self.boxes]
        u[..., self.rays] = np.log(self.sign * (x[..., self.rays] - self.end))
        u[..., self.boxes] = np.log(v - self.low[self.boxes]) - np.log(self.high[self.boxes] - v)
        return u

    def slopes(self, x: Any) -> tuple[Any, Any, Any]:
        """dx/du, and the first and second derivatives of log|dx/du|."""
        slope, first, second = np.ones_like(x), np.zeros_like(x), np.zeros_like(x)
        rays, boxes = (..., self.rays), (..., self.boxes)
        slope[rays], first[rays] = x[rays] - self.end, 1.0
        low, high = self.low[boxes], self.high[boxes]
        below, above = (x[boxes] - low) / (high - low), (high - x[boxes]) / (high - low)
        slope[boxes] = (high - low) * below * above
        first[boxes], second[boxes] = above - below, -2 * below * above
        return slope, first, second

    def _energy(self, u_x_V: Any, kT: Any) -> Any:
        size = abs(u_x_V[self.boxes])
        box = np.log(self.high - self.low)[self.boxes] - size - 2 * np.log1p(np.exp(-size))
        return u_x_V[-1] - kT * (u_x_V[self.rays].sum() + box.sum())

    def _gradient(self, x_g: Any, kT: Any) -> Any:
        slope, first, _ = self.slopes(x_g[: self.dim])
        return slope * x_g[self.dim :] - kT * first

    def _hessian(self, layout: Any, x_g_H: Any, kT: Any) -> Any:
        x, g, H = np.split(x_g_H, [self.dim, 2 * self.dim])
        slope, first, second = self.slopes(x)
        i, j, position = layout.entries
        H = H.copy()
        H[position] = slope[i] * H[position] * slope[j]
        H[position[i == j]] += slope * first * g - kT * second
        return H

    @functools.cached_property
    def function(self) -> Function:
        """`to_user`, for kernels."""
        return Own(self.to_user).of(self.dim, Parameters({}), _LABEL)

    def _last_step(self, role: str, layout: Layout | None) -> Own:
        """One source for each role and layout, so that all temperatures share its recording."""
        if (role, layout) not in self._last_steps:
            hessian = functools.partial(self._hessian, layout)
            formulas: Any = {"energy": self._energy, "gradient": self._gradient, "hessian": hessian}
            self._last_steps[role, layout] = Own(formulas[role], [KT])
        return self._last_steps[role, layout]

    def transformed(self, V: Potential, role: str, params: Parameters) -> Function:
        """The function with this role, in u."""
        dim, own = self.dim, function_of(V, role)
        if not len(self.rays) + len(self.boxes):
            return composed(own, self.function)
        inner = [function_of(V, "gradient"), own] if role == "hessian" else [own]
        source = self._last_step(role, own.layout)
        start = 0 if role == "energy" else dim
        last = source.of(2 * dim - start + sum(f.size for f in inner), params, _LABEL)
        return Pipeline(own, dim, [(self.function, 0), *((f, dim) for f in inner), (last, start)])


_made: weakref.WeakKeyDictionary[Domain, Coordinates] = weakref.WeakKeyDictionary()


def coordinates_of(domain: Domain) -> Coordinates:
    return _made.get(domain) or _made.setdefault(domain, Coordinates(domain))
