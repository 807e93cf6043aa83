"""Where coordinates may lie: between bounds, or on a circle."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support import checks, units
from ..support.names import Names

KT = "kT of the bounds"  # The parameter by which Jacobians know kT. No argument can have this name.
_MAX_END = 1e145  # As for x0.
_FORMS = "give (low, high), a list with such a pair or None for each coordinate, or {index: pair}"


@dataclass(frozen=True, eq=False)
class Domain:
    """The ends of each coordinate, which may be infinite, and whether they are joined."""

    low: np.ndarray
    high: np.ndarray
    joined: np.ndarray

    @property
    def bounded(self) -> np.ndarray:
        return (np.isfinite(self.low) | np.isfinite(self.high)) & ~self.joined

    def same_as(self, other: Domain | None) -> bool:
        own = vars(self).items()
        return other is not None and all(np.array_equal(v, getattr(other, k)) for k, v in own)

    def pairs(self, periodic: bool) -> dict[int, tuple[float, float]]:
        chosen = np.flatnonzero(self.joined if periodic else self.bounded).tolist()
        return {i: (float(self.low[i]), float(self.high[i])) for i in chosen}

    def near_middle(self, offsets: np.ndarray) -> np.ndarray:
        """Points inside. Offsets of 0 give the middle, or the distance 1 from a single end."""
        with np.errstate(invalid="ignore"):
            box = self.low + (self.high - self.low) / (1 + np.exp(-offsets))
        lower, upper = np.isfinite(self.low), np.isfinite(self.high)
        inside = [box, self.low + np.exp(offsets), self.high - np.exp(offsets)]
        return np.select([lower & upper, lower, upper], inside, offsets)

    def check_inside(self, name: str, points: np.ndarray, names: Names) -> None:
        outside = self.bounded & ~((points > self.low) & (points < self.high))
        for row, i in np.argwhere(outside)[:1]:
            value, ends = points[row, i], (float(self.low[i]), float(self.high[i]))
            which = f" in row {row}" if len(points) > 1 else ""
            raise ValueError(
                f"{name} has {names.label(i)} = {value:g}{which}, "
                f"which is {'on' if value in ends else 'outside'} its bounds "
                f"({ends[0]:g}, {ends[1]:g}); start strictly between them"
            )


def _is_pair(given: Any) -> bool:
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    return listed and len(given) == 2 and all(isinstance(v, numbers.Real | None) for v in given)


def _pair(name: str, given: Any, periodic: bool) -> tuple[float, float]:
    if not _is_pair(given) or any(isinstance(end, bool) for end in given):
        raise checks.refusal(name, given, "give (low, high), as numbers", TypeError)
    low, high = (
        sign * math.inf if v is None else v for sign, v in zip((-1, 1), given, strict=True)
    )
    if any(_MAX_END < abs(end) < math.inf for end in (low, high)):
        raise checks.refusal(name, given, f"give ends below {_MAX_END:g}, or None for no end")
    if not math.nextafter(low, math.inf) < high:
        raise checks.refusal(name, given, "give a low end that is below the high one")
    if periodic and not math.isfinite(high - low):
        raise checks.refusal(name, given, "give two finite ends, a period apart")
    return float(low), float(high)


def _ends(name: str, given: Any, dim: int) -> np.ndarray:
    """A row for each coordinate."""
    ends, periodic = np.tile([-math.inf, math.inf], (dim, 1)), name == "periodic"
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if given is None:
        return ends
    units.refuse_any(name, given)
    if _is_pair(given) and (dim != 2 or list(given) != [None, None]):
        ends[:] = _pair(name, given, periodic)
        return ends
    if isinstance(given, list | tuple) and len(given) == dim:
        given = dict(enumerate(given))
    if not isinstance(given, Mapping):
        raise checks.refusal(name, given, f"with dim={dim}, {_FORMS}")
    seen = set()
    for key, pair in given.items():
        i = checks.whole(f"an index in {name}", key, -dim, dim - 1) % dim
        if i in seen:
            raise checks.refusal(name, given, f"it names x[{i}] twice")
        seen.add(i)
        if pair is not None:
            ends[i] = _pair(f"{name}[{key}]", pair, periodic)
    return ends


def check_domain(bounds: Any, periodic: Any, dim: int) -> Domain | None:
    """None, if it is all of space."""
    if bounds is None and periodic is None:
        return None
    box, circle = _ends("bounds", bounds, dim), _ends("periodic", periodic, dim)
    bounded, joined = np.isfinite(box).any(axis=1), np.isfinite(circle).any(axis=1)
    for i in np.flatnonzero(bounded & joined)[:1]:
        raise ValueError(f"x[{i}] is both in bounds and in periodic; give only one")
    low, high = np.where(joined[:, None], circle, box).T
    return Domain(low, high, joined) if (bounded | joined).any() else None
