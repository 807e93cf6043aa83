"""Names for the entries of a flat vector, which holds several arrays one after another."""

from __future__ import annotations

import bisect
import functools
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import checks

Shape = tuple[int, ...]
_LISTED = 6  # A point in a message shows this many of its arrays.


@dataclass(frozen=True, eq=False)
class Names:
    """Pickles hold these members.

    Attributes:
        shapes: That of each array, by name and in order.
        dims: For some of the arrays, a name for each axis.
        coords: For some of those axes, a label for each position.
    """

    shapes: Mapping[str, Shape]
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]

    @functools.cached_property
    def spans(self) -> dict[str, slice]:
        """Where each array lies in the vector."""
        ends = itertools.starmap(slice, itertools.pairwise(self._starts))
        return dict(zip(self.shapes, ends, strict=True))

    @functools.cached_property
    def _order(self) -> list[str]:
        return list(self.shapes)

    @property
    def size(self) -> int:
        return self._starts[-1]

    def locate(self, i: int) -> tuple[str, int]:
        """The array that entry i belongs to, and its flat position there."""
        k = bisect.bisect_right(self._starts, i) - 1
        return self._order[k], int(i) - self._starts[k]

    def axes(self, name: str) -> list[str]:
        """The names of an array's axes. Those that were not given are as ArviZ makes them."""
        return [*self.dims.get(name, (f"{name}_dim_{k}" for k in range(len(self.shapes[name]))))]

    def with_last_axes(
        self, lengths: Mapping[str, int], coords: Mapping[str, Sequence[Any]] = {}
    ) -> Names:
        """Each array gets these further axes, and `coords` has labels for some of them."""
        shapes = {name: (*shape, *lengths.values()) for name, shape in self.shapes.items()}
        dims = {name: [*self.axes(name), *lengths] for name in shapes}
        return Names(shapes, dims, {**self.coords, **coords})

    def label(self, i: int) -> str:
        """Such as "tau", "theta[3]" or "R[0, 1]"."""
        name, position = self.locate(i)
        if not (shape := self.shapes[name]):
            return name
        place = zip(self.axes(name), map(int, np.unravel_index(position, shape)), strict=True)
        inside = ", ".join(str(self.coords[a][k] if a in self.coords else k) for a, k in place)
        return f"{name}[{inside}]" if name.isidentifier() else f"({name})[{inside}]"

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(self.label, range(self.size)))

    def find(self, key: Any) -> Names:
        """The names of the one array, or the one entry, that has this name or label."""
        if isinstance(key, str) and key in self.shapes:
            return Names({key: self.shapes[key]}, self.dims, self.coords)
        if isinstance(key, str) and "[" in key and key in self.labels:
            return Names({key: ()})
        hint = checks.nearest(str(key), self.shapes)
        raise KeyError(f"nothing here is named {checks.shown(key)}. {hint}")

    def take(self, key: str, values: Any) -> Any:
        """One array or entry, from values that have the vector along their last axis."""
        shape = self.find(key).shapes[key]
        where = self.spans[key] if key in self.shapes else self.labels.index(key)
        return values[..., where].reshape(values.shape[:-1] + shape)

    def split(self, values: Any) -> dict[str, Any]:
        return {name: self.take(name, values) for name in self.shapes}

    def point(self, x: np.ndarray, show: Any = checks.shown) -> str:
        """As "mu=1, theta=[2, 3]", for a message."""
        listed = [f"{name}={show(self.take(name, x))}" for name in self._order[:_LISTED]]
        return ", ".join(listed + ["..."] * (len(self.shapes) > _LISTED))

    def as_text(self) -> str:
        members = {"shapes": self.shapes, "dims": self.dims, "coords": self.coords}
        return json.dumps(members, default=str)

    @classmethod
    def from_text(cls, text: str) -> Names:
        members = json.loads(text)
        shapes = {
            name: tuple(checks.whole("a shape", n, 1, 2**40) for n in shape)
            for name, shape in members["shapes"].items()
        }
        names = cls(shapes, members["dims"], members["coords"])
        for name, shape in shapes.items():
            for axis, n in zip(names.axes(name), shape, strict=True):
                if axis in names.coords and len(names.coords[axis]) != n:
                    raise ValueError(f"the labels of {axis} do not fit {name}")
        return names


def value_name(names: Names | None, k: int, size: int) -> str:
    """For messages: value k of an observable, whose values may have names."""
    return names.label(k) if names else "the observable" if size == 1 else f"observable {k}"
