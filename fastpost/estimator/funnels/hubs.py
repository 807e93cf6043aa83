"""Finds the hubs: the few coordinates on which the curvature of the others depends.

The second difference ∇V(r + v) + ∇V(r − v) − 2∇V(r) is the gradient of v·Hv. With random signs in v,
its mean is the gradient of Σ v_i² H_ii, so a few calls show the influence of every coordinate.
"""

from dataclasses import dataclass

import numpy as np

from ..probing import Values

_DIRECTIONS = 32  # Each coordinate stands still in half of these, which measure its influence.
_SHORT = 0.3  # The differences span this share of each coordinate's width.
_MEDIAN_SQUARE = 0.455  # That of a standard normal number.
_LEAST_INFLUENCE = 0.5  # A coordinate with less is no hub.
_ALIKE = 0.8  # A round takes the hubs that have over this share of the greatest influence.
_MOST_HUBS = 32


@dataclass(frozen=True, eq=False)
class Cloud:
    """What some draws show of each unscaled coordinate.

    Attributes:
        centre: Their mean.
        sd: Their standard deviation.
        widths: About how far it can move while all others stand still.
    """

    centre: np.ndarray
    sd: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, u: np.ndarray, g: np.ndarray, kT: float) -> "Cloud":
        """From rows of draws and gradients. Forces have heavy tails, so their median counts."""
        sd, squares = u.std(axis=0), np.median((g - np.median(g, axis=0)) ** 2, axis=0)
        return cls(u.mean(axis=0), sd, np.fmin(kT * np.sqrt(_MEDIAN_SQUARE / squares), sd))


def _influences(gradient: Values, cloud: Cloud, kT: float, still: list[int]) -> np.ndarray:
    """For each coordinate, the sum of the changes that one sd of it makes to the others' log H_ii.

    The scale τ of n normal effects has the influence 2n sd(log τ). Noise is taken off.
    """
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


def find_hubs(gradient: Values, cloud: Cloud, kT: float, least: float) -> dict[int, float]:
    """With their influences, strongest first. There are none unless one has over the `least`.

    A local changes its hub's own curvature. So each round holds the hubs still that were found
    before, and takes only the strongest of the rest. At least half of the coordinates stay locals.
    """
    hubs, most = dict[int, float](), min(_MOST_HUBS, len(cloud.sd) // 2)
    while len(hubs) < most:
        influence = _influences(gradient, cloud, kT, list(hubs))
        order = np.argsort(-influence, kind="stable")[: most - len(hubs)]
        if not (top := influence[order[0]]) > (_LEAST_INFLUENCE if hubs else least):
            break
        hubs |= {int(i): float(influence[i]) for i in order if influence[i] > _ALIKE * top}
    return hubs
