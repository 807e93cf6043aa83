"""The energy and the observable on each side of a parameter's value, for their slopes by it.

A central difference serves every function that can run: one that was written by hand, one that
branches on the parameter, and one that passes it to any library. Its step is chosen on draws, and
its error is measured there.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from ...compiler.tracing.fixed import Fixed
from ...compiler.tracing.function import Function
from ...compiler.tracing.pipeline import Joined, composed
from ...model.geometry import full_space
from ...model.potential import Potential, function_of, space_of, terms_of, values_or_nan
from ...model.sums import Sum
from ...model.transforms.products import Product

_FIRST_STEP = 1e-4  # Of the parameter's size.
_LEAST_CHANGE = 1e-14  # Of its size. A smaller one would have too few digits.


def uses(function: Function, name: str) -> bool:
    return any(name in source.names for source in function.sources())


@dataclass(frozen=True, eq=False)
class Sides:
    """For one `entry` of the parameter with this `name`. φ is a function of the user's coordinates.

    A parameter that sets a periodic box also stretches the coordinates, as a pressure does.
    """

    V: Potential
    phi: Function
    name: str
    entry: int

    @property
    def label(self) -> str:
        place = np.unravel_index(self.entry, shape := np.shape(self.V.params[self.name]))
        return f"{self.name}{[*map(int, place)]}" if shape else self.name

    def _changed(self, change: float) -> Potential:
        value = np.array(self.V.params[self.name], dtype=float)
        value.flat[self.entry] += change
        return self.V.with_params(**{self.name: value[()]})

    @property
    def _value(self) -> float:
        return float(np.ravel(self.V.params[self.name])[self.entry])

    @property
    def size(self) -> float:
        """That of the entry, or 1 if it is 0."""
        return abs(self._value) or 1.0

    @property
    def first_step(self) -> float:
        """A power of 2, so that the parameter changes by just that."""
        return 2.0 ** round(math.log2(_FIRST_STEP * self.size))

    def _stretch(self, other: Potential) -> float:
        """The factor by which the box of the other potential is larger."""
        own, new = (np.array(full_space(V).sides) for V in (self.V, other))
        if np.array_equal(own, new):
            return 1.0
        if own.shape != new.shape or np.ptp(new / own) > 1e-12 or space_of(self.V).domain:
            raise ValueError(
                f"{self.label} changes the shape of the box, or moves it against bounds; let one "
                "parameter scale all sides, as box= of the functions of `particles`"
            )
        return float(new[0] / own[0])

    def refuse_impossible_change(self) -> None:
        """A period is a number that no parameter moves, so V must keep it."""
        if not math.isfinite(self._value):
            raise ValueError(f"{self.label} is infinite, so there is no derivative by it")
        try:
            for sign in (1, -1):
                self._stretch(self._changed(sign * self.first_step))
            if self.V.periodic:
                self._changed(256 * self.first_step)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"there is no response to {self.label}, which cannot be changed a little: {error}"
            ) from error

    def at(self, change: float, in_full: bool = False) -> Function:
        """The energy and then φ, side by side, with the entry changed by so much.

        Unless it is wanted `in_full`, terms of the energy that stay as they are are left out, and
        so is a φ that does.
        """
        other = self._changed(change)
        stretch = self._stretch(other)
        whole, terms = in_full or stretch != 1, terms_of(other)
        moved = [term for term in terms if whole or self.name in term[1].params]
        part = other if len(moved) == len(terms) else Sum(moved, 0.0, space_of(other))
        parts = [Fixed(function_of(part, "energy"), part.params)]
        if whole or uses(self.phi, self.name):
            parts.append(Fixed(self.phi.with_params(other.params), other.params))
        both = Joined([*parts])
        return both if stretch == 1 else composed(both, Product(np.full(self.V.dim, stretch)))

    def values(self, change: float, x: np.ndarray, in_full: bool = False) -> np.ndarray:
        """Those of `at`. They are NaN if the change is lost in rounding, or is refused."""
        with contextlib.suppress(ValueError, TypeError):
            if not 0 < abs(change) < _LEAST_CHANGE * abs(self._value):
                return values_or_nan(self.at(change, in_full), self.V, x)
        return np.full((*x.shape[:-1], self.at(0.0, in_full).size), np.nan)
