"""What an endless run would give, in one dimension, from the method's transfer operator.

The mean of u(X') over the noise is a Gauss–Hermite sum of u, interpolated on a uniform grid. That
makes the operator a matrix, and the invariant measure its left eigenvector.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..methods.base import Method
from ..methods.midpoint import PostMidpoint
from ..methods.names import resolve
from ..methods.scheme import Scheme, step_function
from ..methods.theta import Theta
from ..model.potential import Potential, check_potential, function_of, values_or_nan
from ..model.transforms.problem import Problem
from ..support import checks
from ..support.errors import warn
from ..support.integers import arange
from .gibbs import never_seen

_STENCIL = 8
_ACCURACY = 1e-8
Map = Callable[[np.ndarray], np.ndarray]


def _interval(g: Map, kT: float) -> tuple[float, float]:
    """Where V is within 40 kT of its least value."""
    radii = 2.0 ** (arange(-70 * 16, 50 * 16) / 16)
    ends = []
    for sign in (-1, 1):
        soft = np.flatnonzero(sign * radii * g(sign * radii) < 100 * kT)
        if not len(soft) or soft[-1] == len(radii) - 1:
            raise ValueError("V does not confine a trajectory, so there is no stationary average")
        ends.append(sign * radii[soft[-1] + 1])
    x = np.linspace(ends[0], ends[1], 2**15)
    energy = np.cumsum(g(x)) * (x[1] - x[0])
    kept = x[energy < energy.min() + 40 * kT]
    return kept[0], kept[-1]


def _solve(g: Map, t: float, r: np.ndarray, width: float) -> np.ndarray:
    """The y with y + t g(y) = r, by bisection."""
    if t == 0:
        return r
    low, high = r - width, r + width
    for _ in range(12):
        short = (low + t * g(low) > r) | (high + t * g(high) < r)
        if not short.any():
            break
        low, high = np.where(short, 2 * low - r, low), np.where(short, 2 * high - r, high)
    for _ in range(64):
        middle = (low + high) / 2
        above = middle + t * g(middle) > r
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def _theta_step(g: Map, m: Theta, h: float, grid: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Where each point of the grid lands, with each noise."""
    x, t = grid[:, None], h * m.theta
    for step in (t, m.b * t):
        if step and (np.diff(grid + step * g(grid)) <= 0).any():
            raise ValueError(f"at h={h:g} the implicit equation has several solutions; lower h")
    return _solve(g, t, x + (1 + m.a) * q - (h - t) * g(x + m.a * q), np.ptp(grid)) - m.a * q


def _invariant(grid: np.ndarray, landed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    n = len(grid)
    position = np.clip((landed - grid[0]) / (grid[1] - grid[0]), 0, n - 1)
    first = np.clip(position.astype(np.int64) - _STENCIL // 2 + 1, 0, n - _STENCIL)
    operator = np.zeros(n * n)
    for k in range(_STENCIL):
        factors = [(position - first - j) / (k - j) for j in range(_STENCIL) if j != k]
        cells = arange(n)[:, None] * n + first + k
        operator += np.bincount(cells.ravel(), (np.prod(factors, axis=0) * weights).ravel(), n * n)
    system = operator.reshape(n, n).T - np.eye(n)
    system[n // 2] = 1
    return np.linalg.solve(system, np.eye(n)[n // 2])


def stationary_average(
    V: Potential,
    observable: Any,
    *,
    method: str | Method,
    h: float,
    kT: float | None = None,
    sigma: float | None = None,
) -> Any:
    """Compute what an endless `time_average` would give: its bias, without its noise.

    Args:
        V: A potential with one coordinate.
        observable: A formula, a function, or a list of them, as for `time_average`.
        method: A member of the θ family or its name, "post-midpoint", or a `Scheme`.
        h: The step size.
        kT: The temperature, above 0. The default is 1.
        sigma: The strength of the noise, in place of `kT`: σ² = 2 kT.

    Returns:
        A float, or an array if the observable has several values.

    Raises:
        ValueError: The method is unstable at this h, its implicit equation has several
            solutions, or two grids do not agree to 1e-8, as for an observable that jumps.
    """
    m, h = resolve(method), checks.real("h", h, above=0)
    kT, sigma = checks.temperature(kT, sigma)
    if check_potential(V).dim != 1 or not isinstance(m, Theta | PostMidpoint | Scheme) or kT == 0:
        raise ValueError(
            f"dim={V.dim}, method={m} and kT={kT:g} will not do; "
            "give dim 1, a kT above 0, and a member of the θ family, 'post-midpoint' or a Scheme"
        )

    if V.periodic:
        raise ValueError("a periodic coordinate will not do; use fp.quadrature, or a long run")
    problem = Problem.of(V, kT)
    V = problem.V

    def g(x: np.ndarray) -> np.ndarray:
        return V.gradient(x[..., None])[..., 0]

    def explicit_step(x: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(m, Scheme):
            arguments = np.stack(np.broadcast_arrays(x, q, h), axis=-1)
            both = values_or_nan(step_function(m, function_of(V, "gradient")), V, arguments)
            return both[..., 0], both[..., 1]
        bar = x + q - h / 2 * g(x + q)
        return x + q - h * g(bar), bar

    def attempt(low: float, high: float, points: int, nodes: int) -> tuple[np.ndarray, ...]:
        xi, weights = np.polynomial.hermite_e.hermegauss(nodes)
        kept = weights > 1e-20
        q, weights = sigma * math.sqrt(h) * xi[kept], weights[kept] / weights.sum()
        grid = np.linspace(low, high, points)
        x = grid[:, None]
        if isinstance(m, Theta):
            landed = _theta_step(g, m, h, grid, q)
        else:
            landed, bar = explicit_step(x, q)
        landed = np.nan_to_num(landed, nan=np.inf)
        measure = _invariant(grid, landed, weights)
        leak = abs(measure) @ (((landed < low) | (landed > high)) @ weights)
        if isinstance(m, Theta):
            t = h * m.theta
            if m.jacobian:  # J belongs to the step that led here, so average over that step too.
                x, measure = landed.reshape(-1, 1), np.outer(measure, weights).ravel()
                q = q / (1 + t * V.hessian((landed + m.a * q).reshape(-1, 1))[:, 0])
                x, q, measure = (v[abs(measure) > 1e-18] for v in (x, q, measure))
            bar = _solve(g, m.b * t, x + m.c * q - m.b * (h - t) * g(x), high - low)
        values = phi.values(V.params, bar.reshape(-1, 1)).reshape(*bar.shape, -1)
        return measure @ (weights @ values), measure @ (weights @ abs(values)), leak

    with np.errstate(all="ignore"):
        low, high = _interval(g, kT)
        phi = problem.observable(observable, np.array([(low + high) / 2]))
        for _ in range(12):
            last, size, leak = attempt(low, high, 300, 48)
            if leak < 1e-12:
                break
            low, high = low - 0.2 * (high - low), high + 0.2 * (high - low)
        else:
            raise ValueError(f"{m} has no stationary average at h={h:g}: it explodes; lower h")
        for points, nodes in ((500, 80), (1000, 160), (2000, 300)):
            mean, size, _ = attempt(low, high, points, nodes)
            if (abs(mean - last) <= _ACCURACY * size).all():
                warn(*never_seen(observable, phi, size))
                return mean.reshape(phi.shape) if phi.shape else float(mean[0])
            last = mean
    raise ValueError(
        f"the stationary average does not converge to {_ACCURACY:g}; are φ and the step smooth?"
    )
