"""The keywords of `tune` and `estimate`: what was given, and what was left open."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..compiler.simd.parallel import LONG
from ..compiler.tracing.function import Function, generic_point
from ..methods.base import Method, traits
from ..model.potential import (
    Potential,
    function_of,
    known_functions,
    space_of,
)
from ..model.sde.coefficients import is_function
from ..model.sde.dynamics import walls_of
from ..model.sde.equation import SDE, check_model
from ..model.transforms.control import Variates
from ..model.transforms.mobilities import as_given
from ..model.transforms.mobility import Mobility
from ..model.transforms.problem import Problem
from ..model.transforms.rescaling import Rescaling
from ..model.transforms.umbrella import is_to_learn
from ..model.transforms.varying import VaryingMobility
from ..model.variable import Variable
from ..sampling.diagnostics.start import check_matrix
from ..sampling.engine.settings import Settings
from ..sampling.runs.averages import check_controlled
from ..sampling.runs.keywords import MAX_TRAJECTORIES, check_exact, check_keywords, rows_in
from ..support import checks, clock
from ..support.integers import arange
from .tangent import Tangent
from .tolerance import Tolerance
from .window import DRAWS, MOST_NUMBERS, Observed

MAX_DENSE = 512  # Up to this many coordinates, a window has enough draws for a full matrix.
TRAJECTORIES = 32  # They fill the lanes of one core, and give an error bar that is good to 13%.
# Every trajectory must mix, however loose the tolerance. So there are only 8 if V has over
# `MAX_DENSE` coordinates and its gradient takes over a million operations; if a window of 32
# would have too many numbers; or if V has neighbour lists, so that each fills the lanes by itself.
_FEWER, _COSTLY = 8, 1e6
# Their scatter gives the error bar. Thousands of particles get no more, since the average of so
# many has little noise, and nearly all the time goes to the wait for mixing.
LEAST_TRAJECTORIES = 4
# If the user asks for at most this many trajectories, an umbrella is learned with this many, and
# not with 32.
_CROSSING = 16


class GiveUp(clock.Stopped):
    """The goal is out of reach, for this reason."""


class Impossible(GiveUp):
    """What was asked for does not exist, so whatever else has gone wrong is no matter."""


@dataclass(frozen=True)
class Request:
    """The checked keywords. A method or an h of None is for tuning to choose.

    A `mobility` or a `control` of None may also mean that the user turned it off, so
    `mobility_is_open` and `control_is_open` say whether tuning chooses those.

    Attributes:
        base: The settings of pilots, with no mobility and no rescaling. They have each start at
            least twice, so that one copy can be heated.
        phi: The observable, as a function of the unscaled coordinates.
        given: The names of the keywords of a run that the user gave.
        variable: That on which to learn an umbrella. One that was learned before is in `base`.
        may_be_implicit: Whether tuning may choose an implicit method.
        may_temper: Whether an estimate may temper without being asked to.
        rescaling: That of a funnel, which was given with the mobility or has been fitted.
        unbiased: Whether the method must be exact. One that was given is used only in equilibrium.
        has_x0: Whether the user gave a start. If not, that of `base` only stands in for one.
        is_gibbs: Whether the density is known, as it is not for an SDE or a drift with a curl.
        cover: A box of the variable, which the umbrella must flatten.
        averages: Whether `phi` is averaged. If it is only counted in bins, its size is no matter.
        needs_mean: Whether `phi` must have a mean, as it need not if only its quantiles count.
        tempers: Whether an umbrella on the energy is tempering, or flattens it as any other does.
        hottest: A kT that tempering must reach.
        draws: The least number of draws of each trajectory, in a window that waits for mixing.
        patience: Such a window may cost up to this many gradients in each trajectory.
        tolerance: The goal for which control variates are fitted.
        most_effort: One fit of them may take this many operations.
        tangent_at: From the means of `phi` and their sd, to the tangent of the function of them
            that the tolerance is for.
        lightest: A tolerance in sd for weighing wells, if `tolerance` is not of the means.
        keeps_window: Whether the state is to hold its last window.
        needs_all_wells: Whether wells are also sought far out, and those that differ only by
            swapped labels all count. Z needs that, whatever the wells' means are.
    """

    base: Settings
    phi: Function | None
    given: frozenset[str]
    trajectories: int
    method: Method | None
    h: float | None
    mobility: Mobility | None
    given_mobility: Any
    control: Variates | None
    control_is_open: bool
    variable: Variable | None
    may_be_implicit: bool
    may_temper: bool
    rescaling: Rescaling | None = None
    unbiased: bool = False
    has_x0: bool = True
    is_gibbs: bool = True
    cover: np.ndarray | None = None
    averages: bool = True
    needs_mean: bool = True
    tempers: bool = True
    hottest: float = 0.0
    draws: int = DRAWS
    patience: float = math.inf
    tolerance: Tolerance | None = None
    most_effort: float = math.inf
    tangent_at: Callable[[np.ndarray, np.ndarray], Tangent] | None = None
    lightest: float | None = None
    keeps_window: bool = False
    needs_all_wells: bool = False

    @property
    def tolerance_for_wells(self) -> Tolerance:
        if self.lightest:
            return Tolerance.of((), tol=None, rtol=None, sd_tol=self.lightest)
        assert self.tolerance is not None
        return self.tolerance

    def tangent(self, observed: Observed) -> Tangent:
        return self.tangent_at(observed.mean, observed.sd) if self.tangent_at else Tangent()

    @property
    def keeps_dynamics(self) -> bool:
        """Whether tuning may choose only the step and the start, as for an SDE."""
        return not self.is_gibbs or self.base.varying is not None

    @property
    def mobility_is_open(self) -> bool:
        return self.given_mobility is None

    @property
    def learns_mobility(self) -> bool:
        return self.mobility_is_open and self.base.V.dim > 1

    @property
    def unadjusted_method(self) -> Method | None:
        """The method that was given, if it is one that takes the trajectories to equilibrium."""
        return None if self.unbiased else self.method

    @property
    def step_is_fixed(self) -> bool:
        return self.h is not None and not self.mobility_is_open


def _placeholder(V: Potential) -> np.ndarray:
    """A point inside any bounds, at which the observable shows its shape."""
    if space_of(V).has_units:
        raise ValueError("a molecule's shape does not follow from its energy alone; give x0")
    if walls := walls_of(V):
        return walls.near_middle(generic_point(V.dim))
    return Problem.of(V, 1.0).to_user(generic_point(space_of(V).charted.dim))


def refitted(control: Any) -> Any:
    """For a call that averages an observable of its own, to which a tuning's control is no use."""
    return None if control is True or isinstance(control, Variates) else control


def refuse_other_dynamics(V: Any, mobility: Any, name: str, remedy: str) -> None:
    """For a call that needs a Gibbs density, and changes the dynamics as it sees fit."""
    if isinstance(V, SDE):
        raise TypeError(f"{name} needs the Gibbs density of a potential, and V is an SDE")
    if is_function(mobility) or isinstance(mobility, VaryingMobility):
        raise ValueError(f"{name} changes the dynamics, so its mobility cannot vary. {remedy}")


def check_request(
    V: Any, observable: Any, x0: Any, trajectories: Any, h: Any, **options: Any
) -> Request:
    has_x0, V = x0 is not None, check_model(V)
    count = rows_in(V, x0 := x0 if has_x0 else _placeholder(V))
    control, mobility = options["control"], options["mobility"]
    umbrella, unbiased = (
        options["umbrella"],
        checks.flag("unbiased", options.pop("unbiased", False)),
    )
    is_variable = is_to_learn(umbrella)
    options |= {"steps": 1, "control": None if control is True else control}
    options |= {"umbrella": None if is_variable else umbrella}
    options |= {"noise": "single" if options["noise"] is None else options["noise"]}
    given = check_keywords(V, x0, 1.0 if h is None else h, count, options)
    if given.kT == 0 and given.is_sde:
        raise ValueError("a diffusion of 0 gives no density; give some noise, or use time_average")
    if given.kT == 0:
        raise ValueError("kT=0 has no density; give a kT above 0")
    if given.has_diffusion and (is_variable or unbiased):
        what = "an SDE" if given.is_sde else "a mobility that varies"
        raise ValueError(
            f"{what} keeps its dynamics, so it has no exact method and learns no umbrella; give "
            + ("umbrella=None" if is_variable else "unbiased=False")
        )
    variable = Variable.of("umbrella", umbrella, V, given.given_x0[0]) if is_variable else None
    if given.method.implicit:
        check_matrix(given)
    gradient = function_of(V, "gradient")
    costly = gradient.has_lists(V.params) or (
        V.dim > MAX_DENSE and gradient.work(V.params) > _COSTLY
    )
    unit = _FEWER if costly or TRAJECTORIES * V.dim * DRAWS > MOST_NUMBERS else TRAJECTORIES
    unit = LEAST_TRAJECTORIES if V.dim >= LONG and gradient.has_lists(V.params) else unit
    if trajectories is not None:
        trajectories = checks.whole("trajectories", trajectories, 1, MAX_TRAJECTORIES)
        if variable and trajectories <= _CROSSING:
            unit = min(unit, _CROSSING)
    total = unit * -(-2 * count // unit)
    problem = given.problem.rescaled(None, given.kT)
    u = problem.to_free(given.given_x0)[arange(total) % count]
    base = replace(given, problem=problem, trajectories=total, x0=u, control=None)
    phi = None if observable is None else problem.observable(observable, u[0])
    if phi:
        check_controlled(replace(base, control=given.control), phi)
    elif control is True:
        raise ValueError("control variates are fitted to an observable; give one")
    mobility = given.varying or as_given(mobility)
    method = None if options["method"] is None else given.method
    if unbiased and method and not traits(method).is_exact:
        raise ValueError(f"method={method} has a bias; give fp.HMC or 'mala', or unbiased=False")
    if unbiased:
        check_exact(V, given.kT, "unbiased=True")
    unbiased |= traits(given.method).is_exact
    kept = {"method": method, "h": h, "mobility": mobility, "trajectories": trajectories}
    request = Request(
        base, phi, frozenset(name for name, value in kept.items() if value is not None),
        trajectories or total, method, None if h is None else given.h, given.problem.mobility,
        mobility, given.control, control_is_open=control is None or control is True,
        variable=variable, may_be_implicit=method is None and not unbiased,
        may_temper=umbrella is None and "energy" in known_functions(V),
        rescaling=given.problem.rescaling, unbiased=unbiased, has_x0=has_x0,
    )  # fmt: skip
    return with_own_dynamics(request, is_gibbs=not given.is_sde) if given.has_diffusion else request


def with_own_dynamics(request: Request, is_gibbs: bool) -> Request:
    """With nothing left open that would change them."""
    return replace(
        request, is_gibbs=is_gibbs, may_be_implicit=False, may_temper=False,
        given_mobility=1.0 if request.mobility_is_open else request.given_mobility,
    )  # fmt: skip
