"""How a checkpoint recognises its run: by settings, and by what the functions give and say."""

import functools
import hashlib
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..._version import __version__
from ...compiler.simd.cache import VOLATILE
from ...compiler.simd.compiler import processor
from ...compiler.sparse.factored import Factored
from ...compiler.tracing import snapshot
from ...compiler.tracing.formula import Formula
from ...compiler.tracing.function import Function, OnlyInPython, generic_point
from ...compiler.tracing.traced import TracedFunction, digests_of
from ...methods.scheme import Scheme, trial_step
from ...model.potential import (
    Potential,
    function_of,
    hessian_layout,
    known_functions,
    values_or_nan,
)
from ...model.sde.dynamics import bounds_of
from ...model.transforms.digest import digest_of
from ...model.transforms.operator import Operator, numbers_of
from ...model.transforms.varying import VaryingMobility
from ...support.integers import arange
from ..kernels.stepping import roles_of
from .plan import Plan
from .settings import Settings


def value_of(value: Any) -> Any:
    """A few numbers as they are, and more as a digest."""
    if isinstance(value, VaryingMobility):  # The drift and the diffusion that it gives are probed.
        return str(value)
    if isinstance(value, Operator):
        return f"{type(value).__name__} with the SHA-256 {digest_of(*numbers_of(value).values())}"
    array = np.asarray(value, dtype="<f8")
    if array.size <= 8:
        return array.tolist()
    return f"{array.shape} values, SHA-256 {digest_of(array)}"


def _ends(pairs: dict[int, tuple[float, float]]) -> str | None:
    text = str(pairs)
    return (
        None
        if not pairs
        else text
        if len(text) < 200
        else value_of([*map(np.hstack, pairs.items())])
    )


def problem_of(point: Settings) -> dict[str, Any]:
    """The settings that no tuning changes."""
    V = point.problem.given
    return {
        "dim": V.dim,
        **{f"parameter {name}": value_of(value) for name, value in V.params.items()},
        "bounds": _ends(dict(bounds_of(V))),
        "periodic": _ends(V.periodic),
        "noise": point.noise,
        "kT": float(f"{point.kT:.14g}"),  # It is the same from sigma as from kT.
    }


def _trial_step(plan: Plan) -> list[str] | None:
    """A user's own method is known by a few digits of one step, which rounding leaves alone."""
    if not isinstance(plan.method, Scheme):
        return None
    return [f"{value:.8g}" for value in trial_step(plan.method)]


def settings_of(plan: Plan, point: Settings) -> dict[str, Any]:
    """All but the length of the run, and how it is carried out."""
    mobility, umbrella = point.problem.mobility, point.problem.umbrella
    return {
        **plan.sink.identity(),
        **problem_of(point),
        "method": str(point.method),
        "scheme's step": _trial_step(plan),
        "h": point.h,
        "mobility": mobility and value_of(mobility.given),
        "rescaling": point.problem.rescaling and point.problem.rescaling.digest,
        "umbrella": umbrella and umbrella.digest,
        "trajectories": point.trajectories,
        "x0": value_of(point.given_x0),
        "steps of burn_in": point.burn_steps,
        "reject_radius": point.radius,
        "bandwidth": hessian_layout(point.V).band if point.takes_hessian else None,
    }


def factors_of(plan: Plan) -> str | None:
    """Tells the layout of a sparse factor from all others. A band is known by its width."""
    return plan.matrix.digest if isinstance(plan.matrix, Factored) else None


def functions_of(plan: Plan) -> dict[str, Function]:
    found = {"potential": function_of(plan.V, "gradient"), "observable": plan.sink.observable}
    found["diffusion"] = known_functions(plan.V).get("diffusion")
    return {name: function for name, function in found.items() if function is not None}


def is_traced(plan: Plan) -> bool:
    """Whether fastpost derived any of the functions that its steps call."""
    functions = [function_of(plan.stepped, role) for role in roles_of(plan.recipe)]
    return any(isinstance(function, TracedFunction) for function in functions)


def points_along(point: Settings, way: np.ndarray, far: bool = True) -> np.ndarray:
    """On both sides of x0: within one step, and if `far`, on to far away."""
    scales = np.outer([1, -1], 3.0 ** arange(-1, 7 if far else 0)).reshape(-1, 1)
    return point.x0[0] + point.length * scales * way


def probe_points(point: Settings) -> np.ndarray:
    """Around x0. In many dimensions there are only the near ones."""
    return points_along(point, generic_point(point.V.dim), far=point.V.dim <= 64)


def values_at(function: Function, V: Potential, points: np.ndarray) -> np.ndarray:
    """In Python where that is quick, so that no way of compiling changes them."""
    if function.is_heavy(V.params):
        return values_or_nan(function, V, points)
    values = np.full((len(points), function.size), np.nan)
    for row, x in zip(values, points, strict=True):
        try:
            row[:] = function.interpret(x, V.params)
        except OnlyInPython:
            row[:] = values_or_nan(function, V, x)
        except ValueError:  # Beyond the function's domain.
            continue
    return values


def alike(a: np.ndarray, b: np.ndarray, tolerance: float = 1e-11) -> bool:
    """Equal but for rounding, as on another processor."""
    if a.shape != b.shape:
        return False
    scale = np.where(np.isfinite(a), abs(a), 0).max(axis=1, keepdims=True)
    return bool(np.isclose(a, b, rtol=tolerance, atol=tolerance * scale, equal_nan=True).all())


def alike_where_finite(old: np.ndarray, new: np.ndarray) -> bool:
    """Releases differ in where a derived gradient is NaN, as beyond a function's domain."""
    if old.shape != new.shape:
        return False
    rows = np.isfinite(old).all(axis=1) & np.isfinite(new).all(axis=1)
    return alike(old[rows], new[rows]) if rows.any() else alike(old, new)


def mostly_alike(old: np.ndarray, new: np.ndarray) -> bool:
    """For the probes of release 0.1.0, whose derivatives overflowed or cancelled far out."""
    if old.shape != new.shape:
        return False
    finite = np.flatnonzero(np.isfinite(old).all(axis=1))
    return 2 * sum(alike(old[[k]], new[[k]], 1e-9) for k in finite) >= len(finite)


def code_of(plan: Plan) -> dict[str, list[str] | None]:
    """Digests of the functions' code, or None where it is not wholly known."""
    functions = functions_of(plan)
    if plan.recipe.equations:
        functions["Hessian"] = function_of(plan.V, "hessian")
    digests = {name: digests_of(function) for name, function in functions.items()}
    return {name: None if VOLATILE in "".join(found) else found for name, found in digests.items()}


def formulas_of(function: Function) -> set[str]:
    """The digests of its formulas. Unlike those of Python code, no dialect changes them."""
    sources = zip(function.sources(), digests_of(function), strict=True)
    return {digest for source, digest in sources if isinstance(source, Formula)}


@functools.cache
def dialect() -> str:
    """Digests of code can be compared only where this is the same.

    The processor counts, since a constant that NumPy computed may round otherwise on another.
    """
    maker = hashlib.sha256(Path(snapshot.__file__).read_bytes()).hexdigest()[:8]
    return f"{__version__} {sys.version_info[:3]} {np.__version__} {maker} {processor()[1]}"
