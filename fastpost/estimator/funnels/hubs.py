"""Finds the hubs: the few coordinates on which the curvature of the others depends.

The second difference ∇V(r + v) + ∇V(r − v) − 2∇V(r) is the gradient of v·Hv. With random signs in
v, its mean is the gradient of Σ v_i² H_ii, so a few calls show the influence of every coordinate.
"""

from dataclasses import dataclass

import numpy as np

from ...support.integers import arange
from ..probing import Values
from .levels import exact_level

_DIRECTIONS = 32  # Each coordinate stands still in half of these, which measure its influence.
_SHORT = 0.3  # The differences span this share of each coordinate's width.
_MEDIAN_SQUARE = 0.455  # That of a standard normal number.
# Beside a strong scale, one with this influence is a hub too. It may have a neck in its tail.
_FAINTEST = 1e-3
_TRIED = 24  # A round tries up to so many coordinates for being scales.
_MOST_HUBS, _MOST_OTHERS = 32, 2  # In all, and of those that are no scales.

Bounds = dict[int, tuple[float, float]]


def _spread(rows: np.ndarray) -> np.ndarray:
    """The sd, if they are normal."""
    return np.sqrt(np.median((rows - np.median(rows, axis=0)) ** 2, axis=0) / _MEDIAN_SQUARE)


@dataclass(frozen=True, eq=False)
class Cloud:
    """What some draws show of each unscaled coordinate.

    Attributes:
        draws: Their rows.
        centre: Their median.
        sd: Their spread.
        widths: About how far it can move while all others stand still.
    """

    draws: np.ndarray
    centre: np.ndarray
    sd: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, u: np.ndarray, g: np.ndarray, kT: float) -> "Cloud":
        """From rows of draws and gradients. Tails are heavy in a funnel, so medians count."""
        sd = _spread(u)
        return cls(u, np.median(u, axis=0), sd, np.fmin(kT / _spread(g), sd))


def _influences(gradient: Values, cloud: Cloud, kT: float, still: list[int]) -> np.ndarray:
    """Less their noise. The coordinates that are `still` have no part in them."""
    rng, half = np.random.default_rng(0), (_DIRECTIONS // 2, len(cloud.centre))
    moving = np.concatenate([chosen := rng.random(half) < 0.5, ~chosen])
    v = _SHORT * cloud.widths * moving * rng.choice([-1.0, 1.0], moving.shape)
    v[:, still] = 0
    g = gradient(cloud.centre + np.concatenate([v, -v, 0 * v[:1]]))
    bends = (g[: len(v)] + g[len(v) : -1] - 2 * g[-1]) * (2 * cloud.sd / kT / _SHORT**2)
    own = np.where(chosen, bends[half[0] :], bends[: half[0]])
    clear = abs(own.mean(axis=0)) - own.std(axis=0) / np.sqrt(len(own))
    clear[still] = 0
    return np.nan_to_num(clear, posinf=0.0, neginf=0.0)


def _is_scale(gradient: Values, cloud: Cloud, kT: float, bounds: Bounds, i: int) -> bool:
    """Whether the forces on the others are sums of its powers. Those of an effect are not."""
    others, units = arange(len(cloud.sd)) != i, cloud.widths / kT

    def line(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = np.where(others, cloud.draws[-1], values[:, None])
        g = (gradient(u) * units)[:, others]
        return g / np.maximum(1, abs(g).max(axis=0)), np.hypot(1, g)

    return exact_level(line, cloud.centre[i], cloud.sd[i], bounds.get(i)) is not None


def find_hubs(
    gradient: Values, cloud: Cloud, kT: float, bounds: Bounds, least: float
) -> dict[int, float]:
    """With their influences. There are none unless some scale has over the `least`.

    An influence is the change in the others' Σ log H_ii over one sd. That of the scale τ of n
    normal effects is 2n sd(log τ). Each effect changes the curvature of τ too, so scales are taken
    first, and then held still.
    """
    hubs, tried, most = dict[int, float](), set[int](), min(_MOST_HUBS, len(cloud.sd) - 1)
    while True:
        influence, count = _influences(gradient, cloud, kT, list(hubs)), len(hubs)
        order = np.argsort(-influence * cloud.widths / cloud.sd, kind="stable")
        strong = order[influence[order] > (_FAINTEST if hubs else least)].tolist()
        for i in [i for i in strong if i not in tried][:_TRIED]:
            tried.add(i)
            if len(hubs) < most and _is_scale(gradient, cloud, kT, bounds, i):
                hubs[i] = float(influence[i])
        if len(hubs) == count:
            break
    rest = [i for i in strong if hubs and influence[i] > least]
    return hubs | {i: float(influence[i]) for i in rest[: min(_MOST_OTHERS, most - len(hubs))]}
