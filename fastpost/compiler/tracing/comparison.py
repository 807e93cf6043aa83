"""Compares a compiled function with the Python one, on the parameters as they were given."""

import math
import time
from collections.abc import Callable

import numpy as np

from ...support import checks, clock
from .function import OutsideLayout, generic_point
from .generators import states
from .parameters import Parameters
from .python import PythonFunction

Values = Callable[[np.ndarray], np.ndarray]

_SECONDS = 0.03  # Of calls in Python. A slow function is compared at fewer points.
_SLOW_START = 0.5  # A first call may take this long just to import what it needs.
_REPEATED = 4  # Points at which it is called twice.
_NUDGES = np.array([[1e-13], [-3e-13], [1e-12]])
_FAINT = 1e-14
_AROUND = 0.003 * np.array([[1], [-1], [2], [-2], [3], [-3], [4], [-4]])
_WHY = (
    "Compiled integers overflow and have no negative powers, so write 2.0**-i for 2**-i. Compiled "
    "arrays do not align labels, skip NaN or have ddof=1 as pandas does, so take .to_numpy(). "
    "Nor should it ask for the type of x"
)


def _close(expected: np.ndarray, found: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """It judges only Python's finite values. `invented` judges the others."""
    size = np.where(np.isfinite(expected), abs(expected), 0)
    allowed = 1e-6 * size + 1e-12 * size.max(axis=-1, keepdims=True) + floor
    with np.errstate(all="ignore"):
        return ~np.isfinite(expected) | (abs(found - expected) <= allowed)


def invented(source: PythonFunction, *versions: Values) -> str | None:
    """Where Python gave NaN or inf in its last comparison, and all compiled versions a number.

    One version must overflow as Python does, since a stable formula may rightly have a value.
    """
    if not source.undefined:
        return None
    points, expected = map(np.array, zip(*source.undefined, strict=True))
    wrong, found = ~np.isfinite(expected), []
    for version in versions:
        if wrong.any():
            found.append(version(points))
            wrong &= np.isfinite(found[-1])
    if not wrong.any():
        return None
    k, i = np.argwhere(wrong)[0]
    entry = f" in entry {i}" * (expected.shape[1] > 1)
    return (
        f"gives {expected[k, i]} in Python, but {found[0][k, i]:.9g} when it is compiled{entry}, "
        f"at x={checks.shown(points[k])}, so a trajectory may go where it is not defined. Compiled "
        "code takes 0*a, 0/a and a - a for 0, even where a is not finite. Give bounds=, or say "
        "with np.where what the value is there"
    )


class Comparison:
    """Python's values at the first few `points`. A function is `random` if it gave two at one."""

    def __init__(self, source: PythonFunction, params: Parameters, points: np.ndarray) -> None:
        self.source, self.params, self.random = source, params, False
        self._calls, self._draws, self._quickest = 0, 0, math.inf
        self._undefined: list[tuple[np.ndarray, np.ndarray]] = []
        rows: list[np.ndarray] = []
        while len(rows) < len(points) and self._has_time():
            rows.append(self._python(points[len(rows)]))
        self.points, self.expected = points[: len(rows)], np.array(rows)
        source.undefined = list(self._undefined)
        for x, row in zip(self.points[:_REPEATED], rows, strict=False):
            if self._has_time():
                self._call_again(x, row)
        source.is_slow = self._quickest > _SECONDS / 4

    def _has_time(self) -> bool:
        if self._calls == 1 and not self.source.is_heavy(self.params):
            return self._quickest < _SLOW_START
        return not self._calls or (self._calls + 1) * self._quickest < _SECONDS

    def _python(self, x: np.ndarray, as_given: bool = True) -> np.ndarray:
        """NaN where it raises. Forms that it cannot take at all tell nothing, and are replaced."""
        began = time.perf_counter()
        try:
            with clock.compiling():
                value = self.source.interpret(x, self.params, as_given)
            if not np.isfinite(value).all():
                self._undefined.append((x, value))
            return value
        except OutsideLayout:  # Compiled code would drop that entry in silence.
            raise
        except (ValueError, TypeError):
            if as_given and self.source.converted(self.params):
                return self._python(x, as_given=False)
            return np.full(self.source.size, np.nan)
        finally:
            self._calls += 1
            self._quickest = min(self._quickest, time.perf_counter() - began)

    def _call_again(self, x: np.ndarray, first: np.ndarray) -> None:
        """Threads may add in another order, so the last digits do not count."""
        size = np.where(np.isfinite(first), abs(first), 0).max()
        generators = self.source.snapshot.generators
        before = states(generators)
        same = np.allclose(self._python(x), first, 1e-11, 1e-13 * size, equal_nan=True)
        # A draw may rarely change the value, as in a comparison. Once may be another thread's.
        self._draws += states(generators) != before
        self.random |= not same or self._draws > 1

    def fault(self, *versions: Values, floor: float = 0.0) -> str | None:
        """How the first compiled version differs from Python, if all do by more than rounding."""
        if self.random:
            return (
                "draws random numbers, or gives two values at one point, which cannot be "
                "compiled. Draw any numbers beforehand, and pass them in params"
            )
        wrong, found = np.isfinite(self.expected), []
        for version in versions:
            if wrong.any():
                found.append(version(self.points))
                wrong &= ~_close(self.expected, found[-1], floor)
        for k in np.flatnonzero(wrong.any(axis=1)):
            x, expected = self.points[k], self.expected[k]
            self._call_again(x, expected)
            if self.random:
                return self.fault()
            # Cancellation, or the edge of a step, shows when the point is nudged.
            nudged = x * (1 + _NUDGES * generic_point(len(x)))
            pairs = (expected, [*map(self._python, nudged)]), (found[0][k], versions[0](nudged))
            with np.errstate(all="ignore"):
                noise = sum(np.nan_to_num(abs(others - own).max(axis=0)) for own, others in pairs)
                for other in found[1:]:  # It also shows between versions that round differently.
                    noise += np.nan_to_num(abs(other[k] - found[0][k]), posinf=0)
                real = wrong[k] & ~(abs(found[0][k] - expected) <= 30 * noise)
            for own, others in pairs:  # Rounding decides whether a matrix is still definite.
                real &= (np.isnan(others) == np.isnan(own)).all(axis=0)
            if (faint := abs(found[0][k] - expected) < _FAINT)[real].any():
                real &= ~faint | self._differs_all_around(x, versions[-1])
            if real.any():
                return self._describe(x, expected, found[0][k], int(real.argmax()))
        return None

    def _differs_all_around(self, x: np.ndarray, version: Values) -> np.ndarray:
        """As a fault in small units does. In 1 − erf x, just one last digit may differ."""
        around = x * (1 + _AROUND * generic_point(len(x)))
        return np.all(~_close(np.array([*map(self._python, around)]), version(around)), axis=0)

    def _describe(self, x: np.ndarray, expected: np.ndarray, found: np.ndarray, i: int) -> str:
        why, converted = _WHY, self.source.converted(self.params)
        if "pair_sum" in self.source.snapshot.names:
            why = f"In pair_sum, u must treat each pair by itself, so give any sum an axis. {why}"
        if converted and not _close(expected, self._python(x, as_given=False)).all():
            why = (
                f"fastpost passes it {' and '.join(converted)} as plain floats, without masks, "
                "labels or the arithmetic of integers and booleans. Convert them yourself, as with "
                "np.asarray(..., dtype=float) or .compressed(), so that both mean the same"
            )
        entry = f" in entry {i}" * (len(expected) > 1)
        return (
            f"gives one value in Python, and another when it is compiled: {expected[i]:.9g} and "
            f"{found[i]:.9g}{entry} at x={checks.shown(x)}. {why}"
        )
