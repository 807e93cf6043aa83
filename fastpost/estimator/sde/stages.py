"""The warm-up of dynamics that must be kept, as data. docs/sde.md describes it."""

from dataclasses import replace

from ...model.sde.edges import edges_of
from ...sampling.diagnostics.start import check_functions
from ..adapters import given, mixing, scales
from ..request import Request
from ..schedule import Stage
from ..state import Curvature, State
from ..symmetry import Symmetry
from . import attractors, fates, features, steps, structure
from .structure import Structure

_STARTS = 8  # The first step is fitted to up to this many rows of x0.


def first_sde_state(request: Request) -> State:
    """It checks the user's functions, and takes a step that is stable at x0."""
    problem = request.base.problem.moving(request.mobility)
    base = replace(request.base, problem=problem, x0=problem.from_unbounded(request.base.x0))
    doubts = check_functions(base, request.phi and problem.mobile(request.phi))
    h = steps.first_step(base.dynamics, base.x0[:_STARTS], base.sigma)
    plain, V = Symmetry.of(problem), base.dynamics
    ends = Structure(plain.flat, plain.periods, V, tuple(edges_of(V, base.x0)))
    method, curvature = request.method or base.method, Curvature(1 / (3 * h), 1 / (3 * h), 1.0)
    return State(
        request, problem, request.base.x0, ends, curvature, {"growth": h}, method,
        control=request.control, doubts=tuple(doubts),
    )  # fmt: skip


_ALIVE = fates.refuse_dead_noise, fates.refuse_absorption
_RATES = *_ALIVE, scales.forget_divergence, steps.measure_rates

SDE_WARM_UP = (
    Stage("structure", scales.longer_window, (structure.find_structure, *_RATES)),
    Stage(
        "time scales", scales.longer_window, _RATES, scales.settled,
        final=(
            structure.refuse_wandering_observable, fates.judge_tails, steps.hold_time_scale,
            steps.choose_trapezoid,
        ),
    ),
    Stage("checks", adapters=(given.check_derivatives,)),
    Stage(
        "other attractors", attractors.follow_drift,
        (attractors.start_at_attractors, attractors.look_for_escapes),
    ),
    Stage(
        "equilibrium", mixing.window,
        (mixing.judge_mixing, *_ALIVE, steps.measure_rates, mixing.lengthen_window),
        mixing.is_over,
        final=(fates.forgo_control_at_walls, features.resolve_noise, features.resolve_walls),
    ),
)  # fmt: skip
