"""The result of `tune`."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..methods.base import traits
from ..methods.names import resolve
from ..model.transforms.operator import Operator
from ..model.transforms.rescaled import parts_of
from ..model.transforms.varying import VaryingMobility

NO_EXPLANATION = "No decisions are recorded. fastpost has recorded them since release 0.3.0."
# `**tuning` passes only plain values, so a run knows a tuning by the identity of its x0.
_ORIGINS: dict[int, Origin] = {}


class Origin(NamedTuple):
    """What a run knows of the tuning that it was given.

    Attributes:
        given: The names of the keywords that the user gave `tune`.
        h: The tuned step size.
        trusted_steps: A run at that h is warned of its bias if it has more steps than this in all.
    """

    given: frozenset[str]
    h: float
    trusted_steps: float


def origin_of(x0: Any) -> Origin | None:
    """None, unless x0 is a tuning's or a part of one."""
    return _ORIGINS.get(id(x0), _ORIGINS.get(id(getattr(x0, "base", None))))


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return value


def _equal(a: Any, b: Any) -> bool:
    return a == b if isinstance(a, Operator) or isinstance(b, Operator) else np.array_equal(a, b)


def mobility_in_words(M: Any) -> str:
    rescaling, M = parts_of(M)
    if rescaling:
        return f"{rescaling}; then {mobility_in_words(M)}"
    if isinstance(M, Operator | VaryingMobility):
        return str(M)
    if np.ndim(M) == 0:
        return "none" if M == 1 else f"{M:.3g}"
    diagonal = M.diagonal() if M.ndim == 2 else M
    scales = f"scales from {np.sqrt(diagonal.min()):.2g} to {np.sqrt(diagonal.max()):.2g}"
    if M.ndim == 1 or len(M) == 1:
        return f"diagonal, with {scales}"
    most = abs(M / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None] - np.eye(len(M))).max()
    digits = int(np.clip(1 - np.log10(max(1 - most, 1e-12)), 2, 12))
    return f"a full matrix, with {scales} and correlations up to {most:.{digits}f}"


class Tuning(Mapping[str, Any]):
    """Run keywords that suit a problem, as a read-only mapping. Every run takes it as `**tuning`.

    It prints its choices in words, and pickles. `{**tuning, "h": 0.1}` changes one of them. Any
    rescaling of a funnel is a part of its `mobility`.

    | key | value |
    | --- | --- |
    | `x0` | A row for each trajectory, in equilibrium |
    | `trajectories` | Their number |
    | `kT` | The temperature, or None for an SDE |
    | `method` | Its name, or the method itself if it has none |
    | `h` | The step size, which goes with that mobility |
    | `mobility` | A number, a diagonal, a matrix, an operator such as `Inverse`, a function, or 1 |
    | `noise` | The precision of the normals |
    | `control` | Control variates for the observable, or None |
    | `umbrella` | An umbrella, or None |

    Args:
        keywords: Those values by name. `tune` and `estimate` make one for you.
    """

    def __init__(
        self, keywords: Mapping[str, Any], _explanation: str = "", _given: Iterable[str] = (),
        _trusted_steps: float = math.inf,
    ) -> None:  # fmt: skip
        self._keywords = {name: _frozen(value) for name, value in keywords.items()}
        self._explanation = _explanation
        self._origin = Origin(frozenset(_given), keywords.get("h", math.nan), _trusted_steps)
        if isinstance(x0 := self._keywords.get("x0"), np.ndarray):
            _ORIGINS[id(x0)] = self._origin
            weakref.finalize(x0, _ORIGINS.pop, id(x0), None)

    def explain(self) -> str:
        """Each decision in order, with its measured reason, and the time that each phase took."""
        return self._explanation or NO_EXPLANATION

    def __getitem__(self, name: str) -> Any:
        return self._keywords[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keywords)

    def __len__(self) -> int:
        return len(self._keywords)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping) or other.keys() != self.keys():
            return False
        return all(_equal(value, other[name]) for name, value in self.items())

    def __reduce__(self) -> tuple[Any, ...]:
        given, _, trusted_steps = self._origin
        return Tuning, (self._keywords, self._explanation, sorted(given), trusted_steps)

    def __str__(self) -> str:
        method, control = resolve(self["method"]), self["control"]
        persistence = 0 if traits(method).is_exact else traits(method).persistence
        name = f"baoab, with a persistence of {persistence:.6g}" if persistence else method
        temperature = "" if self["kT"] is None else f" and kT={self['kT']:g}"
        lines = {
            "method": f"{name}, at h={self['h']:.3g}{temperature}",
            "mobility": mobility_in_words(self["mobility"]),
            "noise": f"{self.get('noise', 'double')} precision",
            "control": control or "none",
            **({"umbrella": umbrella} if (umbrella := self.get("umbrella")) else {}),
            "x0": f"a row for each trajectory, {self['trajectories']:,} in all",
        }
        return "\n".join(f"{name + ':':<10}{words}" for name, words in lines.items())

    __repr__ = __str__
