"""What can go wrong with the steps of an SDE, or of a mobility that varies, and what mends it."""

import math

import numpy as np

from ...methods.base import RESOLVED, traits
from ...model.curvature import is_quadratic
from ...model.potential import Potential, name_of, remember, values_or_nan
from ...model.sde.dynamics import diffusion_at, drift_at, noise_of, variances_at
from ...model.sde.edges import Edge, absorbing_edge, is_natural, walls_in
from ...model.sde.rates import rates, step_lengths
from ...support.integers import arange, spread
from ..engine.plan import Plan
from ..engine.settings import Settings
from ..kernels.block import REFLECTED

_POINTS = 5  # The step is judged at this many of the last points.
OFTEN = 1e-3  # The bias of reflecting a smaller share of the steps is far below the step's own.
_REACH = np.array([0, 1, -1, 3, -3])[:, None]  # A step may go this many of its lengths.


def absorbing_warning(settings: Settings, edge: Edge) -> str:
    return (
        f"the state {name_of(settings.V, edge.i)} = {edge.end:g} is absorbing: trajectories reach "
        "it, and there they have no drift and no noise. So the only stationary state lies there. "
        "Add an inflow to the drift, or use fp.first_passage for the time that it takes"
    )


def _ends_passage(plan: Plan, V: Potential, x: np.ndarray, wall: Edge) -> bool:
    """Whether the run is a first passage, which is over at this wall."""
    if not (plan.sink.stops and (level := plan.sink.observable)):
        return False
    there = np.where(arange(x.shape[1]) == wall.i, wall.end, x)
    return bool((values_or_nan(level, V, there) >= 0).all())


def _reflection_warnings(
    plan: Plan, settings: Settings, x: np.ndarray, share: float, draws: int
) -> list[str]:
    """Reflections move about that `share` of the draws, which matters if it exceeds their noise."""
    V, walls = settings.V, []
    for wall in walls_in(V):
        if not _ends_passage(plan, V, x, wall):
            walls.append(wall)
            continue
        step = step_lengths(V, x, settings.h, settings.sigma)[wall.i]
        if np.median(abs(x[:, wall.i] - wall.end)) < 2 * step and not is_natural(V, x, wall):
            return [
                f"steps are reflected at {name_of(V, wall.i)} = {wall.end:g} before their passage "
                "is seen, so the times are late by order √h. Drop that bound"
            ]
    if not walls:
        return []
    if edge := absorbing_edge(V, x, walls):
        return [f"{absorbing_warning(settings, edge)}. Steps were reflected off it instead"]
    return [
        f"{100 * share:.2g}% of the steps were reflected at the bounds, or had a stage that was. "
        "That lowers the order to one or less. Compare with a smaller h, or use `estimate`, which "
        "bounds the bias"
    ] * bool(share > max(OFTEN, 1 / math.sqrt(draws)))


def _stability_warnings(settings: Settings, x: np.ndarray) -> list[str]:
    h, found = settings.h, rates(settings.dynamics, x, settings.length)
    greatest, least = float(np.median(found.max(axis=1))), float(np.median(found.min(axis=1)))
    if h * greatest > traits(settings.method).stability_limit:
        return [
            f"h={h:g} is unstable where the run ends, although nothing has overflowed. "
            f"{_smaller_step(settings, greatest)}"
        ]
    # The trapezoid's stiff modes take the time h²λ/4 to relax, in place of 1/λ.
    lingers = h * greatest > RESOLVED and h * h * greatest * least > 4 and found.shape[1] > 1
    if not lingers or is_quadratic(settings.V, x[0], settings.length):
        return []
    return [
        f"at h={h:g}, the stiff modes of 'trapezoid' relax more slowly than the slowest mode of "
        "the SDE, which biases a drift that is not linear. Give h below "
        f"{(greatest * least) ** -0.5:.2g}"
    ]


def sde_warnings(plan: Plan, settings: Settings, rows: np.ndarray, steps: int) -> list[str]:
    """Of the rows that have survived so many steps since the burn-in."""
    x, count = plan.positions(rows[spread(len(rows), _POINTS)]), rows[:, REFLECTED].sum()
    draws = len(rows) * max(steps, 1)
    key = settings.start_key, settings.h, settings.method, settings.kT, steps, len(rows)
    found = remember(settings.dynamics, "stability", key, lambda: _stability_warnings(settings, x))
    return found + (_reflection_warnings(plan, settings, x, count / draws, draws) if count else [])


def _smaller_step(settings: Settings, rate: float) -> str:
    stiff = ", or use 'trapezoid'" * (settings.is_sde and noise_of(settings.V).is_constant)
    stable = min(settings.h / 2, traits(settings.method).stability_limit / (rate or 1e-300))
    return f"Give h below {stable:.3g}{stiff * (not settings.method.implicit)}"


def is_undefined_near(settings: Settings, position: np.ndarray) -> bool:
    """Whether the drift or the diffusion is not finite within a step of this point."""
    V = settings.dynamics
    sizes = np.sqrt(settings.h * variances_at(V, position)) * settings.sigma
    near = (
        position
        + np.fmax(sizes + settings.h * abs(drift_at(V, position)), settings.length) * _REACH
    )
    undefined = np.isnan(diffusion_at(V, near)).any() or np.isnan(drift_at(V, near)).any()
    return bool(undefined and abs(position).max() < settings.far)


def sde_remedy(settings: Settings, position: np.ndarray, unsolved: bool) -> str:
    """For a trajectory that has failed in the step from this position."""
    V = settings.dynamics
    if is_undefined_near(settings, position):
        if settings.varying:
            return (
                "within a step of there, the mobility is not positive definite, or it or V is not "
                "defined. Give the potential bounds= that keep x where they are, or a smaller h"
            )
        return (
            "the drift or the diffusion is not defined within a step of there, as under a square "
            "root. Give the SDE bounds= that keep x where they are, and such a step is reflected"
        )
    if unsolved:
        return "Newton's method did not solve the implicit equation. Give a smaller h"
    rate = float(rates(V, settings.x0[:_POINTS], settings.length).max())
    return (
        f"it diverged. {_smaller_step(settings, rate)}. If that does not help, the drift may not "
        "confine it: check the sign, and give bounds= if a step can leave the region that it "
        "confines"
    )
