"""Derivatives that the user did not write, or an error that says why there are none."""

from typing import Any

from ..compiler.arrays.limits import Untraceable
from ..compiler.simd.layouts import Layout
from ..compiler.tracing.formula import Formula
from ..compiler.tracing.function import Function
from ..compiler.tracing.parameters import Parameters
from ..compiler.tracing.recording import infer_dim
from ..compiler.tracing.source import UNKNOWN_LINE, line_of
from ..compiler.tracing.traced import TracedFunction
from ..compiler.tracing.user import UserFunction
from .arguments import by_name
from .declarations import generic_points
from .space import MAX_DIM, Space

PROBE_DIM = 64  # While dim is not known, the forms of the parameters are found with this one.


def reason_for(source: Any, error: Exception) -> str:
    cause: BaseException = error.__cause__ or error  # NumPy wraps some of ours.
    if not hasattr(source, "label"):
        return f"the {'formula' if isinstance(source, Formula) else 'model'}: {cause}"
    line, kind = line_of(error), f"{type(cause).__name__}: " * (not isinstance(cause, Untraceable))
    return f"{source.label}{f' at {line}' * (line != UNKNOWN_LINE)}: {kind}{cause}"


def _refusal(source: Any, error: Exception, advice: str = "") -> Exception:
    return ValueError(
        f"cannot differentiate {reason_for(source, error)}.{advice} "
        "You can also write the gradient yourself, for fp.Potential(gradient, dim=...)"
    )


def _dim_of(source: UserFunction, params: Parameters) -> int | None:
    try:
        return infer_dim(source, params)
    except Exception as error:
        unsure = isinstance(error, ValueError | AssertionError)
        advice = " If it needs x of a certain length, pass that as dim." * unsure
        raise _refusal(source, error, advice) from error


def user_function(role: str, given: Any, space: Space, params: Parameters) -> UserFunction:
    """One that takes the space's variables by name, if it has any."""
    if not space.variables:
        return UserFunction(role, given, space.dim, params)
    function = by_name(role, given, space.variables, params)
    return UserFunction(role, function, space.dim, params, points=generic_points(space))


def energy_source(energy: Any, space: Space | None, params: Parameters) -> tuple[Any, int]:
    """What to trace for the `energy` that a user gave, and its number of coordinates."""
    source: Formula | UserFunction
    dim = space.dim if space else None
    if isinstance(energy, str):
        source = Formula(energy, params, dim, variables=space.variables if space else None)
        dim = dim or source.dim
        if dim > MAX_DIM:
            raise ValueError(f"the formula has {dim:,} coordinates, over the limit of {MAX_DIM:,}")
    else:
        dim = dim or _dim_of(UserFunction("energy", energy, PROBE_DIM, params), params)
    if not dim:
        raise ValueError("the energy does not show how many coordinates it has; give dim")
    if not isinstance(energy, str):
        source = user_function("energy", energy, space or Space(dim), params)
        if source.output is not None:
            raise ValueError(source.not_a_parameter(source.output, params))
    return source, dim


def from_energy(source: Any, dim: int, params: Parameters) -> tuple[Function, Function]:
    """The energy and its gradient."""
    try:
        energy = TracedFunction("energy", "the energy", source, dim, params)
        if isinstance(source, Formula) and energy.shape:
            raise Untraceable(f"it gives an array of shape {energy.shape}; index each variable")
        return energy, TracedFunction("gradient", "the energy's gradient", source, dim, params, 1)
    except Exception as error:
        raise _refusal(source, error, params.about_gaps()) from error


def hessian(gradient: Function, params: Parameters, layout: Layout | None) -> Function:
    source: Any = getattr(gradient, "source", gradient)
    order = getattr(gradient, "order", 0) + 1
    try:
        return TracedFunction(
            "hessian", "the derived Hessian", source, gradient.dim, params, order, layout=layout
        )
    except Exception as error:
        raise ValueError(
            f"there is no Hessian, and none can be derived from {reason_for(source, error)}. "
            "Give Potential(..., hessian=...), or use an explicit method such as 'psk-rock'"
        ) from error
