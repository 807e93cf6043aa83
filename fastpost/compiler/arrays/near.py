"""Sums and counts over the pairs within a cutoff: their checks, and the choice of a way."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...support import checks
from ...support.integers import arange, spread
from ..graph.values import walled
from . import near_traced
from .array import array, each, known, plain, tensor
from .declarations import Indices, Step, declare
from .geometry import checked_indices, checked_positions, checked_sides, in_nm, is_traced
from .limits import Untraceable
from .near_plain import is_within_reach, near_pairs
from .near_traced import PairFunction, ball

MAX_BINS = 2**16
_TRIED = 2**14  # u is tried at the cutoff on about so many pairs, or on two for each particle.
_INSIDE = 1 - 1e-12  # A share of the cutoff, which rounding cannot tell from all of it.


def _is_same(a: Any, b: Any) -> bool:
    """Of two single numbers, which may be traced."""
    if found := known((a, b)):
        return bool(np.array_equal(found[0][0], found[0][1], equal_nan=True))
    return tensor(a).items.item() is tensor(b).items.item()


def _with_indices(u: Any) -> PairFunction:
    """The function of (d, i, j), which checks that it gives a value for each pair."""
    if not callable(u):
        raise checks.refusal(
            "u", u, "give a function of the distance, as lambda d: d**-12", TypeError
        )
    try:
        listed = inspect.signature(u).parameters.values()
        needed = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in listed)
    except (TypeError, ValueError):
        needed = 1
    if needed not in (0, 1, 3):
        raise TypeError(f"u takes {needed} arguments; give a function of (d), or of (d, i, j)")

    if needed == 3:
        declare(Indices(*[p.name for p in listed][1:3]))

    def call(d: Any, i: Any, j: Any) -> Any:
        return u(d, i, j) if needed == 3 else u(d)

    def function(d: Any, i: Any, j: Any) -> Any:
        value = call(d, i, j)
        if value is None or (shape := np.shape(value)) not in ((), d.shape):
            gives = "None" if value is None else f"shape {shape}"
            raise ValueError(f"u gives {gives} for {len(d)} pairs; give one number for each")
        if not shape and len(d) and not _is_same(value, call(d[:1] / 2, i[:1], j[:1])):
            raise ValueError("u gives one number for all pairs; give one for each, with no np.sum")
        return value if shape else value + 0 * d

    return function


def _at_cutoff(u: PairFunction, count: int, cutoff: Any) -> Any:
    """u just within the cutoff, for a few pairs of each particle."""
    own = arange(count)
    shifts = np.unique(1 + spread(count // 2, max(2, _TRIED // max(count, 1))))
    partners = [(own + shift) % count for shift in shifts]
    i, j = np.sort([np.tile(own, len(partners)), np.concatenate([own[:0], *partners])], axis=0)
    try:
        with np.errstate(all="ignore"):
            return u(np.full(len(i), _INSIDE) * cutoff, i, j)
    except (TypeError, ValueError) as error:
        if isinstance(error, Untraceable) or not any(w in str(error) for w in ("scalar", "truth")):
            raise
        raise TypeError(
            f"u is called on arrays of distances ({error}); use NumPy's functions, np.where in "
            "place of if, and arrays in place of lists"
        ) from None


def _length(name: str, given: Any) -> Any:
    if is_traced(given):
        if np.shape(given):
            raise ValueError(f"{name} has shape {np.shape(given)}; give one length")
        return given
    number = checks.real(name, in_nm(name, given)[()], above=0)
    return given if hasattr(given, "traced_cell") else number


def _check_half(name: str, reach: Any, sides: list[Any] | None, remedy: str) -> None:
    if sides and not is_traced(reach, sides):
        reach, shortest = float(reach), min(map(float, sides))
        if reach * _INSIDE > shortest / 2:
            raise ValueError(
                f"{name}={reach:g} is over half of the box's side, {shortest:g}, so a particle "
                f"would meet two images of another; give {remedy} of at most {shortest / 2:g}, or "
                "a larger box"
            )


def _within_half(value: Any, reach: Any, sides: list[Any] | None) -> Any:
    """If a box that depends on x gets too small, the value and its gradient are NaN."""
    for side in sides if sides and is_traced(reach, sides) else ():
        room = side - 2 * _INSIDE * array(reach)
        value = each(lambda v, gap: walled(v, gap >= 0, math.nan, gap), value, room)
    return value


def _by_frame(r: Any, shape: tuple[int, ...], one: Callable[[Any], Any]) -> Any:
    """For traced positions with any leading axes."""
    if r.ndim == 2:
        return one(r)
    return np.stack([one(r[at]) for at in np.ndindex(r.shape[:-2])]).reshape(r.shape[:-2] + shape)


def _excluded(given: Any, count: int) -> np.ndarray:
    """Rows i < j, each once."""
    rows = checked_indices("exclude", [] if given is None else given, 2, count).reshape(-1, 2)
    low, high = np.sort(rows, axis=1).T
    return np.stack(np.divmod(np.unique((low * count + high)[low < high]), max(count, 1)), axis=1)


def pair_sum(u: Any, r: Any, cutoff: Any, box: Any, exclude: Any) -> Any:
    function, cutoff = _with_indices(u), _length("cutoff", cutoff)
    count, axes = checked_positions(r, (2, 3), is_traced(r)).shape[-2:]
    edge = _at_cutoff(function, count, cutoff)
    traced = is_traced(r, box, cutoff, edge)
    if traced:
        near_traced.need_numbers(cutoff, edge, 1.0 if box is None else box)
    r, sides = checked_positions(r, (2, 3), traced), checked_sides(box, axes, traced)
    _check_half("cutoff", cutoff, sides, "a cutoff")
    excluded = _excluded(exclude, count)
    if not traced:
        return _plain_sum(function, r, float(cutoff), sides, excluded)
    if found := known((edge, cutoff)):
        declare(
            Step(
                float(np.fmax.reduce(abs(np.asarray(found[0][0], float)), initial=0)), float(cutoff)
            )
        )

    def one(frame: Any) -> Any:
        if near_traced.is_worth_listing(count, cutoff, sides):
            return near_traced.over_lists(function, frame, cutoff, sides, excluded)
        return near_traced.over_all_pairs(function, frame, cutoff, box, excluded)

    return _within_half(_by_frame(r, (), one), cutoff, sides)


def _frames(r: np.ndarray, sides: list[Any] | None) -> tuple[np.ndarray, np.ndarray | None]:
    return r.reshape(math.prod(r.shape[:-2]), *r.shape[-2:]), sides and np.array(sides, float)  # type: ignore[return-value]


def _plain_sum(
    u: PairFunction, r: np.ndarray, cutoff: float, sides: list[Any] | None, excluded: np.ndarray
) -> Any:
    (frames, box), count = _frames(r, sides), r.shape[-2]
    sums = np.where(is_within_reach(frames, cutoff), 0.0, np.nan)
    for where, d, i, j in near_pairs(frames, cutoff, box):
        kept = ~np.isin(i * count + j, excluded[:, 0] * count + excluded[:, 1])
        values = plain(u(d[kept], i[kept], j[kept]), "u")
        sums += np.bincount(where[kept], np.asarray(values, float), len(sums))
    return sums.reshape(r.shape[:-2])[()]


def checked_edges(given: Any) -> np.ndarray:
    edges = in_nm("edges", given)
    if edges.ndim != 1 or not 2 <= len(edges) <= MAX_BINS + 1:
        raise ValueError(
            f"edges has shape {edges.shape}; give the ends of 1 to {MAX_BINS:,} bins, as "
            "np.linspace(0, 3, 61) does"
        )
    if not (edges[0] >= 0 and (np.diff(edges) > 0).all() and edges[-1] < math.inf):
        raise checks.refusal("edges", edges, "give finite distances from 0 on, which increase")
    return edges


def radial_distribution(r: Any, edges: Any, box: Any) -> Any:
    if box is None:
        raise ValueError("g(r) compares with the density in a box; give its side as box")
    if traced := is_traced(r, box):
        near_traced.need_numbers(box, edges)
    r, edges = checked_positions(r, (2, 3), traced), checked_edges(edges)
    (count, axes), bins = r.shape[-2:], len(edges) - 1
    if count < 2:
        raise ValueError(f"r has shape {r.shape}, and so no pair; give at least two particles")
    sides: Any = checked_sides(box, axes, traced)
    _check_half("edges[-1]", edges[-1], sides, "a last edge")
    if traced:
        counts = _by_frame(r, (bins,), lambda one: near_traced.counts_in_bins(one, edges, sides))
        counts = _within_half(counts, edges[-1], sides)
    else:
        frames, lengths = _frames(r, sides)
        counts = np.outer(np.where(is_within_reach(frames, edges[-1]), 0.0, np.nan), np.ones(bins))
        for where, d, _, _ in near_pairs(frames, edges[-1], lengths):
            k = np.searchsorted(edges, d, "right") - 1
            np.add.at(counts, (where[k >= 0], k[k >= 0]), 1)
        counts = counts.reshape(*r.shape[:-2], bins)
    return counts * math.prod(sides) / (count * (count - 1) / 2 * np.diff(ball(edges, axes)))
