"""The sets in which a model's variables lie, for `Potential.from_energy(..., variables=...)`.

Write the density as a textbook or SciPy does. fastpost keeps each variable in its space, and adds
the Jacobian of the coordinates in which it runs.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .support import checks

__all__ = [
    "Angle",
    "Correlation",
    "Covariance",
    "Interval",
    "Ordered",
    "Positive",
    "Real",
    "Simplex",
    "ZeroSum",
]

_MOST = 2**20  # Entries, as for `dim`.
_MOST_AXES = 16


def _shape(given: Any) -> tuple[int, ...]:
    listed = tuple(given) if isinstance(given, tuple | list) else (given,)
    if len(listed) > _MOST_AXES:
        raise checks.refusal("shape", given, f"give at most {_MOST_AXES} axes")
    shape = tuple(checks.whole("a length in shape", n, 1, _MOST) for n in listed)
    if math.prod(shape) > _MOST:
        raise checks.refusal("shape", given, f"give one of at most {_MOST:,} entries")
    return shape


def _end(name: str, given: Any, missing: float) -> Any:
    end = checks.real_array(name, missing if given is None else given)
    if not ((abs(end) < 1e145) | (end == missing)).all():
        raise checks.refusal(name, given, "give a number below 1e145, or None for no end")
    end.flags.writeable = False
    return end if end.ndim else float(end)


class _Space:
    def __post_init__(self) -> None:
        members = vars(self)
        if "shape" in members:
            members["shape"] = _shape(members["shape"])
        if "n" in members:
            least = 1 if isinstance(self, Ordered | Covariance) else 2
            members["n"] = checks.whole("n", members["n"], least, _MOST)

    def __repr__(self) -> str:
        given = ((f, getattr(self, f.name)) for f in fields(self))  # type: ignore[arg-type]
        listed = (f"{f.name}={checks.shown(v)}" for f, v in given if repr(v) != repr(f.default))
        return f"{type(self).__name__}({', '.join(listed)})"


@dataclass(frozen=True, repr=False)
class Real(_Space):
    """Any real numbers.

    Args:
        shape: A length, or a tuple of them. By default it is one number.
    """

    shape: Any = ()


@dataclass(frozen=True, repr=False)
class Positive(_Space):
    """Numbers above 0, such as scales and rates.

    Args:
        shape: A length, or a tuple of them. By default it is one number.
    """

    shape: Any = ()


@dataclass(frozen=True, repr=False)
class Interval(_Space):
    """Numbers strictly between two ends.

    Args:
        low: The lower end: a number, an array that broadcasts to `shape`, or None for no end.
        high: The upper end, in the same forms.
        shape: A length, or a tuple of them. By default it is that of the ends.
    """

    low: Any
    high: Any
    shape: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = _end("low", self.low, -math.inf), _end("high", self.high, math.inf)
        try:
            shape = self.shape or np.broadcast_shapes(np.shape(low), np.shape(high))
            ends = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
        except ValueError:
            raise ValueError(
                f"low has shape {np.shape(low)}, high {np.shape(high)} and the variable "
                f"{self.shape}; give ends that broadcast to it"
            ) from None
        if not (np.nextafter(ends[0], math.inf) < ends[1]).all():
            raise checks.refusal("low", self.low, f"give one below high={checks.shown(self.high)}")
        vars(self).update(low=low, high=high, shape=_shape(shape))


@dataclass(frozen=True, repr=False)
class Angle(_Space):
    """Angles in [−π, π). The energy must have the period 2π in each.

    Args:
        shape: A length, or a tuple of them. By default it is one angle.
    """

    shape: Any = ()


@dataclass(frozen=True, repr=False)
class Ordered(_Space):
    """A vector whose entries increase, such as cut points or the means of a mixture.

    The density is with respect to those entries.

    Args:
        n: Its length.
        low: A number that they all lie above. By default there is none.
    """

    n: int
    low: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low is not None:
            has_none = isinstance(self.low, numbers.Real) and self.low == -math.inf
            vars(self)["low"] = None if has_none else checks.real("low", self.low)


@dataclass(frozen=True, repr=False)
class Simplex(_Space):
    """Positive numbers with the sum 1, such as probabilities.

    The density is with respect to all the entries but the last, as for SciPy's `dirichlet`.

    Args:
        n: The number of entries, 2 or more.
        shape: For several such vectors, such as the rows of a transition matrix. The variable then
            has the shape `(*shape, n)`.
    """

    n: int
    shape: Any = ()


@dataclass(frozen=True, repr=False)
class ZeroSum(_Space):
    """Real numbers with the sum 0, such as the effects of groups beside an intercept.

    The density is with respect to all the entries but the last.

    Args:
        n: The number of entries, 2 or more.
    """

    n: int


@dataclass(frozen=True, repr=False)
class Correlation(_Space):
    """A positive definite matrix with ones on its diagonal.

    The density is with respect to the entries below the diagonal. So the LKJ prior with the
    parameter η has the log density `(eta - 1) * np.linalg.slogdet(R)[1]`, plus a constant.

    Args:
        n: The number of its rows, 2 or more.
    """

    n: int


@dataclass(frozen=True, repr=False)
class Covariance(_Space):
    """A symmetric and positive definite matrix.

    The density is with respect to the entries on and below the diagonal, as for SciPy's `wishart`.

    Args:
        n: The number of its rows.
    """

    n: int
