"""Reads a drift, a diffusion or a mobility, from numbers, formulas or a Python function."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.arrays.array import array
from ...compiler.graph.band import bandwidth
from ...compiler.graph.nodes import ACTIVE
from ...compiler.tracing.formula import Formulas, has_formula
from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.recording import infer_dim
from ...compiler.tracing.traced import TracedFunction
from ...compiler.tracing.user import UserFunction
from ...support import checks
from ..derivatives import PROBE_DIM, user_function
from ..space import MAX_DIM, Space

MAX_ENTRIES = 2**22  # Of a diffusion or a mobility. Each lane holds a few copies of it.


@dataclass(frozen=True)
class Noise:
    """The form of a diffusion g, which decides what a step must compute.

    Attributes:
        dim: The number of coordinates.
        shape: That of g: of a number, a vector for a diagonal, or a matrix.
        is_constant: Whether g is the same at every point.
        is_separable: Whether g is diagonal, and each entry depends only on its own coordinate.
    """

    dim: int
    shape: tuple[int, ...] = ()
    is_constant: bool = True
    is_separable: bool = True

    @classmethod
    def of(cls, g: Function, params: Parameters) -> Noise:
        """A function that cannot be traced is taken to depend on every coordinate."""
        alone = g.dim == g.size == 1
        if not isinstance(g, TracedFunction):
            return cls(g.dim, g.shape, False, alone)
        out = g.recording(params).out
        if not out.flags & ACTIVE:
            return cls(g.dim, g.shape, True, len(g.shape) < 2)
        return cls(g.dim, g.shape, False, alone or (len(g.shape) == 1 and not bandwidth(out)))

    @property
    def is_diagonal(self) -> bool:
        return len(self.shape) < 2

    @property
    def columns(self) -> int:
        """The number of independent noises."""
        return self.dim if self.is_diagonal else self.shape[1]


@dataclass(frozen=True, eq=False)
class Derived:
    """A source to trace: `formula(value, x, parameters)`, for the value of the `inner` source.

    That is taken at the point `place(x)`. The formula may read the `extra` parameters.
    """

    inner: Any
    formula: Callable[[Any, Any, dict[str, Any]], Any]
    place: Callable[[Any], Any]
    extra: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        return [*self.inner.names, *self.extra]

    def given(self, params: Parameters) -> dict[str, Any]:
        return self.inner.given(params) | {name: params.form(name) for name in self.extra}

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        return self.formula(array(self.inner.traced(self.place(x), values)), x, values)


def is_function(given: Any) -> bool:
    """Whether it is given as code, and not as numbers."""
    return callable(given) or has_formula(given)


def _constant(value: np.ndarray, x: Any) -> Any:
    return value


class _OfAnyShape(UserFunction):
    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """The shape is what is being sought."""


def dim_of(drift: Any, diffusion: Any, params: Parameters) -> int:
    """The number of coordinates, where a list's length or a function's indices show it."""
    if not callable(drift):
        return len(drift) if isinstance(drift, list | tuple) else int(np.size(drift))
    if isinstance(diffusion, list | tuple | np.ndarray) and len(np.array(diffusion, object).shape):
        return len(diffusion)
    with contextlib.suppress(Exception):
        probe = _OfAnyShape("observable", drift, PROBE_DIM, params)
        if least := infer_dim(probe, params):
            return max(least, int(np.size(probe.value_at(probe.points[0][:least], params))))
    raise ValueError(
        "the drift does not show how many coordinates it has; give dim. It takes x, and no time"
    )


def _shape_at(function: UserFunction, params: Parameters) -> tuple[int, ...]:
    """It is the same at every point, and some may lie outside the function's domain."""
    for point in function.points[:-1]:
        with contextlib.suppress(ValueError):
            value = function.value_at(point, params)
            break
    else:
        value = function.value_at(function.points[0], params)
    if value is None:
        raise ValueError(f"{function.label} returns nothing; return its value")
    return checks.real_array(f"the value of {function.label}", value).shape


def source_of(role: str, given: Any, space: Space, params: Parameters) -> Any:
    """What can be traced of it. A Python function is a `UserFunction`, with its shape."""
    if has_formula(given):
        try:
            return Formulas(role, given, params, space.dim, space.variables)
        except ValueError as error:
            raise ValueError(f"this {role} will not do: {error}") from None
    if callable(given):
        function = user_function(role, given, space, params)
        function.shape = function.shape or _shape_at(function, params)
        return function
    value = np.array(checks.real_array(role, given))
    if not np.isfinite(value).all():
        raise checks.refusal(role, given, "give finite numbers")
    return Own(functools.partial(_constant, value))


def traced(role: str, source: Any, dim: int, params: Parameters) -> TracedFunction:
    return TracedFunction(role, getattr(source, "label", f"the {role}"), source, dim, params)


def drift_of(given: Any, space: Space, params: Parameters) -> Function:
    source = source_of("drift", given, space, params)
    if isinstance(source, UserFunction):
        return source
    f = traced("drift", source, space.dim, params)
    if f.shape != (space.dim,) and not f.size == space.dim == 1:
        raise ValueError(
            f"drift has shape {f.shape}; with dim={space.dim} give a list of {space.dim} formulas"
        )
    f.shape = (space.dim,)
    return f


def diffusion_of(given: Any, space: Space, params: Parameters) -> Function:
    """It is traced if it can be, since that shows its form."""
    source, dim = source_of("diffusion", given, space, params), space.dim
    try:
        g: Function = traced("diffusion", source, dim, params)
    except Exception:
        if not isinstance(source, UserFunction):
            raise
        g = source
    if g.shape[:1] not in ((), (dim,)) or len(g.shape) > 2 or not g.size:
        raise ValueError(
            f"diffusion has shape {g.shape}; with dim={dim} give a number, {dim} of them for a "
            f"diagonal, or a matrix with {dim} row{'s' * (dim > 1)} and a column for each noise"
        )
    if g.size > MAX_ENTRIES or max(g.shape, default=1) > MAX_DIM:
        raise ValueError(
            f"diffusion has shape {g.shape}, which is over the limit of {MAX_ENTRIES:,} entries "
            f"and {MAX_DIM:,} noises; if it is diagonal, give it as a vector"
        )
    return g
