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

from ..integers import arange
from ..methods.base import has_gradient
from ..model.potential import function_of
from ..tracing.function import Function
from ..tracing.traced import digests_of
from ..transforms.control import Control
from ..transforms.polynomials import Axes, count_of, monomials
from .choices import Choices
from .flat import MAX_DENSE
from .pilots import Pilots
from .window import Window, advance

MAX_TERMS = 1024
MAX_DEGREE = 12  # Higher powers have too much of their weight in tails that no pilot sees.
_MAX_WEIGHTS = 2**20
_MAX_NUMBERS = 2**23  # In a pilot's path.
_FOLDS = 4
_LONG_BLOCKS = 8  # Of each trajectory, whose means judge a fit.
_LEAST_TIMES = 16  # Correlation times of each trajectory.
_TIMES_PER_TERM = 8  # Of all trajectories together.
_DRAWS_PER_TIME = 32
_BLOCKS_PER_TIME = 2
_RIDGE = 1e-12  # It only makes dependent terms solvable.
_NUMPY_WORK = 40  # For one term at one draw of the fit.
_TERM_WORK = 4  # And in a kernel, where each weight adds `_WEIGHT_WORK`.
_WEIGHT_WORK = 0.8
_FIRST_EFFORT, _MORE_EFFORT = 2e7, 6  # The work of the first fit, and of each over the last.
_REPAID = 4  # A fit is tried if the work that is left is so many times its own.
_BETTER = 1.3  # A fit replaces a simpler one only if it saves this factor.
_KNOWN_BY = 16  # Points.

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


def _variance(blocks: np.ndarray, steps: int) -> np.ndarray:
    """In a step, from [trajectory, block, value] that span so many."""
    long = blocks.reshape(len(blocks), _LONG_BLOCKS, -1, blocks.shape[2]).mean(axis=2)
    return long.var(axis=(0, 1)) * steps / _LONG_BLOCKS


@dataclass(frozen=True)
class _Fit:
    """`work` is what a run would take to reach the goal."""

    work: float
    control: Control | None = None


class _Regression:
    """Of block means of the observable on those of the terms. It can hold trajectories out."""

    def __init__(self, terms: np.ndarray, values: np.ndarray) -> None:
        """They are [term, trajectory, block] and [trajectory, block, value]."""
        terms = terms - terms.mean(axis=(1, 2), keepdims=True)
        self.sizes = np.sqrt(np.einsum("jmn,jmn->j", terms, terms)) + 1e-300
        self.shape, terms = values.shape, terms / self.sizes[:, None, None]
        values = values - values.mean(axis=(0, 1))
        self.X = [part.reshape(len(terms), -1) for part in np.array_split(terms, _FOLDS, axis=1)]
        self.Y = [part.reshape(-1, self.shape[2]) for part in np.array_split(values, _FOLDS)]
        self.grams = np.array([X @ X.T for X in self.X])
        self.moments = np.array([X @ Y for X, Y in zip(self.X, self.Y, strict=True)])

    def _solved(self, gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
        return -np.linalg.solve(gram + _RIDGE * np.eye(gram.shape[-1]), moments)

    def held_out(self, count: int) -> np.ndarray:
        """The corrected values with the first terms, each by weights from the other folds."""
        grams, moments = self.grams[:, :count, :count], self.moments[:, :count]
        weights = self._solved(grams.sum(axis=0) - grams, moments.sum(axis=0) - moments)
        parts = [Y + X[:count].T @ w for X, Y, w in zip(self.X, self.Y, weights, strict=True)]
        return np.concatenate(parts).reshape(self.shape)

    def weights(self, count: int) -> np.ndarray:
        gram, moments = (
            self.grams[:, :count, :count].sum(axis=0),
            self.moments[:, :count].sum(axis=0),
        )
        return (self._solved(gram, moments) / self.sizes[:count, None]).T


def _fit(
    choices: Choices, window: Window, phi: Function, top: int, block: int, demand: Demand
) -> _Fit:
    """The best of the degrees up to `top`, or none."""
    V, axes, count = choices.problem.unbounded, _axes(window), len(window.u)
    u, g, values = window.u[:, 1:], window.u_gradient[:, 1:], window.values(phi)[:, 1:]
    w, drift = axes.at(u.reshape(-1, V.dim), g.reshape(-1, V.dim) / -window.settings.kT)
    terms = monomials(axes.variables, top, axes.scales).block_means(w, drift, block)[1:]
    means = values.reshape(count, -1, block, phi.size).mean(axis=2)
    needs = demand(values.mean(axis=(0, 1)), values.std(axis=(0, 1)))
    plain = least = _variance(means, window.steps)
    work = choices.step_work + phi.work(V.params)
    best = _Fit(work * float((needs * plain).max()))
    if not np.isfinite(terms).all() or not np.isfinite(means).all():
        return best
    work += axes.forward.size * 2 * _WEIGHT_WORK
    work += 0 if has_gradient(choices.method) else function_of(V, "gradient").work(V.params)
    regression, weights = (
        _Regression(terms.reshape(len(terms), count, -1), means),
        np.zeros((phi.size, 1)),
    )
    for degree in range(1, top + 1):
        size = count_of(axes.variables, degree)
        variance = _variance(regression.held_out(size - 1), window.steps)
        # Each value of the observable keeps the weights of its own best degree.
        wins, weights = (
            variance < least / _BETTER,
            np.pad(weights, [(0, 0), (0, size - weights.shape[1])]),
        )
        weights[wins, 1:], least = (
            regression.weights(size - 1)[wins],
            np.where(wins, variance, least),
        )
        left = (work + size * (_TERM_WORK + _WEIGHT_WORK * phi.size)) * float((needs * least).max())
        if left * _BETTER < best.work:
            gain = (needs * plain).max() / max((needs * least).max(), 1e-30 * (needs * plain).max())
            points = choices.problem.moving(None).to_user(u[:_KNOWN_BY, -1].copy())
            known = (
                choices.problem.given.periodic,
                points,
                values[:_KNOWN_BY, -1].copy(),
                digests_of(phi),
            )
            best = _Fit(left, Control(axes, degree, weights, float(gain), *known))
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
            choices.set_back(2)
            top = last
            continue
        # The later fit has seen more of the tails, so it is believed even if it seems worse.
        before, best = best, _fit(choices, window, phi, top, block, demand)
        if top == max(sizes) and (
            not best.control or (top == last and best.work * _BETTER > before.work)
        ):
            break
    return best.control
