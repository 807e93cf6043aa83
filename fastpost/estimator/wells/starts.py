"""Finds where trajectories should start: it descends from x0, and from random points.

Those are uniform on (−2, 2) in the unscaled coordinates, as in Stan, or as far around x0.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np

from ...model.geometry import full_space
from ...model.potential import function_of, known_functions, values_or_nan
from ...support.integers import arange
from ...support.seeds import generator
from ..request import MAX_DENSE, Request
from .basins import Well, descended, wells_from
from .verdict import Points, judge_wells

_SPREAD = 2.0
_FIRST_STARTS = 15
_FURTHER = 2.0 ** np.linspace(2, 6, 8)  # Where all wells are needed, more starts lie so far out.
# If those do not all reach one well, it takes as many more as this work buys gradients, and up to
# so many for each coordinate.
_MORE_WORK, _MORE_STARTS, _FOR_EACH = 8e6, (16, 256), 32
_MOST_ROWS = 64  # With more distinct rows in x0, it trusts them to cover the wells.
_SAME = 0.01  # An observable is the same in two wells if it differs by this share of its spread.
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
    rng = generator(request.base.seed, stream)
    centres = np.concatenate([0 * request.base.x0[:1], given[:1]])
    moves = rng.uniform(-_SPREAD, _SPREAD, (count, centres.shape[1]))
    return centres[arange(count) % len(centres)] + moves


def _far(request: Request, given: np.ndarray) -> np.ndarray:
    """In opposite pairs, at distances that fill a logarithmic scale."""
    centre = given[0] if len(given) else 0 * request.base.x0[0]
    moves = _random(request, given[:0], len(_FURTHER), 2)
    moves *= _FURTHER[:, None] / abs(moves).max(axis=1, keepdims=True)
    return centre + np.concatenate([moves, -moves])


def _all_wells(request: Request, given: np.ndarray) -> list[Well]:
    V, kT = request.base.V, request.base.kT
    first = given if len(given) else request.base.x0[:1]
    starts = np.concatenate([first, _random(request, given, _FIRST_STARTS, 0)])
    far = _far(request, given) if request.needs_all_wells else given[:0]
    wells = wells_from(V, np.concatenate([starts, far]), kT, len(given))
    minima = [well for well in wells if well.is_minimum]
    is_rugged = any(not well.relabels(minima[0]) for well in minima[1:])
    if not is_rugged and 2 * sum(len(well.members) for well in wells) > len(starts):
        return wells
    count = min(_MORE_WORK / function_of(V, "gradient").work(V.params), _FOR_EACH * V.dim)
    more = _random(request, given, int(np.clip(count, *_MORE_STARTS)), 1)
    return wells_from(V, np.concatenate([starts, far, more]), kT, len(given))


def _tells_apart(phi: Points | None, well: Well, other: Well) -> bool:
    if phi is None:
        return True
    u, shares = well.weight.points, well.weight.shares
    own, swapped = phi(u), phi(well.exchanged(other, u))
    return not (shares @ abs(own - swapped) <= _SAME * shares @ abs(own - shares @ own)).all()


def _is_chosen(given: np.ndarray, well: Well, other: Well) -> bool:
    """Whether a row of x0 leads to the well, and does not lie as near to the other."""
    rows = given[well.members[well.members < len(given)]]
    near, far = (np.linalg.norm(rows - one.bottom, axis=1) for one in (well, other))
    return bool((near < (1 - _SAME) * far).any())


def _in_wells(request: Request, given: np.ndarray) -> Start:
    """The wells of x0 are taken if they matter, and so are any other minima that do."""
    base, known = request.base, len(given)
    if not (wells := _all_wells(request, given)):
        return Start(given if known else _finite(request))
    phi = functools.partial(values_or_nan, request.phi, base.V) if request.phi else None
    verdict = judge_wells(wells, phi, request.tolerance_for_wells, base.problem.place)
    chosen = [well for well in verdict.kept if well.members[0] < known]
    points = [well.start(k) for well in chosen for k in well.members if k < known]
    notes = ["x0 leads to no well that matters, so it was left."] * bool(known and not points)
    doubts = []
    for well in (well for well in verdict.kept if well not in chosen):
        twin = next((other for other in chosen if well.relabels(other)), None)
        if twin and not request.needs_all_wells:
            notes.append("Left the wells that differ from the start's only by swapped labels.")
            doubts += [_LABELS] * (
                not _is_chosen(given, twin, well) and _tells_apart(phi, well, twin)
            )
        elif well.is_minimum or not chosen:
            chosen.append(well)
            points.append(well.start(well.members[0]))
    where = f"{len(chosen)} well{'s' * (len(chosen) > 1)}"
    notes.append(f"Descended from {len(wells[0].descent.u)} points, and started in {where}.")
    return Start(np.array(points), verdict.left_out, [*notes, verdict.note], doubts)


def _finite(request: Request) -> np.ndarray:
    """A random point at which the gradient is finite. The origin may be a kink or a pole."""
    V, starts = request.base.V, _random(request, request.base.x0[:0], _MORE_STARTS[0], 0)
    if request.base.is_sde:  # Most of those that keep a sign keep a positive one.
        starts = np.vstack([request.base.x0[:1], starts])
    finite = np.isfinite(values_or_nan(function_of(V, "gradient"), V, starts)).all(axis=1)
    if not finite.any():
        raise ValueError(
            f"no start was found: the gradient is not finite at any of {len(starts)} random "
            f"points near 0.{V.params.about_gaps()} Give x0, or bounds= that keep x where V is "
            "defined"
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
    return Start(descended(V, given, base.kT))
