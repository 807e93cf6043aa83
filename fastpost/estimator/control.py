"""Fits control variates, with as much effort as they can repay.

Least squares on single draws would lower the variance of a draw, and not that of an average. So the
fit is to means over blocks of steps. It is judged on trajectories that it has not seen, by the work
that is then left to do.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..compiler.tracing.function import Function
from ..compiler.tracing.traced import digests_of
from ..methods.base import has_gradient
from ..model.potential import function_of, values_or_nan
from ..model.transforms.control import Control
from ..model.transforms.polynomials import Axes, count_of, monomials
from ..support.integers import arange
from .choices import Choices
from .flat import MAX_DENSE
from .outskirts import outskirts
from .pilots import Pilots
from .regression import Regression
from .window import Window, advance

MAX_TERMS = 1024  # The work of a fit grows like their cube.
MAX_DEGREE = 12  # Higher powers have too much of their weight in tails that no pilot sees.
_MAX_WEIGHTS = 2**20  # More would not stay in a core's cache.
_MAX_NUMBERS = 2**23  # In a pilot's path, which then takes 64 MB.
_TAME_DEGREE = 2  # Up to it, terms grow no faster than V, and their outskirts need no look.
_LONG_BLOCKS = 8  # Of each trajectory. Their means judge a fit, to about 10%.
_LEAST_TIMES = 16  # Correlation times of each trajectory, so that a long block spans two.
_TIMES_PER_TERM = 8  # Of all trajectories together. With fewer, a fit follows the noise.
_DRAWS_PER_TIME = 32  # So that a block's mean is near that of all its steps.
_BLOCKS_PER_TIME = 2  # Shorter ones would miss correlations, and longer ones be too few.
_NUMPY_WORK = 40  # For one term at one draw of the fit.
_TERM_WORK = 4  # And in a kernel, where each weight adds `_WEIGHT_WORK`.
_WEIGHT_WORK = 0.8  # A fused product, of which a core does more than of other operations.
# The work of the first fit, about that of a window, and of each over the last.
_FIRST_EFFORT, _MORE_EFFORT = 2e7, 6
_REPAID = 16  # A fit is tried if so many times its work is left. NumPy is slower than a kernel.
_BETTER = 1.3  # A fit replaces a simpler one only if it saves this factor.
_KNOWN_BY = 16  # Points. Two observables that agree at so many are the same.

# From the observable's mean and sd, the steps that are needed for each unit of variance in a step.
Demand = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _axes(window: Window) -> Axes:
    """Whitened, so that monomials are far from dependent. Angles are only scaled."""
    domain, dim = window.problem.domain, window.u.shape[2]
    circles = domain.circles if domain else arange(0)
    u = window.confined.reshape(-1, dim)
    mean, sd, lines = u.mean(axis=0), u.std(axis=0), np.setdiff1d(arange(dim), circles)
    sd = np.where(sd > 0, sd, 1.0)
    flat = window.flat.shape[1]
    basis = np.linalg.qr(window.flat[lines] / sd[lines, None], "complete")[0][:, flat:]
    t = ((u - mean) / sd)[:, lines] @ basis
    values, vectors = np.linalg.eigh(t.T @ t / len(t))
    roots = np.sqrt(np.maximum(values, 1e-15))[::-1, None]
    rows = (basis @ vectors).T[::-1]
    forward, backward = np.zeros((2, len(rows) + len(circles), dim))
    forward[: len(rows), lines], backward[: len(rows), lines] = rows / roots, rows * roots
    forward[len(rows) :, circles] = backward[len(rows) :, circles] = np.eye(len(circles))
    scales = 2 * math.pi * sd[circles] / (domain.high - domain.low)[circles] if domain else sd[:0]
    return Axes(forward / sd, backward * sd, forward @ (mean / sd), tuple(scales.tolist()))


def _variance(means: np.ndarray, window: Window) -> np.ndarray:
    """In a step, from values or their means over blocks, in the order of their trajectories."""
    long = means.reshape(len(window.u) * _LONG_BLOCKS, -1, means.shape[-1]).mean(axis=1)
    return long.var(axis=0) * window.steps / _LONG_BLOCKS


@dataclass(frozen=True)
class _Fit:
    """`work` is what a run would take to reach the goal."""

    work: float
    control: Control | None = None


def _mean_weight(window: Window) -> float:
    """As a run has it, which does not scale its weights."""
    return float(np.exp(window.log_weights).mean())


def _regression(
    window: Window, phi: Function, axes: Axes, top: int, block: int, values: np.ndarray,
    mean: np.ndarray,
) -> Regression | None:  # fmt: skip
    """On the terms up to degree `top`, for these residuals of φ. None if any is not finite."""
    V, basis = window.problem.unbounded, monomials(axes.variables, top, axes.scales)

    def terms_at(u: np.ndarray, g: np.ndarray, block: int) -> np.ndarray:
        drift = g.reshape(-1, V.dim) / -window.settings.kT
        return basis.block_means(*axes.at(u.reshape(-1, V.dim), drift), block)[1:]

    terms = terms_at(window.u[:, 1:], window.u_gradient[:, 1:], block)
    rows = values.reshape(-1, block, phi.size).mean(axis=1)
    if not np.isfinite(terms).all() or not np.isfinite(rows).all():
        return None
    owners, weights = arange(0), np.zeros(0)
    if top > _TAME_DEGREE:
        u, g, weights = outskirts(window, slice(block, None, block))
        owners, rare = np.nonzero(weights)[0], weights > 0
        far, there = terms_at(u[rare], g[rare], 1), values_or_nan(phi, V, u[rare])
        if weight := window.problem.moving(None).weights(window.settings.kT):
            there = (there - mean) * values_or_nan(weight, V, u[rare]) / _mean_weight(window)
        kept = np.isfinite(far).all(axis=0) & np.isfinite(there).all(axis=1)
        terms, rows = np.hstack([terms, far[:, kept]]), np.vstack([rows, there[kept]])
        # An excursion so far out may last for a whole correlation time.
        owners, weights = owners[kept], _BLOCKS_PER_TIME * weights[rare][kept]
    return Regression(terms, rows, len(window.u), owners, weights)


def _fit(
    choices: Choices, window: Window, phi: Function, top: int, block: int, demand: Demand
) -> _Fit:
    """The best of the degrees up to `top`, or none."""
    V, axes, observed = choices.problem.unbounded, _axes(window), window.values(phi)
    (mean, sd), values = window.moments(observed), window.residuals(observed)[:, 1:]
    needs = demand(mean, sd)
    plain = least = _variance(values, window)
    work = choices.step_work + phi.work(V.params)
    best = _Fit(work * float((needs * plain).max()))
    if (regression := _regression(window, phi, axes, top, block, values, mean)) is None:
        return best
    work += axes.forward.size * 2 * _WEIGHT_WORK
    work += 0 if has_gradient(choices.method) else function_of(V, "gradient").work(V.params)
    points = choices.problem.moving(None).to_user(window.u[:_KNOWN_BY, -1].copy())
    known = choices.problem.given.periodic, points, observed[:_KNOWN_BY, -1].copy(), digests_of(phi)
    weights, unseen = np.zeros((phi.size, 1)), np.zeros(phi.size)
    for degree in range(1, top + 1):
        size = count_of(axes.variables, degree)
        corrected, beyond = regression.held_out(size - 1)
        beyond *= block * window.every
        variance = _variance(corrected, window) + beyond
        wins = variance < least / _BETTER  # Each value of φ keeps the weights of its best degree.
        weights = np.pad(weights, [(0, 0), (0, size - weights.shape[1])])
        weights[wins, 1:] = _mean_weight(window) * regression.weights(size - 1)[wins]
        least, unseen = np.where(wins, variance, least), np.where(wins, beyond / plain, unseen)
        left = (work + size * (_TERM_WORK + _WEIGHT_WORK * phi.size)) * float((needs * least).max())
        if left * _BETTER < best.work:
            gain = float((needs * plain).max() / max((needs * least).max(), 1e-300))
            best = _Fit(left, Control(axes, degree, weights, gain, unseen, *known))
    return best


def fit_control(
    pilots: Pilots, choices: Choices, phi: Function, tau: float, plain_work: float, demand: Demand,
    most_degree: int, most_effort: float = math.inf,
) -> Control | None:  # fmt: skip
    """Control variates for φ, a function of the unbounded coordinates, or None if none pay.

    Args:
        pilots: To run.
        choices: Those of the run. Its trajectories move on.
        phi: The observable.
        tau: Its correlation time, in steps.
        plain_work: What the goal would take without them.
        demand: The goal.
        most_degree: Of the monomials.
        most_effort: The most work that one fit may take.
    """
    (count, dim), domain = choices.u.shape, choices.problem.domain
    variables = dim - choices.flat.shape[1] + (len(domain.circles) if domain else 0)
    every = 2 ** max(0, round(math.log2(tau / _DRAWS_PER_TIME)))
    block = 2 ** max(0, round(math.log2(tau / every / _BLOCKS_PER_TIME)))
    sizes = {d: count_of(variables, d) for d in range(1, most_degree + 1)} if variables else {}
    sizes = {d: n for d, n in sizes.items() if n <= min(MAX_TERMS, _MAX_WEIGHTS // phi.size)}
    if not sizes or dim > MAX_DENSE:
        return None

    def draws_for(size: int) -> float:
        return tau / every * max(_LEAST_TIMES, _TIMES_PER_TERM * size / count)

    def work_of_draw(size: int) -> float:
        numpy = _NUMPY_WORK * (size + 4 * dim + phi.size) + size * size / (2 * block)
        return count * (numpy + (every + 1) * choices.step_work)

    best, most_draws = _Fit(plain_work), _MAX_NUMBERS / (count * max(dim, phi.size))
    effort = max(_FIRST_EFFORT, _BETTER * draws_for(sizes[1]) * work_of_draw(sizes[1]))
    top, unit = 0, block * _LONG_BLOCKS
    while _REPAID * effort < best.work and effort <= most_effort:
        affordable = [d for d, n in sizes.items() if draws_for(n) * work_of_draw(n) <= effort]
        last, top = top, max(affordable, default=1)
        draws = min(
            effort / work_of_draw(sizes[top]),
            most_draws,
            block * _MAX_NUMBERS / (count * sizes[top]),
        )
        effort *= _MORE_EFFORT
        if top == last < max(sizes):
            continue
        window = advance(pilots, choices, max(1, round(draws / unit)) * unit * every, every)
        if window is None:
            choices.set_back()
            top = last
            continue
        # The later fit has seen more of the tails, so it is believed even if it seems worse.
        before, best = best, _fit(choices, window, phi, top, block, demand)
        if top == max(sizes) and (
            not best.control or (top == last and best.work * _BETTER > before.work)
        ):
            break
    return best.control
