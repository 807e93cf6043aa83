"""Finds where trajectories should start: it descends from x0, and from random points.

Those are uniform on (−2, 2) in the unscaled coordinates, as in Stan, or as far around x0. As in
Pathfinder (Zhang, Carpenter, Gelman and Vehtari, 2022), the point that is taken may lie short of
the bottom.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np

from ...model.geometry import full_space
from ...model.potential import function_of, known_functions, values_or_nan
from ...support.integers import arange
from ...support.seeds import noise_key
from ..request import MAX_DENSE, Request
from .basins import Well, slowed_down, wells_from
from .verdict import judge_wells

_SPREAD = 2.0
_FIRST_STARTS = 15
# If those do not all reach one well, it takes as many more as this work buys gradients.
_MORE_WORK, _MORE_STARTS = 8e6, (16, 256)
_MOST_ROWS = 64  # With more distinct rows in x0, it trusts them to cover the wells.
_SAME = 0.01  # An observable is the same in two wells if it differs by under this many sd.
_LABELS = (
    "V has wells that differ only by an exchange of coordinates, as when a mixture's labels are "
    "swapped, and the result is that of just one of them. Give an x0 in the one that you mean, or "
    "order the labels"
)


@dataclass(frozen=True, eq=False)
class Start:
    """Points in unscaled coordinates, and what the wells that were left may add to each mean."""

    points: np.ndarray
    left_out: np.ndarray | float = 0.0
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def can_be_weighed(request: Request) -> bool:
    """An umbrella is meant to reach the high wells, and particles have too many to list."""
    V = request.base.problem.given
    covered = request.variable or request.base.problem.umbrella or not request.averages
    plain = V.dim <= MAX_DENSE and not full_space(V).axes
    return plain and request.is_gibbs and "energy" in known_functions(V) and not covered


def _random(request: Request, given: np.ndarray, count: int, stream: int) -> np.ndarray:
    rng = np.random.default_rng([noise_key(request.base.seed) % 2**64, stream])
    centres = np.concatenate([0 * request.base.x0[:1], given[:1]])
    moves = rng.uniform(-_SPREAD, _SPREAD, (count, centres.shape[1]))
    return centres[arange(count) % len(centres)] + moves


def _all_wells(request: Request, given: np.ndarray) -> tuple[list[Well], np.ndarray]:
    V, kT = request.base.V, request.base.kT
    first = given if len(given) else request.base.x0[:1]
    starts = np.concatenate([first, _random(request, given, _FIRST_STARTS, 0)])
    wells, early = wells_from(V, starts, kT, len(given))
    if len(wells) == 1 and len(wells[0].members) > len(starts) / 2:
        return wells, early
    verdict = _judged(request, wells)
    if len(wells) and all(
        well.relabels(verdict.kept[0]) for well in wells if well is not verdict.kept[0]
    ):
        return wells, early
    count = int(np.clip(_MORE_WORK / function_of(V, "gradient").work(V.params), *_MORE_STARTS))
    more = _random(request, given, count, 1)
    return wells_from(V, np.concatenate([starts, more]), kT, len(given))


def _judged(request: Request, wells: list[Well]):  # type: ignore[no-untyped-def]
    phi = request.phi and functools.partial(values_or_nan, request.phi, request.base.V)
    return judge_wells(wells, phi, request.tolerance, request.base.problem.to_user)


def _tells_apart(request: Request, well: Well, other: Well) -> bool:
    if request.phi is None:
        return True
    values = values_or_nan(
        request.phi, request.base.V, np.vstack([well.bottom, other.bottom, well.weight.draws])
    )
    return bool((abs(values[0] - values[1]) > _SAME * values[2:].std(axis=0)).any())


def _in_wells(request: Request, given: np.ndarray) -> Start:
    wells, early = _all_wells(request, given)
    verdict, notes, doubts = _judged(request, wells), [], []
    chosen = [well for well in verdict.kept if well.members[0] < len(given)]
    from_x0, points = len(chosen), []
    for well in (well for well in verdict.kept if well not in chosen):
        if twin := next((other for other in chosen if well.relabels(other)), None):
            notes = ["Left the wells that differ from the start's only by swapped labels."]
            doubts = [_LABELS] if not from_x0 and _tells_apart(request, well, twin) else doubts
        elif well.is_minimum or not from_x0:
            chosen.append(well)
    for well in chosen:
        own = well.members[well.members < len(given)] if well.members[0] < len(given) else [0]
        starts = early[own] if well.members[0] < len(given) else well.early[None]
        points.append(starts if well.starts_early else well.bottom[None])
    minima = sum(well.is_minimum for well in chosen)
    found = f"Descended from {len(early)} points, and started in {minima} wells." * (minima > 1)
    moved = "x0 leads to no well that matters, so it was left." * bool(len(given) and not from_x0)
    if not points:
        return Start(given if len(given) else _finite(request))
    return Start(
        np.concatenate(points), verdict.left_out, [found, moved, verdict.note, *notes], doubts
    )


def _finite(request: Request) -> np.ndarray:
    """The first of some random points at which the gradient is finite. 0 may be a kink or a pole."""
    V, starts = request.base.V, _random(request, request.base.x0[:0], _MORE_STARTS[0], 0)
    finite = np.isfinite(values_or_nan(function_of(V, "gradient"), V, starts)).all(axis=1)
    if not finite.any():
        raise ValueError(
            f"no start was found: the gradient is not finite at any of {len(starts)} random "
            "points near 0. Give x0, or bounds= that keep x where V is defined"
        )
    return starts[finite][:1]


def find_start(request: Request) -> Start:
    """A start in equilibrium stays as it is, unless it lies in a well that cannot matter."""
    base, V = request.base, request.base.V
    given = np.array([*{row.tobytes(): row for row in base.x0}.values()])
    given = given if request.has_x0 else given[:0]
    if base.given_to_tuner is not None or len(given) > _MOST_ROWS:
        return Start(base.x0)
    if can_be_weighed(request):
        return _in_wells(request, given)
    given = given if len(given) else _finite(request)
    if not request.is_gibbs or "energy" not in known_functions(V):
        return Start(given)
    return Start(slowed_down(V, given, base.kT).early)
