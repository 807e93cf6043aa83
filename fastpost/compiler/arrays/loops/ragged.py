"""Arrays whose length differs between turns, such as `eta[i:]` or `eta[time >= time[i]]`.

Each is padded to its greatest length. It may go through functions of single entries, and then into
a sum or the like, which leaves the padding out.
"""

from __future__ import annotations

import functools
import math
import operator
from typing import Any

import numpy as np

from ....support.integers import arange
from ...graph.nodes import NotRollable
from ..array import Array, call, name_of
from ..cell import Turns
from .by_turn import leaves_of, mapped

# For each reduction, what the padding counts as.
_NEUTRAL = {
    "numpy.sum": 0.0, "numpy.prod": 1.0, "numpy.max": -math.inf, "numpy.min": math.inf,
    "scipy.special.logsumexp": -math.inf, "logaddexp.reduce": -math.inf,
}  # fmt: skip
_METHODS = ("sum", "prod", "max", "min", "mean", "dot")
_OPERATORS = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power,
    "matmul": np.matmul, "neg": np.negative, "abs": np.absolute, "lt": np.less, "gt": np.greater,
    "le": np.less_equal, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip


def _refuse(*_: Any, **__: Any) -> Any:
    raise NotRollable("an array changes its length from turn to turn, and is not simply summed")


class Ragged:
    """`lengths` says how much of the first axis of `padded` counts, in each turn."""

    def __init__(self, padded: Any, lengths: Turns) -> None:
        self.padded, self.lengths, self.ndim = padded, lengths, padded.ndim

    @property
    def size(self) -> Any:
        return np.multiply(Array(self.lengths), math.prod(self.padded.shape[1:]))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(call, getattr(np, name), self) if name in _METHODS else _refuse()

    def __getitem__(self, index: Any) -> Ragged:
        if not (
            isinstance(index, tuple) and isinstance(index[0], slice) and index[0] == slice(None)
        ):
            _refuse()
        return Ragged(self.padded[index], self.lengths)

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return call(
            function if method == "__call__" else getattr(function, method), *inputs, **keywords
        )

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        return call(function, *arguments, **keywords)

    __array__ = __len__ = __iter__ = __bool__ = _refuse


for _name, _function in _OPERATORS.items():
    setattr(Ragged, f"__{_name}__", lambda *operands, f=_function: call(f, *operands))
    setattr(Ragged, f"__r{_name}__", lambda a, b, f=_function: call(f, b, a))


def _reduced(function: Any, a: Ragged, axis: Any = None, **others: Any) -> Any:
    if others or not isinstance(axis, int | None):
        _refuse()
    if axis is not None and axis % a.ndim:
        return Ragged(call(function, a.padded, axis=axis), a.lengths)
    if function is np.mean:
        return _reduced(np.sum, a, axis) / (a.size if axis is None else Array(a.lengths))
    counts = arange(len(a.padded)).reshape(-1, *[1] * (a.ndim - 1)) < Array(a.lengths)
    return call(function, call(np.where, counts, a.padded, _NEUTRAL[name_of(function)]), axis=axis)


def _product(a: Any, b: Any) -> Any:
    if isinstance(a, Ragged) and isinstance(b, Ragged) and a.ndim == 1:
        rows: Any = a if b.ndim == 1 else a[:, None]
        return _reduced(np.sum, rows * b, 0)
    if isinstance(b, Ragged) or a.ndim != 2:
        _refuse()
    return Ragged(a.padded @ b, a.lengths)


def on_ragged(
    function: Any, arguments: Any, keywords: Any, active: np.ndarray, by_entry: bool
) -> Any:
    """A call in which some argument is ragged."""
    if function in (np.matmul, np.dot, operator.matmul) and not keywords:
        return _product(*arguments)
    if name_of(function) in _NEUTRAL or function is np.mean:
        return _reduced(function, *arguments, **keywords)
    leaves = leaves_of((arguments, keywords))
    first, *others = (v for v in leaves if isinstance(v, Ragged))
    aligned = all(
        v.ndim == first.ndim and (v.lengths.numbers == first.lengths.numbers)[active].all()
        for v in others
    )
    if not (by_entry and aligned) or any(
        isinstance(v, Array | np.ndarray) and v.ndim >= first.ndim for v in leaves
    ):
        _refuse()
    longest = min(len(v.padded) for v in (first, *others))
    given = mapped(
        lambda v: v.padded[:longest] if isinstance(v, Ragged) else v, (arguments, keywords)
    )
    apply = functools.partial(call, function) if function is np.where else function
    return Ragged(apply(*given[0], **given[1]), first.lengths)
