"""Rescales a funnel, fits that again as the draws improve, and drops it if it loses its race."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from ...methods.base import traits
from ...model.curvature import largest_curvatures
from ...model.potential import function_of, name_of, values_or_nan
from ...model.transforms.mobility import ArrayMobility
from ...model.transforms.rescaling import Rescaling
from ..funnels.fit import fitted
from ..funnels.hubs import Cloud, find_hubs
from ..probing import Values, hessian_pattern
from ..request import MAX_DENSE
from ..rivals import Rival, cheapest
from ..state import PLAIN, Curvature, Funnel, State
from ..window import Window
from .curvature import measure_curvature, usable_stiffness
from .method import explicit_rivals
from .mixing import has_mixed
from .scales import learn_scales

# A hub with less influence slows the mixing too little to be worth a rescaling. The noise's scale
# in a regression has about 1.
_WORTH = 3.0
_SLOW_STEPS = 1024  # A third of that will do, once a longer window than this has not mixed.
_AGAIN = 2.0  # After a fit that failed, a hub must show this many times the influence.
_MOST_FITS = 4
_SAME = 0.2  # A new fit is taken only if it moves the rescaled draws by this many sd.
_FAIR = 3  # A rescaling that has not mixed runs its race from this window of equilibrium on.
_STIFFEST = 1e4  # A good fit leaves curvatures near 1. One that leaves more than this has failed.
_POWER_STEPS = 4
_MOST_DENSE = 48  # The rescaled locals are nearly independent, so more need no full matrix.


def _applies(state: State) -> bool:
    """It is part of the mobility, and needs coordinates that are plain lines."""
    request, symmetry = state.request, state.symmetry
    plain = symmetry.is_linear and not symmetry.flat.size and not symmetry.closed.any()
    explicit = state.must_resolve and (not request.method or traits(request.method).must_resolve)
    covered = request.variable or state.problem.umbrella
    return request.learns_mobility and request.is_gibbs and plain and explicit and not covered


def _gradient(state: State) -> Values:
    V = state.problem.unscaled
    return functools.partial(values_or_nan, function_of(V, "gradient"), V)


def _fit(state: State, cloud: Cloud, hubs: dict[int, float]) -> Rescaling | None:
    problem, dim = state.problem, len(cloud.sd)
    layout = state.request.base.problem.declared_layout
    found = hessian_pattern(_gradient(state), layout, cloud.centre + cloud.widths, cloud.widths)
    if found is None and dim > MAX_DENSE:
        return None
    pattern = found.pattern() if found else np.ones((dim, dim))
    rescaling = fitted(
        _gradient(state), cloud, state.kT, np.array([*hubs]), pattern, problem.charted.bounds
    )
    if rescaling is None:
        return None
    return replace(rescaling, labels=tuple(name_of(problem.charted, i) for i in rescaling.hubs))


def _started_in(state: State, rescaling: Rescaling, cloud: Cloud) -> State:
    """Tuning starts again, from the same points in the new coordinates."""
    scales = np.ones(len(cloud.sd))
    scales[rescaling.hubs] = cloud.sd[rescaling.hubs] / math.sqrt(state.kT)
    problem = state.problem.rescaled(rescaling, state.kT)
    u = problem.from_unscaled(state.unscaled_points)
    problem, length = problem.moving(ArrayMobility.of_factor(scales)), math.sqrt(state.kT) / 8
    found = largest_curvatures(problem.V, problem.from_unbounded(u), length, _POWER_STEPS)
    greatest = max(1.0, float(found.max()))
    return State(
        replace(state.request, rescaling=rescaling, may_be_implicit=False), problem, u,
        state.symmetry, Curvature(greatest, greatest, 1.0),
        {"stability": usable_stiffness(PLAIN) / greatest}, control=state.control,
        learns_mobility=True, most_dense=_MOST_DENSE, doubts=state.doubts, left_out=state.left_out,
        funnel=Funnel(state.funnel.plain or state, state.funnel.fits + 1),
    )  # fmt: skip


def _is_new(state: State, rescaling: Rescaling, u: np.ndarray) -> bool:
    if (last := state.problem.rescaling) is None:
        return True
    moves = (rescaling.to_free(u) - last.to_free(u)).std(axis=0)
    return bool(np.sqrt(np.mean(moves**2) / state.kT) > _SAME)


def rescale_funnel(state: State, window: Window) -> tuple[State, str]:
    """The first draws seldom enter the neck. The fit does not need them to."""
    funnel, gradient = state.funnel, _gradient(state)
    settled = state.problem.rescaling and (not funnel.plain or has_mixed(state))
    if settled or funnel.fits >= _MOST_FITS or not _applies(state):
        return state, ""
    u = window.problem.moving(None).to_unscaled(window.some_points())
    cloud = Cloud.of(u, gradient(u), state.kT)
    slow = state.mixing and state.mixing.steps > _SLOW_STEPS and not has_mixed(state)
    least = max(_WORTH / (3 if slow or state.problem.rescaling else 1), _AGAIN * funnel.failed_at)
    if not (hubs := find_hubs(gradient, cloud, state.kT, state.problem.charted.bounds, least)):
        return state, ""
    most = max(hubs.values())
    if (rescaling := _fit(state, cloud, hubs)) and not _is_new(state, rescaling, u):
        return replace(state, funnel=replace(funnel, fits=funnel.fits + 2)), ""
    rescaled = rescaling and _started_in(state, rescaling, cloud)
    if not (rescaled and rescaled.curvature.greatest < _STIFFEST):
        return replace(state, funnel=replace(funnel, failed_at=most)), ""
    return rescaled, (
        f"Found a funnel, in which one sd of a scale changes the logarithms of the curvatures by "
        f"{most:.3g} in all. So {rescaling}."
    )


def _cost(state: State) -> float:
    rate = usable_stiffness(PLAIN) * state.curvature.least / state.curvature.greatest
    return min(rival.cost for rival in explicit_rivals(state.problem.V, rate))


def race_rescaling(state: State, window: Window) -> tuple[State, str]:
    """The coordinates as they were given are tuned and judged on the same draws."""
    plain = state.funnel.plain
    if not (plain and state.learns_mobility and (has_mixed(state) or state.windows >= _FAIR)):
        return state, ""
    z = plain.problem.from_unscaled(window.problem.to_unscaled(window.z))
    draws = Window(plain.problem, plain.method, plain.h, plain.kT, z, window.every)
    plain = replace(plain, u=draws.u[:, -1].copy(), trust=math.inf, funnel=Funnel(fits=_MOST_FITS))
    plain = measure_curvature(learn_scales(plain, draws)[0], draws)[0]
    rivals = Rival("the rescaling", _cost(state), state), Rival("none", _cost(plain), plain)
    best, note = cheapest(rivals)
    if best.choice is plain:
        return replace(plain, finished=frozenset(), mixing=None), note
    unbeaten = None if has_mixed(state) else state.funnel.plain
    return replace(state, funnel=replace(state.funnel, plain=unbeaten)), note
