"""The state from which tuning starts. It has no unit: every length comes from V and kT."""

import math
from dataclasses import replace

import numpy as np

from ..methods.names import NAMED
from ..model.curvature import curvatures
from ..model.geometry import full_space
from ..model.potential import Potential
from ..model.transforms.mobility import ArrayMobility
from ..sampling.diagnostics.drift import POINTER, is_gradient, may_be_no_gradient
from ..sampling.diagnostics.start import check_functions
from ..support.errors import warn
from ..support.integers import arange
from .adapters.curvature import least_credible, usable_stiffness
from .journal import Journal
from .request import Request, with_own_dynamics
from .sde.stages import first_sde_state
from .state import PLAIN, Curvature, State
from .symmetry import Symmetry
from .wells.starts import find_start

# The first curvature is probed with displacements in this range, which covers all usual units.
_SHORTEST, _LONGEST = 1e-30, 1e30
_STRIDE = 4.0, 4096.0  # Each length is between these factors longer than the last.
_DIGITS = 1e-9  # A smaller relative change may be lost in rounding.
_STARTS = 8  # The curvature is measured at up to this many rows of x0.


def _first_curvature(V: Potential, x: np.ndarray, kT: float, longest: float) -> float:
    """The secant curvature over the distance at which it stores kT, which suits x⁴ at 0 too.

    A gas may store nothing at any distance, so the search ends at about `longest`.
    """
    direction, g, (least, most) = np.sin(1.0 + arange(V.dim) ** 2), V.gradient(x), _STRIDE
    direction /= np.linalg.norm(direction)
    length = max(_DIGITS * abs(x).max(), _SHORTEST)
    while length < min(longest, _LONGEST):
        change = abs(V.gradient(x + np.outer([length, -length], direction)) - g).max()
        if not change * length < kT:
            break
        # Far below that distance the search can hurry, as change × length grows like its square.
        stride = (kT / (change * length)) ** 0.25 if change else least**2
        if not change and (_DIGITS * kT > length * abs(g).max() > 0):  # The move was rounded away.
            stride = most
        length *= min(max(least, stride), most)
    length /= least
    return float(np.fmax(kT / length**2, curvatures(V, x, length)[1]))


def fitted_to_drift(request: Request) -> Request:
    """If the drift is no gradient, all that was left open keeps the dynamics as they are."""
    base = request.base
    if base.is_sde or not may_be_no_gradient(base.problem.given):
        return request
    check_functions(base)
    if is_gradient(replace(base, h=1 / _first_curvature(base.V, base.x0[0], base.kT, math.inf))):
        return request
    warn(f"this is no gradient, since its Jacobian is not symmetric. It is run as it is. {POINTER}")
    base = replace(base, method=base.method if base.varying else NAMED["post-midpoint"])
    return with_own_dynamics(replace(request, base=base, control_is_open=False), is_gibbs=False)


def first_state(request: Request) -> State:
    """It checks the user's functions, and takes half the stable step at the curvature of x0."""
    if request.keeps_dynamics:
        return first_sde_state(request)
    base = request.base
    problem = base.problem.rescaled(request.rescaling, base.kT)
    problem, u = problem.moving(request.mobility), problem.from_unscaled(base.x0)
    z = problem.from_unbounded(np.array([*{row.tobytes(): row for row in u}.values()][:_STARTS]))
    doubts = check_functions(replace(base, problem=problem, x0=z[:1]), request.phi)
    symmetry = Symmetry.of(problem)
    longest = max(full_space(problem.given).sides, default=math.inf) / problem.finest
    curvature = max(_first_curvature(problem.V, point, base.kT, longest) for point in z)
    curvature = max(curvature, least_credible(problem, symmetry, base.kT))
    if request.learns_mobility:  # With one from the start, all pilots share their compiled code.
        uniform = ArrayMobility.of_factor(np.full(u.shape[1], curvature**-0.5))
        problem, curvature = problem.moving(uniform), 1
    limits = {"stability": usable_stiffness(PLAIN) / curvature / 2}
    return State(
        request, problem, u, symmetry, Curvature(curvature, curvature, curvature), limits,
        control=request.control, learns_mobility=request.learns_mobility, doubts=tuple(doubts),
    )  # fmt: skip


def started(request: Request, journal: Journal) -> State:
    """The first state, at the points that descents from x0 and from random starts have reached."""
    start, base = find_start(request), request.base
    for note in start.notes:
        journal.note(note)
    u = start.points[arange(base.trajectories) % len(start.points)]
    state = first_state(replace(request, base=replace(base, x0=u)))
    return replace(state.doubting(start.doubts), left_out=start.left_out)
