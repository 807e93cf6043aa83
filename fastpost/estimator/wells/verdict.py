"""Decides which wells cannot matter to the tolerance, and says so."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..tolerance import Tolerance
from .basins import Well

_NEGLIGIBLE = 0.05  # All the wells that are left may move a mean by this share of its tolerance.
_LIGHT = 1e-3  # None may have a larger share of the weight, whatever the observable is there.
_FAR = 50.0  # If there is no observable, one may be this many sd off in another well.
_LISTED = 6

Points = Callable[[np.ndarray], np.ndarray]
Place = Callable[[np.ndarray], str]  # Gives a point in words.


class Verdict(NamedTuple):
    """`kept` has the heaviest well first. The others may move each mean by up to `left_out`."""

    kept: list[Well]
    left_out: np.ndarray | float
    note: str


def _listed(left: Sequence[tuple[Well, float]], best: Well, place: Place) -> str:
    """Descents that stalled, or that went down a funnel, are not called wells."""
    minima, kT = [(well, share) for well, share in left if well.is_minimum], best.descent.kT
    texts = [
        f"{place(well.bottom)}, whose bottom is "
        f"{(well.depth - best.depth) / kT:+.3g} kT from the heaviest's, with under "
        f"{max(share, 1e-300):.1g} of the weight"
        for well, share in minima[:_LISTED]
    ]
    more = f"; and {len(minima) - _LISTED} more" * (len(minima) > _LISTED)
    count = f"{len(minima)} well{'s' * (len(minima) > 1)}"
    return f"Left {count} that cannot matter: {'; '.join(texts)}{more}." * bool(minima)


def judge_wells(
    wells: Sequence[Well], phi: Points | None, tolerance: Tolerance, place: Place
) -> Verdict:
    """A well moves a mean by its share of the weight, times how far off the observable is there."""
    if len(wells) < 2:
        return Verdict([*wells], 0.0, "")
    best, *others = sorted(wells, key=lambda well: -well.weight.least)
    mean: np.ndarray | float = 0.0
    allowed: np.ndarray | float = _NEGLIGIBLE * float(tolerance.in_sd.min()) / _FAR
    if phi:
        mean, sd = (values := phi(best.weight.draws())).mean(axis=0), values.std(axis=0)
        allowed = _NEGLIGIBLE * tolerance.goal(mean, sd)  # type: ignore[arg-type]
    kept, left, total = [best], list[tuple[Well, float]](), 0.0 * allowed
    for well in sorted(others, key=lambda well: well.weight.most):
        share = math.exp(min(0.0, well.weight.most - best.weight.least))
        shift = share
        if phi and share:
            shift = share * well.weight.shares @ abs(phi(well.weight.points) - mean)
        if share < _LIGHT and np.all(total + shift <= allowed):
            left, total = [(well, share), *left], total + shift
        else:
            kept.insert(1, well)
    return Verdict(kept, total if phi else 0.0, _listed(left, best, place))
