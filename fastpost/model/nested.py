"""One potential's energy or gradient within a function that is being traced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..compiler.arrays.array import Array, array, tensor, wrapped
from ..compiler.arrays.limits import Untraceable
from ..compiler.arrays.loops.rolling import present_loops
from ..compiler.arrays.tensor import Tensor
from ..compiler.graph.buffers import scatter
from ..compiler.graph.derivatives import slopes_by
from ..compiler.graph.nodes import NotRollable, varies_by_turn
from ..compiler.tracing.function import Function
from ..compiler.tracing.parameters import Parameters
from .space import Space


def _traced(function: Function, params: Parameters, x: Any) -> Any:
    """At one point. Its parameters keep the values that they have in its own potential."""
    source: Any = getattr(function, "source", function)
    values = {name: wrapped(value, fixed=False) for name, value in source.given(params).items()}
    loops = present_loops()
    outer = loops.allowed, loops.cuts, loops.is_precise
    try:
        return array(source.traced(x, values))
    finally:
        loops.allowed, loops.cuts, loops.is_precise = outer


def traced_energy(energy: Function, params: Parameters, x: Any) -> Any:
    return _traced(energy, params, x).reshape(())


def _traced_gradient(function: Function, params: Parameters, x: Any) -> Any:
    """From the energy, or from a gradient that was written by hand."""
    if function.role != "energy":
        if not hasattr(function, "traced"):
            raise Untraceable("it calls the gradient of a sum whose terms have no energy")
        return _traced(function, params, x).reshape(x.shape)
    point = tensor(x)
    if any(map(varies_by_turn, point.items.flat)):
        raise NotRollable("it calls a potential's gradient")
    buffer, strides = point.stored
    if (buffer.op, buffer.detail.size, strides) != ("x", point.size, (1,)):
        buffer = scatter(point.size, point.terms((1,)), whole=True)
    energy = tensor(traced_energy(function, params, Array(Tensor.of_buffer(buffer, x.shape))))
    return Array(Tensor.of_buffer(slopes_by(energy.items.item(), buffer), x.shape))


def _points(space: Space, x: Any) -> Any:
    """In any form that `Potential.energy` takes, as an array with the coordinates last."""
    if isinstance(x, Mapping):
        shapes = space.variables.shapes if space.variables else {}
        if {name: np.shape(array(value)) for name, value in x.items()} != shapes:
            raise Untraceable(f"a potential needs a dict of the variables with the shapes {shapes}")
        return np.concatenate([np.ravel(array(x[name])) for name in shapes])
    x = array(x)
    if space.has_units and x.shape[-2:] == (space.dim // 3, 3):
        return x.reshape(*x.shape[:-2], space.dim)
    x = x[..., None] if space.dim == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (space.dim,):
        raise Untraceable(
            f"a potential is given shape {x.shape}, and needs {space.dim} coordinates"
        )
    return x


def within_trace(role: str, function: Function, params: Parameters, space: Space, x: Any) -> Any:
    """The "energy" or "gradient" at a point, or a stack of them, that is being traced."""
    x, one = _points(space, x), traced_energy if role == "energy" else _traced_gradient
    if x.ndim == 1:
        return one(function, params, x)
    rows = x.reshape(-1, space.dim)
    found = np.stack([one(function, params, rows[k]) for k in range(len(rows))])
    return found.reshape(x.shape[:-1] + found.shape[1:])
