"""One potential's energy within a function that is being traced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..compiler.arrays.array import array, wrapped
from ..compiler.arrays.limits import Untraceable
from ..compiler.arrays.loops.rolling import present_loops
from ..compiler.tracing.function import Function
from ..compiler.tracing.parameters import Parameters
from .space import Space


def traced_energy(energy: Function, params: Parameters, x: Any) -> Any:
    """At one point. Its parameters keep the values that they have in its own potential."""
    source: Any = getattr(energy, "source", energy)
    values = {name: wrapped(value, fixed=False) for name, value in source.given(params).items()}
    loops = present_loops()
    outer = loops.allowed, loops.cuts, loops.is_precise
    try:
        return array(source.traced(x, values)).reshape(())
    finally:
        loops.allowed, loops.cuts, loops.is_precise = outer


def _points(space: Space, x: Any) -> Any:
    """In any form that `Potential.energy` takes, as an array with the coordinates last."""
    if isinstance(x, Mapping):
        shapes = space.variables.shapes if space.variables else {}
        if {name: np.shape(array(value)) for name, value in x.items()} != shapes:
            raise Untraceable(f"`energy` needs a dict of the variables with the shapes {shapes}")
        return np.concatenate([np.ravel(array(x[name])) for name in shapes])
    x = array(x)
    if space.has_units and x.shape[-2:] == (space.dim // 3, 3):
        return x.reshape(*x.shape[:-2], space.dim)
    x = x[..., None] if space.dim == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (space.dim,):
        raise Untraceable(f"`energy` is given shape {x.shape}, and needs {space.dim} coordinates")
    return x


def energy_within(energy: Function, params: Parameters, space: Space, x: Any) -> Any:
    """What `Potential.energy` gives for a point, or a stack of them, that is being traced."""
    x = _points(space, x)
    if x.ndim == 1:
        return traced_energy(energy, params, x)
    rows = x.reshape(-1, space.dim)
    energies = [traced_energy(energy, params, rows[k]) for k in range(len(rows))]
    return np.stack(energies).reshape(x.shape[:-1])
