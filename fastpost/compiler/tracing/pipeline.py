"""Functions that are made of others: side by side, or one after another."""

import copy
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..simd.bound import binder
from ..simd.compiler import Unit, kernel
from ..simd.fill import assign
from ..simd.parts import splitter
from ..simd.records import Table
from ..simd.scratch import keep, scratch
from .function import Function, Lanes, Routine
from .own import Own
from .parameters import Parameters
from .source import generated


class Composite(Function):
    parts: list[Function]

    @property
    def is_by_hand(self) -> bool:
        return any(part.is_by_hand for part in self.parts)

    def sources(self) -> list[Any]:
        return [source for part in self.parts for source in part.sources()]

    def written(self) -> list[Function]:
        return [function for part in self.parts for function in part.written()]

    def with_params(self, params: Parameters) -> Function:
        other = copy.copy(self)
        other.parts = [part.with_params(params) for part in self.parts]
        return other

    def apart(self) -> Function:
        other = copy.copy(self)
        other.parts = [part.apart() for part in self.parts]
        return other

    def can_vary(self, params: Parameters, names: tuple[str, ...]) -> bool:
        return all(part.can_vary(params, names) for part in self.parts)

    def is_heavy(self, params: Parameters) -> bool:
        return any(part.is_heavy(params) for part in self.parts)

    def work(self, params: Parameters) -> float:
        return sum(part.work(params) for part in self.parts)

    def memory(self, params: Parameters) -> int:
        return max(part.memory(params) for part in self.parts)

    def has_lists(self, params: Parameters) -> bool:
        return any(part.has_lists(params) for part in self.parts)

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return repr([part.key(params, lanes) for part in self.parts])

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return Table([part.table(params, lanes) for part in self.parts])

    @property
    def _layout(self) -> str:
        """All that its own kernel depends on, besides its shape and the lanes."""
        return f"{type(self).__name__} {[(part.dim, part.out_shape) for part in self.parts]}"

    def unit(self, params: Parameters, lanes: Lanes) -> Unit:
        callees = {f"{i}.value": part.unit(params, lanes) for i, part in enumerate(self.parts)}
        return self._own_unit(self._layout, params, lanes).calling(callees)

    def _routine(
        self, params: Parameters, lanes: Lanes, lines: str, operands: Sequence[str], **scope: Any
    ) -> Routine:
        """`lines` is the kernel's body, with {} where each part is called on its operands."""
        routines = [part.routine(params, lanes) for part in self.parts]
        scope |= {f"bind{i}": binder("value", prefix=f"{i}.") for i in range(len(routines))}
        calls = (f"bind{i}(table + {8 * i}, rows).value({o})" for i, o in enumerate(operands))
        source = "def f(x, table, rows, out):\n " + lines.format("; ".join(calls))
        obstacle = next((routine.obstacle for routine in routines if routine.obstacle), None)
        return Routine(kernel(generated(source, **scope)), obstacle)


class Joined(Composite):
    """The values of several observables, in one flat vector."""

    def __init__(self, parts: list[Function]) -> None:
        size = sum(part.size for part in parts)
        super().__init__("observable", "the observables", parts[0].dim, (size,))
        self.parts = parts
        if any(part.bins is not None for part in parts):
            masks = (np.zeros(p.size, bool) if p.bins is None else p.bins for p in parts)
            self.bins = np.concatenate([*masks])

    def interpret(self, x: np.ndarray, params: Parameters) -> np.ndarray:
        return np.concatenate([part.interpret(x, params) for part in self.parts])

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        return np.concatenate([part.values(params, points) for part in self.parts], axis=1)

    def pullback(self, params: Parameters) -> Function | None:
        """The sum of those of the parts, each of which gets x and its own stretch of w."""
        given, point = self.dim + self.size, (0, self.dim)
        steps, shares, length, start = [], [], given, 0
        for part in self.parts:
            if (back := part.pullback(params)) is None:
                return None
            own = _collector(
                point, (start, start + part.size), ((0, self.dim, self.size),), given, params
            )
            steps += [(own, 0), (back, length)]
            shares.append((0, length + back.dim, self.dim))
            length, start = length + back.dim + self.dim, start + part.size
        last = _collector((0, 0), point, tuple(shares), length, params)
        return Pipeline(last, given, [*steps, (last, 0)])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        split = splitter(lanes.width, [part.out_shape for part in self.parts])
        operands = [f"x, outs[{i}]" for i in range(len(self.parts))]
        return self._routine(params, lanes, "outs = split(out); {}", operands, split=split)


Stretch = tuple[int, int]  # Of a vector: its start and its stop.
Shares = tuple[tuple[int, int, int], ...]  # For each: where it belongs, where it lies, its length.


@functools.lru_cache(maxsize=256)
def _collection(point: Stretch, wanted: Stretch, shares: Shares) -> Own:
    def collect(v: Any) -> Any:
        total = np.zeros_like(v, shape=wanted[1] - wanted[0])
        for place, at, length in shares:
            low, high = max(place, wanted[0]), min(place + length, wanted[1])
            if low < high:
                total[low - wanted[0] : high - wanted[0]] += v[at + low - place : at + high - place]
        return np.concatenate([v[point[0] : point[1]], total])

    return Own(collect)


def _collector(
    point: Stretch, wanted: Stretch, shares: Shares, dim: int, params: Parameters
) -> Function:
    """Gives a stretch of its input, and then the sum of the shares in the `wanted` stretch."""
    return _collection(point, wanted, shares).of(dim, params, "a derivative")


class Pipeline(Composite):
    """Each step appends its values to a vector that starts as x. The last step's are the result.

    A step is a function, and the place in that vector where its input starts. The pipeline has
    the role, label and shape of the function that it is `like`. A last step may change its layout.
    """

    def __init__(self, like: Function, dim: int, steps: Sequence[tuple[Function, int]]) -> None:
        super().__init__(like.role, like.label, dim, like.shape, steps[-1][0].layout or like.layout)
        self.parts, self.starts = [step[0] for step in steps], [step[1] for step in steps]
        self.value_names, self.bins = like.value_names, like.bins

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        pieces, last = [points], 0
        for part, start in zip(self.parts, self.starts, strict=True):
            if start < last:  # It reads more than the step before it gave.
                pieces, last = [np.concatenate(pieces, axis=1)], 0
            x = pieces[-1][:, start - last : start - last + part.dim]
            last += pieces[-1].shape[1]
            pieces.append(part.values(params, x))
        return pieces[-1]

    def pullback(self, params: Parameters) -> Function | None:
        """By the chain rule, as a pipeline that takes all steps but the last, and then goes back.

        Each step back gives a *share* of the derivative by some stretch of the forward vector.
        """
        ends = list(itertools.accumulate([self.dim, *(part.size for part in self.parts)]))
        forward, shares = self.dim + self.size, [(ends[-2], self.dim, self.size)]
        steps = [(_collector((0, self.dim), (0, 0), (), forward, params), 0)]
        steps += [(f, forward + at) for f, at in zip(self.parts[:-1], self.starts, strict=False)]
        length = forward + ends[-2]
        for k, part in reversed(list(enumerate(self.parts))):
            if (back := part.pullback(params)) is None:
                return None
            start, own = self.starts[k], (ends[k], ends[k + 1])
            point = forward + start, forward + start + part.dim
            steps += [(_collector(point, own, tuple(shares), length, params), 0), (back, length)]
            shares.append((start, length + back.dim, part.dim))
            length += back.dim + part.dim
        last = _collector((0, 0), (0, self.dim), tuple(shares), length, params)
        return Pipeline(last, forward, [*steps, (last, 0)])

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"{self.dim} {self.starts} {super().key(params, lanes)}"

    @property
    def _layout(self) -> str:
        return f"{super()._layout} {self.starts}"

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        earlier = self.parts[:-1]
        ends = list(itertools.accumulate([self.dim, *(part.size for part in earlier)]))
        inputs = splitter(lanes.width, [(part.dim, None) for part in self.parts], self.starts)
        outputs = splitter(lanes.width, [(self.dim, None), *(part.out_shape for part in earlier)])
        operands = [f"ins[{i}], outs[{i + 1}]" for i in range(len(earlier))]
        return self._routine(
            params, lanes,
            "v = new(); ins = inputs(v); outs = outputs(v); assign(outs[0], x); {}; keep(v)",
            [*operands, f"ins[{len(earlier)}], out"],
            new=scratch(lanes.width, ends[-1]), inputs=inputs, outputs=outputs, assign=assign,
            keep=keep,
        )  # fmt: skip


def composed(outer: Function, inner: Function) -> Function:
    """x ↦ outer(inner(x))."""
    return Pipeline(outer, inner.dim, [(inner, 0), (outer, inner.dim)])
