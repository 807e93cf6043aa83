"""What kernels and Python need from a gradient, a Hessian, an energy or an observable."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from ...support.integers import arange
from ...support.names import Names
from ..simd import cache
from ..simd.compiler import Stage, Unit, unit_of
from ..simd.layouts import Banded, Layout
from ..simd.records import Table
from ..simd.views import View, size_of
from .parameters import Parameters

# The rows of a block that routines know. A lane whose STATUS is not 0 needs no values, and a
# routine that catches an exception gives NaN and writes its number from ROLES to RAISED.
STATUS, RAISED = 0, 1
ROLES = {"gradient": 1, "hessian": 2, "energy": 3, "observable": 4, "drift": 1, "diffusion": 5}


class OnlyInPython(ValueError):
    """Python raised where compiled code gives inf or NaN."""


class OutsideLayout(ValueError):
    """A matrix that was returned whole has an entry for which its layout has no room."""


class Differs(ValueError):
    """No way of compiling a function gives the values that Python does."""


@dataclass(frozen=True)
class Lanes:
    """How a routine is run: its width, and the rows of parameters that differ between lanes."""

    width: int
    varying: tuple[tuple[str, int], ...] = ()


@dataclass(frozen=True)
class Routine:
    """A kernel `(x, table, rows, out)`, and what keeps it from running in lanes, if anything.

    In place of a kernel it may have the LLVM module of one.
    """

    kernel: Any
    obstacle: str | None = None


class Function(ABC):
    """A function of x. Its values are flat, and a Hessian's are stored in its `layout`."""

    value_names: Names | None = None  # An observable's values may have them.
    # The mask of its values that are bins of a g(r), if any. Those may rightly stay empty.
    bins: np.ndarray | None = None

    def __init__(
        self, role: str, label: str, dim: int, shape: tuple[int, ...], layout: Layout | None = None
    ) -> None:
        self.role, self.label, self.dim, self.shape, self.layout = role, label, dim, shape, layout

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Releases 0.1.0 and 0.2.0 stored a bandwidth in place of a layout."""
        vars(self).update(state)
        if "band" in state:
            band = vars(self).pop("band")
            self.layout = None if band is None else Banded(self.dim, band)

    @property
    def size(self) -> int:
        return size_of(*self.out_shape)

    @property
    def out_shape(self) -> tuple[int, int | None]:
        return (math.prod(self.shape), None) if self.layout is None else self.layout.view_shape

    def signature(self, width: int) -> tuple[Any, ...]:
        x = View(width, self.dim, frozen=True)
        return x, types.intp, types.intp, View(width, *self.out_shape)

    @property
    def is_by_hand(self) -> bool:
        """Whether any of it runs as a user wrote it, and was not derived from a trace."""
        return False

    def sources(self) -> list[Any]:
        """The formulas and Python functions that it is made from."""
        return [self]

    def written(self) -> list[Function]:
        """Its parts that are compiled from a user's Python function, and should give its values."""
        return []

    def fault(self, params: Parameters, points: np.ndarray, floor: float = 0.0) -> str | None:
        """How it differs from that Python function, by more than rounding and an energy `floor`."""
        return None

    def invention(self, params: Parameters) -> str | None:
        """Where it is finite and that Python function is not, among the points last compared."""
        return None

    def verify(
        self, params: Parameters, points: np.ndarray, varying: tuple[str, ...] = (),
        floor: float = 0.0,
    ) -> str | None:  # fmt: skip
        """Raise unless it gives Python's values. Gives the way to compile it, if not the usual."""
        if fault := self.fault(params, points, floor):
            raise Differs(f"{self.sources()[0].label} {fault}")
        return None

    def adopt(self, way: str | None, params: Parameters) -> None:  # noqa: B027
        """Take it as verified with these parameters, when it is compiled in this way."""

    def with_params(self, params: Parameters) -> Function:
        """The function to use with other values of its parameters."""
        return self

    def apart(self) -> Function:
        """A copy to use with other parameters at the same time, since it remembers only a few."""
        return self

    def can_vary(self, params: Parameters, names: tuple[str, ...]) -> bool:
        """Whether these numbers may differ between lanes. Counts and indices may not."""
        return all(set(names).isdisjoint(getattr(s, "integers", ())) for s in self.sources())

    def is_heavy(self, params: Parameters) -> bool:
        """Whether one evaluation is much work."""
        return False

    def work(self, params: Parameters) -> float:
        """Roughly its operations. Tuning weighs costs by this, and never by the clock."""
        return self.size

    def memory(self, params: Parameters) -> int:
        """The values that it stores for each lane, while it runs."""
        return 0

    def has_lists(self, params: Parameters) -> bool:
        """Whether it sums over neighbour lists, which each trajectory needs of its own."""
        return False

    def pullback(self, params: Parameters) -> Function | None:
        """(x, w) ↦ the gradient of w · f(x), if that can be derived. w is stored as f is."""
        return None

    def interpret(self, x: np.ndarray, params: Parameters) -> np.ndarray:
        """The value at one point. Any fault raises a clear error."""
        return self.values(params, x[None])[0]

    def unit(self, params: Parameters, lanes: Lanes) -> Unit:
        """Its routine, as a callee of the kernels that call it."""
        return self._own_unit(self.key(params, lanes), params, lanes)

    def _own_unit(self, key: str, params: Parameters, lanes: Lanes) -> Unit:
        return cache.unit(
            f"routine {lanes} {self.dim} {self.out_shape} {key}",
            lambda: unit_of(self.routine(params, lanes).kernel, self.signature(lanes.width)),
        )

    @abstractmethod
    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        """A row for each point."""

    @abstractmethod
    def key(self, params: Parameters, lanes: Lanes) -> str:
        """All that its routine depends on but the lanes, the same in every process."""

    @abstractmethod
    def routine(self, params: Parameters, lanes: Lanes) -> Routine: ...

    @abstractmethod
    def table(self, params: Parameters, lanes: Lanes) -> Table:
        """What its routine reads as it runs: parameters, and the addresses of data."""


@dataclass(frozen=True)
class Caller:
    """A stage whose kernel calls functions, by the roles that it gives to `binder`.

    Attributes:
        description: All that the kernel depends on. Of the functions, that is only their shapes.
        build: Makes the kernel. numba lowers it once, for all functions.
        functions: By role.
        params: Their parameters.
        lanes: How they are run.
    """

    description: str
    build: Callable[[], Any]
    functions: Mapping[str, Function]
    params: Parameters
    lanes: Lanes

    def _key(self) -> str:
        keys = [function.key(self.params, self.lanes) for function in self.functions.values()]
        return self.description + f" {self.lanes} {keys}" * bool(keys)

    def _unit(self) -> Unit:
        callees = {role: f.unit(self.params, self.lanes) for role, f in self.functions.items()}
        own = f"{self.description} {list(callees)}"
        return cache.unit(own, lambda: unit_of(self.build())).calling(callees)

    def stage(self, purpose: str, unroll: bool = False) -> Stage:
        return cache.stage(self._key(), purpose, self._unit, unroll)

    def cached(self) -> Stage | None:
        """The stage, if that takes no compilation."""
        return cache.cached(self._key())


def generic_point(dim: int) -> np.ndarray:
    """A point with no symmetry, for calls that only ask what kind of value a function gives."""
    return 0.3 + (arange(1, dim + 1) * 0.6180339887498949) % 0.5
