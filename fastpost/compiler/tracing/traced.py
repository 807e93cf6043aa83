"""A function that is compiled from its recording: a formula, NumPy code, or a derivative of one."""

from __future__ import annotations

import contextlib
import copy
import functools
import hashlib
import math
import operator
import weakref
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ...support import clock
from ..arrays.declarations import Geometry
from ..arrays.limits import MAX_OPERATIONS, TooLarge, Untraceable
from ..arrays.loops.rolling import LONG
from ..graph import derivatives, hessians, stable
from ..graph.nodes import Node, ordered
from ..graph.schedule import schedule
from ..simd import cache, parallel
from ..simd.blocks import in_blocks
from ..simd.compiler import Stage, outlined, register_width
from ..simd.layouts import Layout
from ..simd.memory import call_stage, integers_at
from ..simd.neighbours.keeping import borrowed_locals
from ..simd.neighbours.upkeep import install_server
from ..simd.programs import entries
from ..simd.programs.statements import Declare, For, Program, work
from ..simd.records import Table
from ..simd.views import address_of
from .comparison import Comparison, Values, invented
from .formula import Formula
from .function import Function, Lanes, Routine
from .parameters import Parameters
from .recording import Recording, forget, record

_INLINE = 600  # Statements. A longer program is a stage of its own, which kernels call.
# Python may take minutes for more turns than these, so their comparison waits for a run.
_PROMPT_TURNS = 20_000
_HIDDEN_STATE = (
    "In a long loop, keep what changes in numbers, plain lists and arrays that share no memory, "
    "and do arithmetic with its counter in floats"
)
# From this many coordinates on, the usual points would crowd all particles within one cutoff, so
# they are spread out. With more than the second number, the comparison waits for a run.
_CROWDED, _PROMPT_DIM = 1024, 2**16
_HEAVY = 200_000  # Statements carried out.


def _calling(x: Any, table: int, rows: int, out: Any) -> None:
    if call_stage(integers_at(table)[0], (table, rows, address_of(x), address_of(out), 1)) < 0:
        raise MemoryError


class Compiled:
    """A buffer of a recording, as a program. `key` tells it from all others.

    Its table has the recording's words, and then the `lists` of positions that it has added.
    """

    def __init__(self, recording: Recording, dim: int, out: Node, key: str, turns: int = 1) -> None:
        leaves = recording.leaves
        added = [n for n in ordered([out]) if n.op == "constants" and n not in leaves]
        leaves = leaves | {node: len(leaves) + k for k, node in enumerate(added, 1)}
        self.program: Program = schedule(out, leaves, turns, shared=dim >= parallel.LONG)
        self.lists = [node.detail for node in added]
        self.key, self.dim, body = key, dim, self.program.body
        if parts := [s.parts for s in body if isinstance(s, For) and s.parts]:
            self.key += f" {parts}"  # They follow from lists of positions, which are data.
        plain = turns == 1 and not any(isinstance(s, For | Declare) for s in body)
        self.inline = plain and work(body) < _INLINE
        self.work, self.memory = turns * work(body), self.program.memory
        # The words that `values` was last given, its function for them, and that one's width.
        self._last: tuple[list[Any], Any, int] = [], None, 1

    def stage(self, label: str, lanes: Lanes) -> Stage:
        def build() -> Any:
            return entries.standalone(self.program, self.dim, lanes.width, dict(lanes.varying))

        if self.memory > 2**20:
            import psutil

            if (size := 8 * lanes.width * self.memory) > psutil.virtual_memory().available:
                raise ValueError(
                    f"{label} must store {size / 1e9:.3g} GB, which is more than the free memory; "
                    "use fewer rows"
                )
        for code in self.program.near_sums:
            install_server(code.axes)
        return cache.stage(f"program {self.key} {lanes}", label, build)

    def on_blocks(self, label: str, words: list[Any], lanes: Lanes) -> Callable[..., None]:
        """A function of the addresses of blocks of points and of values, and of their count."""
        stage, table = self.stage(label, lanes), Table([0, *words, *self.lists])

        def run(*blocks: int) -> None:
            if stage(table.address, 0, *blocks) < 0:
                raise MemoryError(f"{label} found no memory; use fewer rows")

        return run

    def values(self, label: str, words: list[Any], points: np.ndarray) -> np.ndarray:
        """At the width of most runs, so that those need not compile it again."""
        size, (known, run, width) = self.program.out.size, self._last
        if run is None or not (known is words or all(map(operator.is_, known, words))):
            narrow = max(self.memory, size) >= 2**17 or self.program.near_sums
            width = 1 if narrow else 2 * register_width()
            run = self.on_blocks(label, words, Lanes(width))
            self._last = words, run, width
        if not self.program.near_sums:
            return in_blocks(run, points, size, width, 1 + self.work)
        with borrowed_locals(1, has_lists=True) as own, parallel.alone_with(own.records):
            return in_blocks(run, points, size, width, 1 + self.work)


def derived(recording: Recording, topic: Any, derive: Callable[[], Any]) -> Any:
    if topic not in recording.derived:
        with clock.compiling():
            recording.derived[topic] = derive()
    return recording.derived[topic]


# For each function, the parameters that Python last called it with, and its program and words.
_last_called: weakref.WeakKeyDictionary[Function, tuple[Parameters, Compiled, list[Any]]]
_last_called = weakref.WeakKeyDictionary()


class _Recorded(Function):
    """A function that is an expression of a recording."""

    @property
    @abstractmethod
    def topic(self) -> tuple[Any, ...]:
        """Tells it from all else that is derived from that recording."""

    @abstractmethod
    def recording(self, params: Parameters, lanes: Lanes | None = None) -> Recording: ...

    @abstractmethod
    def expression(self, recording: Recording) -> tuple[Node, int]:
        """Its buffer, and the turns that it takes."""

    def compiled(self, params: Parameters, lanes: Lanes | None = None) -> Compiled:
        recording = self.recording(params, lanes)

        def derive() -> Compiled:
            out, turns = self.expression(recording)
            return Compiled(recording, self.dim, out, f"{recording.digest} {self.topic}", turns)

        return derived(recording, self.topic, derive)

    def is_heavy(self, params: Parameters) -> bool:
        return self.compiled(params).work > _HEAVY

    def work(self, params: Parameters) -> float:
        return self.compiled(params).work

    def memory(self, params: Parameters) -> int:
        return self.compiled(params).memory

    def has_lists(self, params: Parameters) -> bool:
        return bool(self.compiled(params).program.near_sums)

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        known = _last_called.get(self)
        if known is None or known[0] is not params:
            known = params, self.compiled(params), self.recording(params).words(params)
            _last_called[self] = known
        return known[1].values(self.label, known[2], points)

    def key(self, params: Parameters, lanes: Lanes) -> str:
        compiled = self.compiled(params, lanes)
        return repr((compiled.key if compiled.inline else "called", self.dim, self.out_shape))

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        compiled = self.compiled(params, lanes)
        if not compiled.inline:
            return Routine(outlined(_calling))
        return Routine(entries.inlined(compiled.program, lanes.width, dict(lanes.varying)))

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        compiled = self.compiled(params, lanes)
        stage = 0 if compiled.inline else compiled.stage(self.label, lanes)
        return Table([stage, *self.recording(params, lanes).words(params), *compiled.lists])


class TracedFunction(_Recorded):
    """The derivative of `source` of this `order`.

    A derived Hessian is stored in the `layout` that is given, or by default in the best.
    """

    def __init__(
        self, role: str, label: str, source: Any, dim: int, params: Parameters, order: int = 0,
        **options: Any,
    ) -> None:  # fmt: skip
        self.source, self.order, self._options = source, order, options
        super().__init__(role, label, dim, (), getattr(source, "layout", None))
        recording = self.recording(params)
        self.shape = (*getattr(source, "shape", recording.shape), *[dim] * order)
        if self._is_matrix:
            self.layout = self._layout_for(recording, options.get("layout"))
        if self.written():
            self._check(params)

    def _layout_for(self, recording: Recording, given: Layout | None) -> Layout:
        slopes = self._slopes(recording)
        if given is None:
            return derived(recording, "layout", lambda: hessians.best_layout(slopes))
        if lack := derived(recording, given, lambda: hessians.lack_of(given, slopes)):
            raise Untraceable(f"its Hessian needs {lack}")
        return given

    @property
    def _is_matrix(self) -> bool:
        return self.role in ("hessian", "jacobian") and self.order > 0

    def recording(self, params: Parameters, lanes: Lanes | None = None) -> Recording:
        varying = dict(lanes.varying) if lanes else ()
        limit = self._options.get("limit", MAX_OPERATIONS)
        return record(self.source, self.dim, params, varying, limit)

    def geometries(self, params: Parameters) -> set[Geometry]:
        """What the functions of `particles` declared in it, at these parameters."""
        found = self.recording(params).geometries
        if any(geometry.sides is None for geometry in found):
            return Recording(self.source, self.dim, params, frozenset(), MAX_OPERATIONS).geometries
        return found

    def _slopes(self, recording: Recording) -> Node:
        if self.order == self._is_matrix:
            return recording.out
        gradient = functools.partial(derivatives.gradient, recording.out, recording.x)
        return derived(recording, "gradient", gradient)

    @property
    def topic(self) -> tuple[Any, ...]:
        return self.order, self._is_matrix and self.role, self.layout

    def expression(self, recording: Recording) -> tuple[Node, int]:
        out = self._slopes(recording)
        if self._is_matrix and self.layout:
            return hessians.hessian(out, self.layout, is_symmetric=self.role == "hessian")
        return out, 1

    def pullback(self, params: Parameters) -> Function:
        return _Pullback(self)

    def sources(self) -> list[Any]:
        return [getattr(self.source, "inner", self.source)]

    def with_params(self, params: Parameters) -> Function:
        source = self.source
        if isinstance(source, Function):
            source.with_params(params)
        elif isinstance(source, Formula) and any(np.ndim(params[n]) for n in source.names):
            source.check_indices(params, self.dim)
        if self._is_matrix:
            arguments = (self.role, self.label, source, self.dim, params, self.order)
            return TracedFunction(*arguments, **self._options)
        if not all(isinstance(value, float) for value in source.given(params).values()):
            try:
                self.recording(params)
            except (TypeError, IndexError) as error:
                raise ValueError(f"{self.label} cannot take these parameters: {error}") from error
        return self

    def apart(self) -> Function:
        other = copy.copy(self)
        other.source = copy.copy(self.source)
        return other

    def can_vary(self, params: Parameters, names: tuple[str, ...]) -> bool:
        try:
            self.recording(params, Lanes(1, tuple((name, 0) for name in names)))
        except Exception:
            return False
        return super().can_vary(params, names)

    def written(self) -> list[Function]:
        return [self] if not self.order and isinstance(self.source, Function) else []

    def _as_written(
        self, params: Parameters, points: np.ndarray, underflowing: bool = False
    ) -> np.ndarray:
        """Where a formula was made stable, it may be Python that has lost the digits."""
        tokens = stable.as_written.set(True), stable.underflowing.set(underflowing)
        try:
            raw = Recording(self.source, self.dim, params, frozenset(), MAX_OPERATIONS)
        finally:
            for token in tokens:
                token.var.reset(token)
        with clock.compiling():
            compiled = Compiled(raw, self.dim, raw.out, raw.digest)
        return compiled.values(self.label, raw.words(params), points)

    def versions(self, params: Parameters, underflowing: bool = False) -> list[Values]:
        as_written = functools.partial(self._as_written, params, underflowing=underflowing)
        return [functools.partial(self.values, params), as_written]

    def is_rehearsed(self, params: Parameters) -> bool:
        """Whether it is compared with Python by its source's `rehearsal`."""
        loops = self.recording(params).loops
        return loops.longest > LONG or loops.has_ode

    def _rehearsal(self, params: Parameters, cuts: bool) -> TracedFunction:
        def made() -> TracedFunction:
            other = copy.copy(self)
            other.source = self.source.rehearsal(cuts)
            return other

        return derived(self.recording(params), ("rehearsal", cuts), made)

    def _cut_comparison(self, params: Parameters, points: np.ndarray) -> Comparison | None:
        """There is none if what follows a long loop needs all of its turns."""
        if self.recording(params).loops.longest > LONG:
            short = self._rehearsal(params, cuts=True)
            comparison = Comparison(short.source, params, points)
            with contextlib.suppress(Exception):
                if np.isfinite(comparison.expected).any() and short.recording(params).loops.rolled:
                    return comparison
        return None

    def fault(
        self, params: Parameters, points: np.ndarray, floor: float = 0.0, turns: float = math.inf
    ) -> str | None:
        """Long loops are compared in their first turns, and once in full, up to so many `turns`.

        A late turn may change something that rolling cannot see, such as a set or an iterator.
        """
        loops, floor = self.recording(params).loops, floor * (self.role == "energy")
        whole = self._rehearsal(params, cuts=False) if loops.has_ode else self
        if not (cut := self._cut_comparison(params, points)):
            comparison = Comparison(whole.source, params, points)
            return comparison.fault(*whole.versions(params), floor=floor)
        fault = cut.fault(*self._rehearsal(params, cuts=True).versions(params), floor=floor)
        for x in cut.points[np.isfinite(cut.expected).any(axis=1)]:
            if not (fault or loops.agree_in_full or loops.longest > turns):
                comparison = Comparison(copy.copy(whole.source), params, x[None])
                fault = comparison.fault(*whole.versions(params), floor=floor)
                loops.agree_in_full = not fault and bool(np.isfinite(comparison.expected).any())
        return fault and f"{fault}. {_HIDDEN_STATE}"

    def invention(self, params: Parameters) -> str | None:
        return invented(self.source, *self.versions(params, underflowing=True))

    def _check(self, params: Parameters) -> None:
        """Some Python code does one thing with numbers, and another when it is traced."""
        recording, points = self.recording(params), self.source.points
        if self.dim >= _CROWDED and self.has_lists(params):
            if self.dim > _PROMPT_DIM and not recording.loops.longest:
                return
            cutoff = max((step.cutoff for step in recording.steps), default=1.0)
            points = np.cbrt(self.dim) * cutoff * np.modf(1e5 * points**2)[0]
        fault = self.fault(params, points, turns=_PROMPT_TURNS)
        if fault and self.recording(params).loops.longest:  # A loop may have hidden some state.
            self.source.rolls_loops = False
            forget(self.source)
            _last_called.pop(self, None)
            with contextlib.suppress(TooLarge):
                fault = self.fault(params, points)
        if fault:
            raise Untraceable(f"it {fault}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 also stored its operations, which are now recorded again."""
        outdated = ("tape", "outputs", "_shapes", "_digest")
        super().__setstate__({name: value for name, value in state.items() if name not in outdated})
        if self._options.get("band") is not None:
            self._options = {"layout": self.layout}


class _Pullback(_Recorded):
    def __init__(self, of: TracedFunction) -> None:
        super().__init__("observable", f"the derivative of {of.label}", of.dim + of.size, (of.dim,))
        self._of = of

    @property
    def topic(self) -> tuple[Any, ...]:
        return "pullback", *self._of.topic

    def recording(self, params: Parameters, lanes: Lanes | None = None) -> Recording:
        return self._of.recording(params, lanes)

    def expression(self, recording: Recording) -> tuple[Node, int]:
        out, turns = self._of.expression(recording)
        return derivatives.pullback(out, recording.x), turns

    def can_vary(self, params: Parameters, names: tuple[str, ...]) -> bool:
        return self._of.can_vary(params, names)


def digests_of(function: Function) -> list[str]:
    """Of the code of each formula and Python function that it is made from. Ours have ""."""

    def digest(source: Any) -> str:
        if isinstance(source, Formula):
            return hashlib.sha256(repr(source.steps).encode()).hexdigest()
        return str(source.snapshot.digest) if hasattr(source, "snapshot") else ""

    return [*map(digest, function.sources())]
