"""Places the rungs of a bridge, and weighs them so that a run spends as long on each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...model.transforms.bridge import Rungs, clipped
from ..request import GiveUp

MOST_RUNGS = 128
# The logarithm of the overlap that neighbours must have: that of normal densities 2.4 sd apart.
ENOUGH_OVERLAP = math.log(0.35)
_NEAREST = 1 / 64  # A new rung lies at least this share of the gap from each neighbour.
_ITERATIONS, _SOLVED = 32, 1e-3
_UNEVEN = math.log(8.0)  # Weights are corrected if two rungs' shares of a run differ by more.
_MOST_CORRECTION = 3.0  # A rung that was never visited says little, so it moves by at most this.


class Rung(NamedTuple):
    """Its `share` of A; A − B in kT at its draws; and where its trajectories ended."""

    share: float
    gaps: np.ndarray
    points: np.ndarray

    @classmethod
    def of(cls, share: float, energies: np.ndarray, points: np.ndarray) -> Rung:
        """From A and B in kT, along the last axis of its draws."""
        a, b = clipped(energies.reshape(-1, 2)).T
        return cls(share, a - b, points)

    @property
    def spread(self) -> float:
        return float(np.ptp(np.quantile(self.gaps, [0.1, 0.9])))


class Link(NamedTuple):
    """The logarithms of Z_high / Z_low, and of the overlap ∫ 2pq/(p + q) of the two densities."""

    log_ratio: float
    log_overlap: float


def link(low: Rung, high: Rung) -> Link:
    """By Bennett's (1976) acceptance ratio."""
    up, down = ((high.share - low.share) * rung.gaps for rung in (low, high))
    ratio, overlap = -float(np.median(down if high.spread < low.spread else up)), 0.0
    for _ in range(_ITERATIONS):
        logs = -np.logaddexp(0, up + ratio), -np.logaddexp(0, -down - ratio)
        means = [np.logaddexp.reduce(own) - math.log(len(own)) for own in logs]
        # The excess falls with the ratio at a slope between 1 and 2, unless the draws disagree.
        excess, overlap = means[0] - means[1], math.log(2) + min(means)
        ratio += excess / (2 - math.exp(min(overlap, 0.0)))
        if abs(excess) < _SOLVED:
            break
    return Link(ratio, overlap)


def _between(low: Rung, high: Rung) -> float:
    """The share that halves their thermodynamic length, if 1/spread is linear in the share."""
    part = np.nan_to_num(1 / (1 + np.sqrt(np.float64(low.spread) / high.spread)), nan=0.5)
    return low.share + (high.share - low.share) * float(np.clip(part, _NEAREST, 1 - _NEAREST))


def placed(
    ends: tuple[Rung, Rung], run: Callable[[float, np.ndarray], Rung]
) -> tuple[Rungs, float]:
    """Rungs from B to A, and the least overlap of two neighbours.

    A gap that is too wide gets a rung in its middle, where `run` draws from a neighbour's points.
    """
    done, waiting, links = [ends[0]], [ends[1]], []
    while waiting:
        low, high = done[-1], waiting[-1]
        if (found := link(low, high)).log_overlap >= ENOUGH_OVERLAP:
            done.append(waiting.pop())
            links.append(found)
            continue
        share = _between(low, high)
        if len(done) + len(waiting) == MOST_RUNGS or not low.share < share < high.share:
            raise GiveUp(f"{len(done) + len(waiting)} rungs between them do not join them")
        waiting.append(run(share, min(low, high, key=lambda rung: rung.spread).points))
    g = -np.array([*itertools.accumulate((ratio for ratio, _ in links), initial=0.0)])
    return Rungs(np.array([rung.share for rung in done]), g), math.exp(
        min(overlap for _, overlap in links)
    )


def evened(rungs: Rungs, energies: np.ndarray, log_weights: np.ndarray) -> Rungs | None:
    """With better weights, from A and B at a run's draws. None if they are good enough."""
    logs = rungs.log_terms(energies.reshape(-1, 2))
    logs += log_weights.reshape(-1, 1) - np.logaddexp.reduce(logs, axis=1, keepdims=True)
    if np.ptp(visits := np.logaddexp.reduce(logs, axis=0)) < _UNEVEN:
        return None
    steps = np.diff(visits).clip(-_MOST_CORRECTION, _MOST_CORRECTION)
    return Rungs(rungs.shares, rungs.g - np.append(0.0, steps.cumsum()))
