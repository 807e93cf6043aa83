"""Calls a function once, on arrays that record, and keeps its expression and its data."""

from __future__ import annotations

import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from ...support import clock
from ...support.errors import quietly
from ..arrays import declarations, limits
from ..arrays.array import Array, interceptor, tensor, wrapped
from ..arrays.loops.by_turn import numbers_of
from ..arrays.loops.rolling import Loops, with_loops
from ..arrays.tensor import Tensor
from ..graph import buffers
from ..graph.indices import row_strides
from ..graph.nodes import ACTIVE, PARAMETER, Node, NotRollable, ordered, varies_by_turn
from ..graph.values import parameter
from ..graph.zeros import POLES, may_vanish
from .parameters import Parameters

_LEAVES = ("datum", "parameter", "data", "constants")
_FEW_OPERATIONS = 64  # On parameters alone, which are not worth moving out of a step.
_KEPT = 4
_MAX_INFERRED = 2000


class Source(Protocol):
    """What can be traced: a formula, a user's function, or one of ours."""

    @property
    def names(self) -> Sequence[str]: ...

    def given(self, params: Parameters) -> dict[str, Any]:
        """Its parameters, in the form that it needs."""

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        """Its value, in stored order."""


def _run(
    source: Source,
    x: Callable[[], Any],
    params: Parameters,
    free: Iterable[str],
    limit: int,
    singular: Collection[str] = (),
) -> tuple[Tensor, Loops]:
    """`x` makes the function's first argument, anew for each try."""

    def call() -> Tensor:
        values = {name: wrapped(value, fixed=False) for name, value in source.given(params).items()}
        for name in free:
            values[name] = Array(Tensor.of_items(parameter(name, name in singular)))
        with limits.budget(limit):
            value = tensor(source.traced(x(), values))
        if any(map(varies_by_turn, value.items.flat)):
            raise NotRollable("a value leaves it by another way than a variable, array or list")
        return value

    with clock.compiling(), quietly():
        return with_loops(call)


def _point(buffer: Node) -> Callable[[], Array]:
    return lambda: Array(Tensor.of_buffer(buffer, (buffer.detail.size,)))


class Recording:
    """The buffer `out` as an expression of the buffer `x`.

    The `free` parameters are read when it runs. All others were used as numbers, and whatever
    came of them is data, so new values of those need a new recording but no new code.
    """

    def __init__(
        self,
        source: Source,
        dim: int,
        params: Parameters,
        free: frozenset[str],
        limit: int,
        singular: Collection[str] = (),
    ) -> None:
        self.dim, self.free, self.x = dim, free, buffers.coordinates(dim)
        self.used = {name: params[name] for name in source.names if name not in free}
        self.singular = set(singular)
        with declarations.collecting() as declared:
            value, self.loops = _run(source, _point(self.x), params, free, limit, singular)
        for fact in declared:
            if isinstance(fact, declarations.Indices) and set(fact) <= set(source.names):
                raise limits.Untraceable(
                    f"pair_sum would give u the pair's indices as `{fact.first}` and "
                    f"`{fact.second}`, and not those parameters; give it lambda d: u(d, ...)"
                )
        self.geometries = {fact for fact in declared if isinstance(fact, declarations.Geometry)}
        self.steps = {fact for fact in declared if isinstance(fact, declarations.Step)}
        self.shape = value.shape
        self.out = buffers.scatter(value.size, value.terms(row_strides(value.shape)), whole=True)
        self.nodes: list[Node] = ordered([self.out])
        self.leaves = {
            node: k + 1 for k, node in enumerate(n for n in self.nodes if n.op in _LEAVES)
        }
        self.derived: dict[Any, Any] = {}

    @functools.cached_property
    def digest(self) -> str:
        """Of the expression, and not of its data."""
        number = {node: k for k, node in enumerate(self.nodes)}
        lines = [
            (n.op, n.flags, n.op == "parameter" or n not in self.leaves, *map(number.get, n.args))
            for n in self.nodes
        ]
        details = [n.detail for n, line in zip(self.nodes, lines, strict=True) if line[2]]
        return hashlib.sha256(repr((self.dim, lines, details)).encode()).hexdigest()

    def words(self, params: Parameters) -> list[Any]:
        """What its leaves stand for: words 1, 2 and so on of its table."""
        return [float(params[n.detail]) if n.op == "parameter" else n.detail for n in self.leaves]

    def singular_at(self, params: Parameters) -> set[str]:
        """The free parameters that are infinite, or are zeros in a logarithm or a divisor."""
        zeros = {name for name in self.free if not params[name]}
        return {name for name in self.free if math.isinf(params[name])} | (
            zeros and zeros & self._at_poles
        )

    @functools.cached_property
    def _at_poles(self) -> set[str]:
        poles = [node.args[-1] for node in self.nodes if node.op in POLES]
        poles = [node for node in poles if node.flags & PARAMETER and not may_vanish(node)]
        return {name for name in self.free if any(may_vanish(node, [name]) for node in poles)}

    def fits(self, params: Parameters) -> bool:
        return self.singular_at(params) <= self.singular and all(
            value is params[name] or (not np.ndim(value) and value == params[name])
            for name, value in self.used.items()
        )

    def works_on_parameters(self) -> bool:
        """Whether much of its work is on parameters alone, and could be done once."""
        idle = [n for n in self.nodes if n.flags & (ACTIVE | PARAMETER) == PARAMETER and n.args]
        return len(idle) > _FEW_OPERATIONS or any(n.loops for n in idle)


# For each source, its last few recordings, and the parameters that each was asked to leave free.
_recordings: weakref.WeakKeyDictionary[Any, list[tuple[Recording, frozenset[str]]]]
_recordings = weakref.WeakKeyDictionary()


def record(
    source: Source, dim: int, params: Parameters, varying: Iterable[str] = (),
    limit: int = limits.MAX_OPERATIONS,
) -> Recording:  # fmt: skip
    """A recording in which the `varying` parameters are free, and all numbers if that is cheap."""
    needed = frozenset(varying).intersection(source.names)
    earlier = _recordings.setdefault(source, [])
    for known, asked in earlier[::-1]:
        if asked <= needed <= known.free and known.dim == dim and known.fits(params):
            return known
    numbers = frozenset(n for n, v in source.given(params).items() if isinstance(v, float))
    found = None
    if numbers > needed:
        try:
            found = Recording(source, dim, params, numbers, limit)
        except limits.TooLarge:
            raise
        except Exception:  # It may branch on one of them.
            pass
    if found is None or found.works_on_parameters():
        found = Recording(source, dim, params, needed, limit)
    if singular := found.singular_at(params):
        found = Recording(source, dim, params, found.free, limit, singular)
    earlier[:] = [*earlier[1 - _KEPT :], (found, needed)]
    return found


def forget(source: Source) -> None:
    _recordings.pop(source, None)


class Unsized:
    """Stands for x while its length is sought. Whoever needs it whole sets its `length`."""

    highest = length = 0

    def __init__(self) -> None:
        self._every = _point(buffers.coordinates(_MAX_INFERRED))()

    def __getitem__(self, i: Any) -> Any:
        by_turn = numbers_of(i)
        used = [i] if by_turn is None else by_turn[interceptor.get().active].ravel().tolist()
        if not 0 <= min(used) <= max(used) < _MAX_INFERRED:
            raise limits.Untraceable
        self.highest = max(self.highest, max(used) + 1)
        return self._every[i]

    __iter__ = None


def infer_dim(source: Source, params: Parameters) -> int | None:
    """The highest coordinate of a function that only ever indexes x by 0, 1, 2 ...

    It raises an error of the function that is not for want of the right length.
    """
    x = Unsized()
    try:
        _run(source, lambda: x, params, (), limits.MAX_OPERATIONS)
    except Exception as error:
        if not x.length:
            _raise_own_error(source, params, error)
        return x.length or None
    return x.highest or None


def _raise_own_error(source: Source, params: Parameters, first: Exception) -> None:
    errors = []
    for dim in (1, 2, 3, 64):
        try:
            _run(source, _point(buffers.coordinates(dim)), params, (), 10**4)
            return
        except limits.TooLarge:
            return
        except Exception as error:
            errors.append(error)
    for found in errors:
        if not isinstance(found, ValueError | IndexError | AssertionError):
            raise found
    if str(errors[-1]) in (str(first), str(errors[0])) and not isinstance(first, AssertionError):
        raise errors[-1]
