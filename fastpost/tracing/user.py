"""A function that a user wrote, compiled in the fastest way that works."""

import contextlib
import functools
from typing import Any

import numpy as np

from . import routines
from .function import Lanes, OnlyInPython, Routine, generic_point
from .parameters import Parameters
from .python import PythonFunction
from .source import blamed_line, quoted_line
from .traced import TracedFunction

_HEAVY = 200_000  # Rough count of operations beyond which Python is slower than compiling.
_SMALL = 10_000  # Operations up to which NumPy-style code is written out, to run in lanes.


class UserFunction(PythonFunction):
    """It runs in lanes as it is written, or else traced, or else lane by lane."""

    @functools.cached_property
    def _routines(self) -> dict[Any, Routine]:
        return {}

    def is_heavy(self, params: Parameters) -> bool:
        data = self.snapshot.elements + params.count(self.names)
        return self.size + data * min(self.size // self.dim + 1, 32) > _HEAVY

    def key(self, params: Parameters) -> str:
        kinds = [
            (name, params.position[name, name in self.integers], np.ndim(params[name]))
            for name in self.names
        ]
        # A traced function has the shapes of its parameters built in.
        shapes = [np.shape(params[name]) for name in self.names if self._is_small(params)]
        return repr(
            (self.snapshot.digest, self.role, self.dim, self.shape, self.band, kinds, shapes)
        )

    def _is_small(self, params: Parameters) -> bool:
        return not self.integers and self.dim <= 64 and params.count(self.names) <= _SMALL // 4

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        key = (self.key(params), lanes)
        if key not in self._routines:
            self._routines[key] = self._build(params, lanes)
        return self._routines[key]

    def _build(self, params: Parameters, lanes: Lanes) -> Routine:
        try:
            return Routine(routines.in_lanes(self, params, lanes))
        except Exception as error:
            obstacle = f"{self.label} at {self._blamed(error)}"
        if self._is_small(params):
            with contextlib.suppress(Exception):
                traced = TracedFunction(self.role, self.label, self, self.dim, params, limit=_SMALL)
                return traced.routine(params, lanes)
        try:
            return Routine(routines.lane_by_lane(self, params, lanes), obstacle)
        except Exception as error:
            with contextlib.suppress(OnlyInPython):
                self.interpret(generic_point(self.dim), params)
            raise TypeError(
                f"numba cannot compile {self.label} at {self._blamed(error)}. "
                "Keep to numbers, arrays, and the math and NumPy functions that numba supports"
            ) from error

    def _blamed(self, error: Exception) -> str:
        code = self.snapshot.function.__code__
        return quoted_line(*blamed_line(error) or (code.co_filename, code.co_firstlineno))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_routines": {}}
