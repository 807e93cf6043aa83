"""Checks that a potential has the periods that its domain says."""

from collections.abc import Callable, Mapping

import numpy as np

from ..compiler.tracing.function import Function, generic_point
from ..compiler.tracing.parameters import Parameters
from ..support.integers import arange
from .space import Space

_TOLERANCE = 1e-4  # Relative to how much V varies. It lets 3.14159 pass for π.
_POINTS = 12
_NODES = 4096  # Along one period.


def _points(space: Space, count: int) -> np.ndarray:
    """Scattered over the domain, and near 0 where it has no ends."""
    if space.chart:
        return np.array([*map(space.chart.point, _points(space.charted, count))])
    domain = space.domain
    assert domain is not None
    share = np.modf(generic_point(len(domain.low)) * np.sqrt(arange(2, count + 2))[:, None] * 7)[0]
    share, low, high = 0.05 + 0.9 * share, domain.low, domain.high
    start = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high - 2, -1))
    return start + share * np.where(np.isfinite(high - low), high - low, 2)


def _repeats(values: Callable[[np.ndarray], np.ndarray], x: np.ndarray, shift: np.ndarray) -> bool:
    before, after = values(x), values(x + shift)
    known = np.isfinite(before)
    usual = np.where(known, before, np.where(known, before, 0).max(axis=0))
    allowed = _TOLERANCE * np.ptp(usual, axis=0) + 1e-12 * abs(usual).max()
    return bool((abs(after - before) <= allowed)[known].all())


def _returns(slopes: Callable[[np.ndarray], np.ndarray], x: np.ndarray, shift: np.ndarray) -> bool:
    """Whether a periodic gradient has a periodic energy: a constant force would not."""
    count = max(16, min(_NODES, 2**22 // len(x)))
    along = slopes(x + np.outer((arange(count) + 0.5) / count, shift)) @ shift
    allowed = abs(np.diff(along)).sum() / count + _TOLERANCE * abs(along).mean() + 1e-12
    return not abs(along.mean()) > allowed


def check_periods(space: Space, functions: Mapping[str, Function], params: Parameters) -> None:
    if (domain := space.domain) is None or not domain.joined.any():
        return
    if "diffusion" in functions:
        for role in ("gradient", "diffusion"):
            _check(space, functions[role], params, functions[role].label, is_gradient=False)
    else:
        function = functions.get("energy") or functions["gradient"]
        _check(space, function, params, "V", is_gradient="energy" not in functions)


def _check(
    space: Space, function: Function, params: Parameters, name: str, is_gradient: bool
) -> None:
    domain = space.domain
    assert domain is not None
    period = np.where(domain.joined, domain.high - domain.low, 0)

    def values(x: np.ndarray) -> np.ndarray:
        return function.values(params, x)

    def holds(chosen: np.ndarray) -> bool:
        shift, x = np.zeros(function.dim), _points(space, _POINTS)
        shift[chosen] = period[chosen]
        return _repeats(values, x, shift) and (not is_gradient or _returns(values, x[0], shift))

    # Each coordinate is shifted with all the others, and apart from each of them in some set.
    every = np.flatnonzero(domain.joined)
    bits = range((len(every) - 1).bit_length())
    for chosen in (every, *(every[arange(len(every)) >> bit & 1 == 1] for bit in bits)):
        with np.errstate(all="ignore"):
            if holds(chosen):
                continue
            while len(chosen) > 1:
                first, second = np.array_split(chosen, 2)
                chosen = second if holds(first) else first
        i = chosen[0]
        if space.variables:
            raise ValueError(
                f"V does not have the period 2π in the angle {space.names.label(i)}. Write it with "
                "sines and cosines, or declare an Interval"
            )
        raise ValueError(
            f"{name} does not have the period {period[i]:g} in x[{i}], which periodic="
            f"({domain.low[i]:g}, {domain.high[i]:g}) says that it has. Give ends that are one "
            "period apart, or use bounds= to confine the coordinate"
        )
