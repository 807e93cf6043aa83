"""Tries a potential's functions at x0, and checks them against each other, before any step."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from ..engine.settings import Settings
from ..methods.corrected import LinearCorrected
from ..methods.thermal import PostThermal
from ..model.curvature import hessian_matrix, is_quadratic
from ..model.potential import MAX_MATRIX_ENTRIES, Potential, function_of, known_functions, remember
from ..tracing.function import generic_point
from ..tracing.jumps import find_jump
from ..tracing.traced import WHY, TracedFunction
from ..tracing.user import UserFunction

MAX_THERMAL_DIM = 256


def check_start(settings: Settings) -> list[str]:
    """Raises if the run cannot start, and gives the texts of warnings."""
    x, method = settings.x0[0], settings.method
    key = (x.tobytes(), settings.kT > 0, method.implicit, type(method))
    return list(remember(settings.V, "start", key, lambda: _examine(settings, x)))


def _examine(settings: Settings, start: np.ndarray) -> list[str]:
    """The user's own functions, in the user's own coordinates."""
    V, implicit, x = (
        settings.problem.given,
        settings.method.implicit,
        settings.problem.to_user(start),
    )
    if implicit:
        check_matrix(settings)
    for role in ("gradient", "hessian")[: 1 + implicit]:
        function = function_of(V, role)
        if not np.isfinite(function.values(V.params, x[None])).all():
            raise ValueError(
                f"{function.label} is not finite at x0={checks.shown(x)}; "
                "start from another x0, or mend the function"
            )
    warnings = []
    # Away from x0, which is often a point of symmetry where mistakes cancel.
    near = start + settings.length * (generic_point(V.dim) - 0.2)
    point = settings.problem.to_user(near)
    _check_tracing(V, np.stack([x, point]), settings.kT or 1.0)
    for check, role in ((_check_gradient, "energy"), (_check_hessian, "hessian")):
        by_hand = isinstance(known_functions(V).get(role), UserFunction)
        if by_hand and (implicit or role == "energy"):
            function_of(V, role).values(V.params, x[None])
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):
                warnings += check(V, point, settings.length)
    if isinstance(settings.method, LinearCorrected):
        if not is_quadratic(settings.V, near, settings.length):
            warnings.append(f"V is not quadratic, so {settings.method} has order one at best")
    return warnings + _check_continuity(settings, start)


def _check_tracing(V: Potential, points: np.ndarray, kT: float) -> None:
    energy = known_functions(V).get("energy")
    if isinstance(energy, TracedFunction) and isinstance(energy.source, UserFunction):
        if energy.differs(V.params, points, floor=1e-9 * kT):
            raise ValueError(
                f"{energy.source.label} gives one value at x0 when it is traced, and another on "
                f"numbers. {WHY}"
            )


def check_matrix(settings: Settings) -> None:
    V, method = settings.V, settings.method
    if function_of(V, "hessian").size > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"dim={V.dim} gives {method} a matrix of over {MAX_MATRIX_ENTRIES:,} entries; "
            "give the potential a small bandwidth, or use an explicit method such as 'psk-rock'"
        )
    if isinstance(method, PostThermal) and V.dim > MAX_THERMAL_DIM:
        raise ValueError(
            f"post-thermal takes dim Hessians a step, banded or not, and dim={V.dim} is over its "
            f"limit of {MAX_THERMAL_DIM}; use 'psk-rock'"
        )


def _check_continuity(settings: Settings, start: np.ndarray) -> list[str]:
    V, energy = settings.problem.given, known_functions(settings.problem.given).get("energy")
    if not isinstance(energy, TracedFunction) or energy.is_heavy(V.params) or settings.kT == 0:
        return []
    distances = settings.length * np.append(0, 2.0 ** np.arange(-2, 10))[:, None]
    for direction in (generic_point(V.dim), *_directions(V.dim)[:3]):
        for sign in (1, -1):
            line = settings.problem.to_user(start + sign * distances * direction)
            if found := find_jump(energy, V.params, line, settings.kT):
                return [
                    f"the energy jumps by {found[1]:.3g} at x={checks.shown(found[0].round(9))}. "
                    "Trajectories feel only its gradient, and ignore that; make it continuous, "
                    "or give the potential bounds= in place of a wall"
                ]
    return []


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
