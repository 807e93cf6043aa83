"""Tries a potential's functions at x0, and checks them against each other, before any step."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler.tracing.function import Function, generic_point
from ...methods.base import traits
from ...model.curvature import hessian_matrix, is_quadratic
from ...model.geometry import crowding_at
from ...model.potential import (
    Potential,
    function_of,
    has_energy_by_hand,
    known_functions,
    remember,
    space_of,
)
from ...support import checks
from ...support.errors import quietly
from ..engine.settings import Settings
from ..kernels.table import as_stepped, recipe_for
from .bounds import refuse_coarse_bounds
from .drift import drift_warnings
from .fidelity import check_compiled
from .path import jumps_near_start


def check_start(
    settings: Settings, phi: Function | None = None, varying: tuple[str, ...] = ()
) -> list[str]:
    """Raises if the run cannot start, and gives the texts of warnings.

    Args:
        settings: The run's.
        phi: Its observable, if it has one.
        varying: The parameters that differ between its lanes.
    """
    # What is within reach, and what is narrow, depend on these. Roughly will do.
    key = _key(settings), math.frexp(settings.kT)[1], math.frexp(settings.length)[1] // 2
    return (
        check_functions(settings, phi, varying)
        or list(remember(settings.V, "agreement", key, lambda: _compare_derivatives(settings)))
        or drift_warnings(settings)
    )


def check_functions(
    settings: Settings, phi: Function | None = None, varying: tuple[str, ...] = ()
) -> list[str]:
    """The part of `check_start` that takes each function alone, and needs no sensible h."""
    remember(settings.V, "start", _key(settings), lambda: _try_at_x0(settings))
    return check_compiled(settings, phi, varying)


def _key(settings: Settings) -> tuple[Any, ...]:
    method, known = settings.method, traits(settings.method)
    return settings.start_key, settings.kT > 0, method.implicit, known.max_dim, known.is_exact


def bias_warnings(settings: Settings) -> list[str]:
    if settings.trajectories * settings.steps > settings.trusted_steps:
        return [
            "the bias of the tuned step is unknown, and may be larger than this run's noise: "
            "`tune` could not bound it in its time. Use `estimate`, or compare with a smaller h"
        ]
    if not traits(settings.method).needs_quadratic:
        return []
    near = _beside(settings)
    if remember(
        settings.V, "quadratic", None, lambda: is_quadratic(settings.V, near, settings.length)
    ):
        return []
    return [f"V is not quadratic, so {settings.method} has order one at best"]


def _beside(settings: Settings) -> np.ndarray:
    """x0 is often a point of symmetry, where mistakes cancel."""
    return settings.x0[0] + settings.length * (generic_point(settings.V.dim) - 0.2)


def _try_at_x0(settings: Settings) -> None:
    """The user's own functions, in the user's own coordinates."""
    V, implicit = settings.problem.given, settings.takes_hessian
    x = settings.problem.to_user(settings.x0[0])
    place = f"x0, where {space_of(V).place(x)}" if V.variables else f"x0={checks.shown(x)}"
    if implicit:
        check_matrix(settings)
    for role in ("gradient", *["hessian"] * implicit, *["diffusion"] * settings.is_sde):
        function = function_of(V, role)
        if not np.isfinite(function.values(V.params, x[None])).all():
            raise ValueError(
                f"{function.label} is not finite at {place}; "
                + (crowding_at(V, x) or "start from another x0, or mend the function")
            )
    refuse_coarse_bounds(settings)


def _compare_derivatives(settings: Settings) -> list[str]:
    V, functions = settings.problem.given, known_functions(settings.problem.given)
    x, point = settings.problem.to_user(np.stack([settings.x0[0], _beside(settings)]))
    tests = [_check_gradient] * has_energy_by_hand(V)
    if tests:
        functions["energy"].values(V.params, x[None])  # Its own errors are raised.
    if settings.takes_hessian and functions["gradient"].is_by_hand:
        tests.append(_check_hessian)
    warnings = []
    with quietly():
        for test in tests:
            with contextlib.suppress(ValueError):
                warnings += test(V, point, settings.length * settings.problem.finest)
        return warnings or jumps_near_start(settings)


def check_matrix(settings: Settings) -> None:
    """Raises if an implicit method cannot hold its matrix."""
    recipe_for(settings.method, settings.h, as_stepped(settings.V, settings.method), ())


def _directions(dim: int) -> np.ndarray:
    return np.eye(dim) if dim <= 12 else np.sin(1e3 * generic_point(dim))[None]


def _differences(
    f: Callable[[np.ndarray], Any], x: np.ndarray, length: float, slope: Any
) -> tuple[np.ndarray, np.ndarray]:
    """f's derivative along each direction, and a bound on its error. `slope` is |f'| |x|."""
    step = 1e-4 * length + 1e-7 * abs(x).max()
    moves = step * np.array([1.0, -1.0, 2.0, -2.0])[:, None, None] * _directions(len(x))
    values = f(x + moves)
    near, far = (values[0] - values[1]) / (2 * step), (values[2] - values[3]) / (4 * step)
    rounding = 1e-14 * (abs(values).max() + slope) / step
    return near, 10 * abs(near - far) + rounding + 1e-5 * abs(near)


def _check_gradient(V: Potential, x: np.ndarray, length: float) -> list[str]:
    g = V.gradient(x)
    given = _directions(V.dim) @ g
    found, error = _differences(V.energy, x, length, abs(g) @ abs(x))
    wrong = abs(given - found) > error + 1e-7 * abs(g).max()
    if not wrong.any():
        return []
    label = function_of(V, "gradient").label
    if (abs(given + found) <= error + 1e-7 * abs(g).max()).all():
        return [f"{label} is minus the derivative of the energy: a force. Change its sign"]
    k = int(wrong.argmax())
    entry = f"entry {k}" if len(given) == V.dim else "its value along one direction"
    return [
        f"{label} does not match the energy at x={checks.shown(x)}: {entry} is "
        f"{given[k]:.6g}, and finite differences give {found[k]:.6g}"
    ]


def _check_hessian(V: Potential, x: np.ndarray, length: float) -> list[str]:
    H, directions = hessian_matrix(V, x), _directions(V.dim)
    given = (H @ directions.T).T
    found, error = _differences(V.gradient, x, length, (abs(H) @ abs(x)).max())
    wrong = abs(given - found) > error + 1e-9 * abs(given).max()
    if not wrong.any():
        return []
    k, i = np.argwhere(wrong)[0]
    entry = f"entry [{i}, {k}]" if len(directions) == V.dim else f"a weighted sum of row {i}"
    force = (abs(given + found) <= error + 1e-9 * abs(given).max()).all()
    return [
        f"{function_of(V, 'hessian').label} does not match the gradient at x={checks.shown(x)}: "
        f"{entry} is {given[k, i]:.6g}, and finite differences give {found[k, i]:.6g}"
        + ". The signs are opposite: is the gradient a force?"
        * bool(force)
    ]
