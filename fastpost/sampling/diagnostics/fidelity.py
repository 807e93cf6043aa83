"""What runs must be what the user wrote: each compiled function is compared with Python's."""

import contextlib
import functools

import numpy as np

from ...compiler.tracing.comparison import Comparison
from ...compiler.tracing.function import Differs, Function, generic_point
from ...compiler.tracing.user import UserFunction
from ...methods.base import traits
from ...model.potential import function_of, known_functions, remember
from ...model.sde.dynamics import walls_of
from ...model.sde.walls import reflected
from ...support.errors import quietly
from ..engine.settings import Settings

# In lengths of a step. x0 itself is often a point of symmetry, or the edge of a branch.
_DISTANCES = np.array([1e-3, -1.0, 8.0, 1.0, -8.0, 64.0, -64.0])[:, None]
_NEAR = 5  # Of those. A difference only further out is mended if it can be, and else let be.
_LONGEST_LIST = 10_000


def _stepping(settings: Settings) -> list[Function]:
    """The functions that Python can check, of those that steps are made from."""
    V = settings.problem.given
    functions = [function_of(V, r) for r in ("gradient", "hessian")[: 1 + settings.takes_hessian]]
    functions += [function_of(V, "diffusion")] if settings.is_sde else []
    functions += [settings.varying.function] if settings.varying else []
    energy, umbrella = known_functions(V).get("energy"), settings.problem.umbrella
    tempered = umbrella is not None and None in umbrella.variable.parts
    stepped = tempered or traits(settings.method).is_exact
    energies = (
        [part for part in energy.written() if stepped or not part.is_by_hand] if energy else []
    )
    return [part for function in functions for part in function.written()] + energies


def _around_x0(settings: Settings) -> np.ndarray:
    direction = generic_point(settings.V.dim)
    moves = settings.length * _DISTANCES * direction
    moves[3:_NEAR, 1::2] *= -1
    points = settings.problem.to_user(settings.x0[0] + moves)
    walls = walls_of(settings.problem.given)
    return reflected(walls.low, walls.high, points) if walls else points


def _verified(
    function: Function, settings: Settings, varying: tuple[str, ...]
) -> tuple[str | None, list[str]]:
    """The way to compile it, and a warning if it then has a value where Python's has none."""
    params, points, floor = settings.problem.given.params, _around_x0(settings), 1e-9 * settings.kT
    reach = len(points) if function.is_by_hand else _NEAR
    try:
        way = function.verify(params, points[:reach], varying, floor)
    except Differs:
        if reach == _NEAR:
            raise
        way = function.verify(params, points[:_NEAR], varying, floor)
    source = function.sources()[0]
    near = {point.tobytes() for point in points[:_NEAR]}
    source.undefined = [(x, value) for x, value in source.undefined if x.tobytes() in near]
    invention = None if source.is_random else function.invention(params)
    return way, [f"{source.label} {invention}"] if invention else []


def check_compiled(
    settings: Settings, phi: Function | None = None, varying: tuple[str, ...] = ()
) -> list[str]:
    """Raises for a function that cannot be compiled as it is written, and gives warnings."""
    V, found = settings.problem.given, []
    for number, function in enumerate(_stepping(settings) + (phi.written() if phi else [])):
        source = function.sources()[0]

        # An observable is made anew for each call, so it is known by its code.
        key = (source.snapshot.digest, settings.start_key, varying)
        verify = functools.partial(_verified, function, settings, varying)
        way, warnings = remember(V, f"compiled {number} {function.role}", key, verify)
        found += warnings
        if V.params.lists:
            found += remember(V, "lists", key, functools.partial(_as_lists, source, settings))
        if function.is_by_hand:
            function.adopt(way, V.params)
            found += [
                f"{function.label} draws random numbers of its own, so the seed no longer fixes "
                "the path, and no checkpoint or comparison of step sizes can be trusted. Draw "
                "them beforehand, and pass them in params"
            ] * source.is_random
    energy = known_functions(V).get("energy")
    if isinstance(energy, UserFunction):  # It is compiled only if it must be.
        remember(V, "energy", None, lambda: _refuse_frozen_draws(energy, settings))
    return found


def _as_lists(source: UserFunction, settings: Settings) -> list[str]:
    """Lists have always become arrays, so a function that minds is warned of and not refused."""
    params, x = settings.problem.given.params, _around_x0(settings)[1]
    names = [name for name in source.names if name in params.lists]
    if not names or params.count(names) > _LONGEST_LIST:
        return []
    with contextlib.suppress(Exception), quietly():  # Most such functions need their arrays.
        if source.is_heavy(params):
            return []
        values, out = source.given(params) | {n: params[n].tolist() for n in names}, source.blank()
        result = source.call(source.snapshot.run, x.copy(), values, out)
        found = source.flattened(out if source.output else result)
        expected = source.interpret(x, params)
        if not np.allclose(found, expected, 1e-6, 1e-9 * abs(expected).max(), equal_nan=True):
            return [
                f"{source.label} gets {' and '.join(names)} as arrays, and gives another value "
                "with the lists that were given, which + joins and * repeats. Give np.array(...)"
            ]
    return []


def _refuse_frozen_draws(energy: UserFunction, settings: Settings) -> None:
    params, points = settings.problem.given.params, _around_x0(settings)[:2]
    if not energy.is_heavy(params) and Comparison(energy, params, points).random:
        energy.verify(params, points)


def later_differences(settings: Settings, phi: Function | None, x: np.ndarray) -> list[str]:
    """The same comparison where trajectories ended. By then a refusal would lose the run."""
    params, points = settings.problem.given.params, settings.problem.to_user(x)
    for function in _stepping(settings) + (phi.written() if phi else []):
        source = function.sources()[0]
        if not (source.is_slow or source.is_random):
            fault = function.fault(params, points, 1e-9 * settings.kT)
            if fault := fault or function.invention(params):
                return [f"where trajectories ended, {source.label} {fault}"]
    return []
