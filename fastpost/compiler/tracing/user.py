"""A function that a user wrote, compiled in the fastest way that works."""

import contextlib
import copy
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..arrays.limits import TooLarge, Untraceable
from ..graph.bins import bins_in
from ..simd import cache
from ..simd.blocks import aligned, in_blocks
from ..simd.bound import binder
from ..simd.compiler import outlined
from ..simd.layouts import Sparse
from ..simd.records import Table
from ..simd.views import view_at
from . import routines
from .comparison import Comparison, invented
from .function import RAISED, Caller, Differs, Function, Lanes, OnlyInPython, Routine
from .parameters import Parameters
from .python import PythonFunction
from .source import UNKNOWN_LINE, blamed_line, line_of, quoted_line
from .traced import TracedFunction

T = TypeVar("T")
_HEAVY = 200_000  # Rough count of operations beyond which Python is slower than compiling.
_WORK_PER_NUMBER = 8
_DATA = 256  # With more numbers than this, a function is compiled even for a few points.
_WORTH_COMPILING = 2000  # Points times coordinates.
_TRACED, _ALONE, _RANDOM = "traced", "lane by lane", "with its own draws"
# A function that has neighbour lists names one of these, or calls a potential.
_LISTING = "pair_sum", "radial_distribution"
_SMALL = 10_000  # Operations up to which writing them out beats running lane by lane.


def _at_points(width: int, dim: int, size: int) -> Any:
    bind, x_at, out_at = binder("value"), view_at(width, dim), view_at(width, size)

    @outlined
    def at_points(tables: int, rows: int, x: int, out: int, blocks: int) -> int:
        for block in range(blocks):
            bind(tables, rows).value(x_at(x, block * dim), out_at(out, block * size))
        return 0

    return at_points


class UserFunction(PythonFunction):
    """It runs in lanes as it is written, or else traced, or else lane by lane.

    numba's arithmetic is not always Python's. Where that shows, `verify` fixes another `way`.
    """

    way: str | None = None

    @property
    def is_by_hand(self) -> bool:
        return True

    @property
    def is_random(self) -> bool:
        return self.way == _RANDOM

    @functools.cached_property
    def _memo(self) -> dict[Any, Any]:
        return {}

    def _data(self, params: Parameters) -> int:
        return self.snapshot.elements + params.count(self.names)

    def is_heavy(self, params: Parameters) -> bool:
        return self.size + self._data(params) * min(self.size // self.dim + 1, 32) > _HEAVY

    def work(self, params: Parameters) -> float:
        """Its loops are not known, so this is a guess from what it reads and writes."""
        if listing := self._listing(params):
            return listing.work(params)
        return _WORK_PER_NUMBER * (self.dim + self.size + self._data(params))

    def _listing(self, params: Parameters) -> TracedFunction | None:
        """Its traced form, if that has neighbour lists. Nothing else is compiled to find out."""
        held = (getattr(one, "__self__", one) for one in self.snapshot.objects)
        if self.snapshot.names.isdisjoint(_LISTING) and not any(
            hasattr(v, "gradient") for v in held
        ):
            return None
        traced = self._traced(params, self._lanes())
        return traced if isinstance(traced, TracedFunction) and traced.has_lists(params) else None

    def find_bins(self, params: Parameters) -> None:
        if listing := self._listing(params):
            self.bins = bins_in(listing.recording(params).out)

    def has_lists(self, params: Parameters) -> bool:
        return self._listing(params) is not None

    def _own_key(self, params: Parameters) -> str:
        return self._remembered("key", params, lambda: self._describe(params))

    def _remembered(self, topic: Any, params: Parameters, compute: Callable[[], T]) -> T:
        last = self._memo.get(topic)
        if last is None or last[0] is not params:
            last = self._memo[topic] = params, compute()
        return last[1]

    def _describe(self, params: Parameters) -> str:
        forms = {name: name in self.integers for name in self.names}
        kinds = [
            (
                name,
                params.position[name, whole],
                np.ndim(params[name]),
                params.form(name, whole).dtype,
            )
            for name, whole in forms.items()
        ]
        layout = self.layout, isinstance(self.layout, Sparse) and len(params.table)
        return repr(
            (self.snapshot.digest, self.role, self.dim, self.shape, layout, kinds, self.way)
        )

    def _compiled(self, build: Any, params: Parameters, lanes: Lanes) -> Any:
        """The kernel that numba makes, or the exception that it raises."""
        if self.way == _TRACED or (self.way and build is routines.in_lanes):
            return TypeError("it gives other values that way")
        key = (build, self._own_key(params), lanes)
        if key not in self._memo:
            try:
                self._memo[key] = build(self, params, lanes)
            except Exception as error:
                self._memo[key] = error
        return self._memo[key]

    def _compiles(self, build: Any, params: Parameters, lanes: Lanes) -> bool:
        return cache.holds(
            f"{build.__name__} {lanes} {self._own_key(params)}",
            lambda: not isinstance(self._compiled(build, params, lanes), Exception),
        )

    def _traced(self, params: Parameters, lanes: Lanes) -> Function | Exception | None:
        """Its traced form, or why there is none; or None if it needs none."""

        def trace() -> Function | Exception | None:
            if self._compiles(routines.in_lanes, params, lanes):
                return None
            if self.way:
                return self._trace(params, lanes) if self.way == _TRACED else TypeError(self.way)
            found = self._trace(params, lanes, limit=_SMALL)
            long = isinstance(found, TooLarge)
            if long and not self._compiles(routines.lane_by_lane, params, lanes):
                return self._trace(params, lanes)
            return found

        return self._remembered(lanes, params, trace)

    def _trace(self, params: Parameters, lanes: Lanes, **limit: int) -> Function | Exception:
        try:
            traced = TracedFunction(self.role, self.label, self, self.dim, params, **limit)
            traced.recording(params, lanes)
        except Exception as error:
            return error
        return traced

    def pullback(self, params: Parameters) -> Function | None:
        traced = None if self.is_random else self._trace(params, Lanes(1))
        return traced.pullback(params) if isinstance(traced, Function) else None

    def apart(self) -> Function:
        return copy.copy(self)

    def can_vary(self, params: Parameters, names: tuple[str, ...]) -> bool:
        lanes = Lanes(1, tuple((name, RAISED + 1) for name in names))
        return super().can_vary(params, names) and (
            set(names).isdisjoint(self.names)
            or not isinstance(self._traced(params, lanes), Exception)
            or self._compiles(routines.lane_by_lane, params, lanes)
        )

    def key(self, params: Parameters, lanes: Lanes) -> str:
        traced = self._traced(params, lanes)
        return traced.key(params, lanes) if isinstance(traced, Function) else self._own_key(params)

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        if isinstance(traced := self._traced(params, lanes), Function):
            return traced.table(params, lanes)
        layout = self.layout
        lists = [layout.starts, layout.columns] if isinstance(layout, Sparse) else []
        return Table([*params.table.tolist(), *lists], owner=params)

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        traced = self._traced(params, lanes)
        if isinstance(traced, Function):
            return traced.routine(params, lanes)
        wide = self._compiled(routines.in_lanes, params, lanes)
        if traced is None:
            return Routine(wide)
        narrow = self._compiled(routines.lane_by_lane, params, lanes)
        if not isinstance(narrow, Exception):
            return Routine(narrow, f"{self.label} at {self._blamed(wide)}")
        with contextlib.suppress(OnlyInPython):
            self.interpret(self.points[0], params)
        if isinstance(traced, Untraceable):
            place = "" if (line := line_of(traced)) == UNKNOWN_LINE else f" at {line}"
            raise TypeError(
                f"{self.label} cannot be traced{place}: {traced}. "
                f"Nor can numba compile it, at {self._blamed(narrow)}"
            ) from narrow
        raise TypeError(
            f"numba cannot compile {self.label} at {self._blamed(narrow)}. "
            "Keep to numbers, arrays, and the math and NumPy functions that numba supports"
        ) from narrow

    def _blamed(self, error: Exception) -> str:
        code = self.snapshot.function.__code__
        return quoted_line(*blamed_line(error) or (code.co_filename, code.co_firstlineno))

    def written(self) -> list[Function]:
        return [self]

    def _fault_in(self, comparison: Comparison, lanes: Lanes) -> str | None:
        params = comparison.params
        if isinstance(traced := self._traced(params, lanes), TracedFunction):
            return comparison.fault(*traced.versions(params))
        return comparison.fault(lambda points: self._run(params, points, lanes)[0])

    def _rehearsed(self, params: Parameters, lanes: Lanes) -> Function | None:
        traced = self._traced(params, lanes)
        return (
            traced if isinstance(traced, TracedFunction) and traced.is_rehearsed(params) else None
        )

    def fault(self, params: Parameters, points: np.ndarray, floor: float = 0.0) -> str | None:
        if traced := self._rehearsed(params, self._lanes()):
            return traced.fault(params, points)
        return self._fault_in(Comparison(self, params, points), self._lanes())

    def invention(self, params: Parameters) -> str | None:
        if not self.undefined:  # Then nothing need be compiled.
            return None
        if isinstance(traced := self._traced(params, self._lanes()), TracedFunction):
            return invented(self, *traced.versions(params, underflowing=True))
        return invented(self, lambda points: self._run(params, points, self._lanes())[0])

    def verify(
        self, params: Parameters, points: np.ndarray, varying: tuple[str, ...] = (),
        floor: float = 0.0,
    ) -> str | None:  # fmt: skip
        if traced := self._rehearsed(params, lanes := self._lanes(varying)):
            traced.verify(params, points)
            self.adopt(self.way, params)
            return self.way
        comparison = Comparison(self, params, points)
        fault, way = self._fault_in(comparison, lanes), self.way
        if comparison.random:  # Tracing would freeze a draw, and lanes would share one.
            way, other = _RANDOM, self._compiled_as(_RANDOM)
            fault = None if other._compiles(routines.lane_by_lane, params, lanes) else fault
        for other in map(self._compiled_as, () if comparison.random else (_TRACED, _ALONE)):
            with contextlib.suppress(TypeError):  # It cannot be compiled that way.
                if fault and not other._fault_in(comparison, lanes):
                    fault, way = None, other.way
        if fault:
            raise Differs(f"{self.label} {fault}")
        self.adopt(way, params)
        return way

    def _compiled_as(self, way: str) -> "UserFunction":
        other = copy.copy(self)
        other.way = way
        return other

    def adopt(self, way: str | None, params: Parameters) -> None:
        if way and way != self.way:
            self.way = way
            self._memo.clear()
        self._memo["verified"] = params

    def _lanes(self, varying: tuple[str, ...] = ()) -> Lanes:
        used = (name for name in varying if name in self.names)
        rows = tuple((name, RAISED + 1 + i) for i, name in enumerate(used))
        return Lanes(8 if self.size < 2**14 else 1, rows)

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        verified = self._memo.get("verified")
        if verified is None or any(verified[name] is not params[name] for name in self.names):
            if not self.is_heavy(params) and self._data(params) <= _DATA:
                few = points.size < _WORTH_COMPILING or len(points) < 16
                with contextlib.suppress(OnlyInPython):
                    # If there are many, one is enough for its checks.
                    first = [self.interpret(x, params) for x in (points if few else points[:1])]
                    if few:
                        return np.reshape(first, (len(points), self.size))
            if len(points):
                self.verify(params, points[:: -(-len(points) // 3)])
        if isinstance(traced := self._traced(params, self._lanes()), Function):
            return traced.values(params, points)
        values, raised = self._run(params, points, self._lanes())
        if raised:
            self._blame(points[np.isnan(values[:, 0])][0], params)
        return values

    def _run(self, params: Parameters, points: np.ndarray, lanes: Lanes) -> tuple[np.ndarray, bool]:
        """What numba's code gives, and whether it has raised. Where it has, the values are NaN."""

        def prepare() -> tuple[Any, Table]:
            shapes = lanes.width, self.dim, self.size
            build = functools.partial(_at_points, *shapes)
            caller = Caller(f"evaluate {shapes}", build, {"value": self}, params, lanes)
            stage = caller.stage(self.label)
            return stage, Table([self.table(params, lanes)])

        stage, tables = self._remembered(("stage", lanes), params, prepare)
        rows = aligned(RAISED + 1 + len(lanes.varying), lanes.width)
        for name, row in lanes.varying:
            rows[row] = params[name]
        failed = []

        def run(*blocks: int) -> None:
            failed.append(stage(tables.address, rows.ctypes.data, *blocks))

        values = in_blocks(run, points, self.size, lanes.width)
        if any(failed):
            values[:] = np.nan
        return values, any(failed) or bool(rows[RAISED].any())

    def _blame(self, x: np.ndarray, params: Parameters) -> None:
        self.interpret(x, params)  # Raises, with the user's line.
        raise ValueError(f"{self.label} raised an exception in compiled code")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memo": {}}
