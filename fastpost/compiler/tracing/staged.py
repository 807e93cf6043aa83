"""A user's step `step(x, f, h, Q)`, which calls a force f, as a pipeline around any gradient.

The step is traced once for each call of f, with the results of the earlier calls as inputs, and
once more for its own result. So the gradient is called as it is, and need not be traceable.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.array import array
from ..arrays.limits import Untraceable
from ..arrays.loops.rolling import present_loops
from ..arrays.stand_ins import stand_in
from .function import Function
from .parameters import NO_PARAMETERS, Parameters
from .pipeline import Pipeline
from .snapshot import Snapshot
from .traced import TracedFunction

MAX_CALLS = 64


class _Reached(BaseException):
    """Ends the step at a call of f. The step's own handlers must not catch it."""


def _vector(what: str, value: Any, dim: int) -> Any:
    if np.shape(value) != (dim,):
        raise Untraceable(f"{what} has shape {np.shape(value)}, and x has shape ({dim},)")
    return value


def results_of(step: Callable[..., Any], x: Any, f: Any, h: Any, Q: Any) -> list[Any]:
    """The next point and the postprocessed one."""
    found = step(x, f, h, Q)
    if not (isinstance(found, tuple | list) and len(found) == 2):
        raise Untraceable("it must return two points: the next one, and the postprocessed one")
    return [_vector("a point that it returns", point, len(x)) for point in found]


@dataclass(frozen=True, eq=False)
class _Stage:
    """A source to trace. Its input is x, Q and h, and the point and gradient of each `call` so far.

    It gives the point of the next call, or with none left the step's two results.
    """

    snapshot: Snapshot
    dim: int
    calls: int
    names = ()

    def given(self, params: Parameters) -> dict[str, Any]:
        return {}

    def traced(self, v: Any, values: dict[str, Any]) -> Any:
        dim, made = self.dim, 0
        present_loops().allowed = False  # Each turn must make its own call.

        def f(y: Any) -> Any:
            nonlocal made
            if made == self.calls:
                raise _Reached(_vector("the argument of f", array(y), dim))
            made += 1
            return -v[(2 * made + 1) * dim + 1 : (2 * made + 2) * dim + 1]

        step = self.snapshot.rebuild(replace=stand_in)
        try:
            points = results_of(step, v[:dim].copy(), f, v[2 * dim], v[dim : 2 * dim].copy())
        except _Reached as reached:
            return reached.args[0]
        return np.concatenate([*map(array, points)])


def stages_of(step: Snapshot, dim: int) -> list[Function]:
    """One before each call of f, and the last."""
    stages: list[Function] = []
    while not stages or stages[-1].size == dim:
        if len(stages) > MAX_CALLS:
            raise Untraceable(f"it calls f over {MAX_CALLS} times, which is the limit")
        source, length = _Stage(step, dim, len(stages)), 2 * dim * (len(stages) + 1) + 1
        stages.append(TracedFunction("observable", "the step", source, length, NO_PARAMETERS))
    return stages


def staged(stages: list[Function], gradient: Function) -> Function:
    """From x, Q and h side by side, to the next point and the postprocessed one."""
    steps = [step for stage in stages for step in ((stage, 0), (gradient, stage.dim))]
    return Pipeline(stages[-1], stages[0].dim, steps[:-1])
