"""All that tuning has chosen and measured so far. An adapter makes a new state from the last."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..compiler.sparse.colouring import Colouring
from ..compiler.sparse.factored import Factored
from ..compiler.tracing.function import Function
from ..methods.baoab import with_persistence
from ..methods.base import RESOLVED, Method, step_cost, step_time, traits
from ..methods.names import DEFAULT, METHODS, name_or_method
from ..model.potential import Potential, function_of, known_functions
from ..model.transforms.control import Variates
from ..model.transforms.problem import Problem
from ..model.transforms.rescaled import with_rescaling
from ..results.tuning import Tuning
from ..sampling.engine.plan import NOISE_WORK
from ..sampling.engine.settings import Settings
from ..sampling.runs.rock_stages import with_stages
from .mixing import Mixing
from .request import MAX_DENSE, Request
from .symmetry import Symmetry
from .umbrellas.learner import Learner
from .variates.effort import Effort
from .window import Observed, Window

PLAIN = METHODS[DEFAULT]
_DIFFUSIONS = 5  # A step of an SDE evaluates its diffusion about so many times.


def step_work(V: Potential, method: Method) -> float:
    """The operations in one step of one trajectory."""
    gradient = function_of(V, "gradient").work(V.params)
    g = known_functions(V).get("diffusion")
    noise = _DIFFUSIONS * g.work(V.params) if g else 0.0
    return (gradient + NOISE_WORK * V.dim) * step_cost(method, V.dim) + noise


@dataclass(frozen=True)
class Curvature:
    """Curvatures of V in free coordinates, where the mobility has been taken out.

    Attributes:
        greatest: The greatest that trajectories have met.
        usual: The median, over their present points, of the greatest at each point.
        least: That of the slowest mode: kT over the greatest variance of the draws.
    """

    greatest: float
    usual: float
    least: float


class Sparsity(NamedTuple):
    """What a sparse mobility needs of V's Hessian: the layout of its factor, and its colours."""

    layout: Factored
    colouring: Colouring


@dataclass(frozen=True)
class StepBias:
    """What `tune` has measured of the bias of its step.

    Attributes:
        bound: The most that it may be, in sd.
        times: The correlation times that the next window is to span, or 0 before the first.
        work: The operations that the windows have taken.
    """

    bound: float = math.inf
    times: float = 0.0
    work: float = 0.0


@dataclass(frozen=True, eq=False)
class Funnel:
    """How far the search for a rescaling has come.

    Attributes:
        plain: The state before the rescaling, until that has won its race.
        fits: Their number so far.
        failed_at: The influence of the strongest hub, when a fit last failed.
    """

    plain: State | None = None
    fits: int = 0
    failed_at: float = 0.0


@dataclass(frozen=True, eq=False)
class Leapfrogs:
    """How far the tuning of `HMC` has come.

    Attributes:
        time: That which the leapfrogs of a step are to span.
        unadjusted: The state before, with the method that it must beat.
        best: The state with the last, shorter time.
        cost: The gradients that an effective draw took in that.
        is_over: Whether the time has been found.
    """

    time: float
    unadjusted: State
    best: State | None = None
    cost: float = math.inf
    is_over: bool = False


@dataclass(frozen=True, eq=False)
class State:
    """It never changes, so a rival can start from it and be thrown away.

    Attributes:
        request: What the user gave, and what was left open.
        problem: The potential, with any umbrella, rescaling and mobility.
        u: Where the trajectories are, in unbounded coordinates, which no mobility changes.
        symmetry: The moves that leave V as it is.
        curvature: As the last window showed it.
        limits: Upper limits on h, by the name of their cause. h is the least of them.
        integrator: The method, unless there is a finite `friction`.
        friction: That of underdamped Langevin dynamics, whose method is `BAOAB`.
        control: The control variates.
        learns_mobility: Whether the mobility is still being learned.
        most_dense: It is a full matrix only with up to this many coordinates.
        sparsity: That of the Hessian, if the mobility that is learned is sparse.
        funnel: The search for a rescaling.
        trust: The most by which the last window was allowed to lengthen the step. An unstable step
            sets it to 1.
        change: The factor by which the last window changed the step, in the worst direction.
        steps: The length of the next window that waits for equilibrium.
        mixing: How well the last such window has mixed.
        observed: The observable at that window's draws.
        window: That window itself, if the request keeps it.
        learner: What learns the umbrella, if one is being learned.
        leapfrogs: The tuning of `HMC`, while that goes on.
        effort: What has gone into control variates so far.
        bias: That of the step, as far as `tune` has measured it.
        heavy_tails: Whether the density falls only like a power, in some direction.
        left_out: What the wells that were left may add to each mean.
        doubts: The texts of warnings. With any, an estimate cannot converge.
        finished: The names of the stages that are over.
        windows: The number of windows in the present stage, before the latest one.
    """

    request: Request
    problem: Problem
    u: np.ndarray
    symmetry: Symmetry
    curvature: Curvature
    limits: Mapping[str, float]
    integrator: Method = PLAIN
    friction: float = math.inf
    control: Variates | None = None
    learns_mobility: bool = False
    most_dense: int = MAX_DENSE
    sparsity: Sparsity | None = None
    funnel: Funnel = Funnel()
    trust: float = math.inf
    change: float = math.inf
    steps: int = 0
    mixing: Mixing | None = None
    observed: Observed | None = None
    window: Window | None = None
    learner: Learner | None = None
    leapfrogs: Leapfrogs | None = None
    effort: Effort | None = None
    bias: StepBias = StepBias()
    heavy_tails: bool = False
    left_out: np.ndarray | float = 0.0
    doubts: tuple[str, ...] = ()
    finished: frozenset[str] = frozenset()
    windows: int = 0

    @property
    def limit(self) -> str:
        """The name of the limit that sets h."""
        return min(self.limits, key=self.limits.__getitem__)

    @property
    def h(self) -> float:
        return self.limits[self.limit]

    def limited(self, name: str, h: float) -> State:
        """With this limit on h, in place of any of that name. A limit of inf lifts it."""
        return replace(self, limits={**self.limits, name: float(h)})

    @functools.cached_property
    def method(self) -> Method:
        if self.friction == math.inf:
            return self.integrator
        return with_persistence(math.exp(-self.friction * math.sqrt(2 * self.h)))

    @functools.cached_property
    def phi(self) -> Function | None:
        """The observable, as a function of the unbounded coordinates."""
        return self.request.phi and self.problem.moving(None).of_unscaled(self.request.phi)

    @functools.cached_property
    def dynamics(self) -> Potential:
        """What the steps follow, in free coordinates."""
        return replace(self.request.base, problem=self.problem).dynamics

    @property
    def unscaled_points(self) -> np.ndarray:
        return self.problem.moving(None).to_unscaled(self.u)

    @property
    def kT(self) -> float:
        return self.request.base.kT

    @property
    def must_resolve(self) -> bool:
        """Whether the method needs a step that resolves every mode."""
        return traits(self.integrator).must_resolve

    @property
    def resolves(self) -> bool:
        """Whether its step does resolve every mode."""
        return self.h * self.curvature.greatest <= RESOLVED

    @property
    def step_work(self) -> float:
        return step_work(self.dynamics, self.method)

    @property
    def gradients(self) -> int:
        """About as many as an explicit step takes."""
        return max(1, traits(self.method).leapfrogs)

    @property
    def rate(self) -> float:
        """The share of the slowest mode's relaxation time that one step covers."""
        return step_time(self.method, self.h * self.curvature.least)

    @property
    def correlation_steps(self) -> tuple[float, float]:
        """The correlation time in steps: of the observable, and of the slowest value watched."""
        assert self.mixing is not None
        own, slowest = (max(1.0, time / self.rate) for time in self.mixing.correlation_times)
        return own, slowest

    def moved(self, problem: Problem) -> State:
        """With another form of mobility. Until they are measured again, h and curvatures follow."""
        scale, was = (self.problem.finest / problem.finest) ** 2, self.curvature
        return replace(
            self, problem=problem, learns_mobility=False, trust=math.inf,
            limits={name: scale * h for name, h in self.limits.items()},
            curvature=Curvature(was.greatest / scale, was.usual / scale, was.least / scale),
        )  # fmt: skip

    def doubting(self, texts: list[str]) -> State:
        return replace(self, doubts=tuple(dict.fromkeys([*self.doubts, *texts])))

    def redoing(self, *stages: str) -> State:
        """With these stages to be run again."""
        return replace(self, finished=self.finished.difference(stages))

    def settings(self, **changes: Any) -> Settings:
        """Those of a run from this state."""
        chosen: dict[str, Any] = {
            "problem": self.problem, "method": self.method, "h": self.h, "control": self.control,
            "x0": self.problem.from_unbounded(self.u), "trajectories": len(self.u),
        }  # fmt: skip
        return with_stages(replace(self.request.base, **chosen | changes))

    def tuning(
        self, preferred_h: float, explanation: str, trusted_steps: float = math.inf
    ) -> Tuning:
        """As a run's keywords. A mobility that was left open is scaled to suit `preferred_h`."""
        request, base, h = self.request, self.request.base, self.h
        M: Any = request.given_mobility
        if request.mobility_is_open:
            h = request.h or preferred_h
            M = (self.problem.mobility.given if self.problem.mobility else 1.0) * (self.h / h)
            M = with_rescaling(self.problem.rescaling, M)
        keywords = {
            "x0": base.problem.to_user(self.unscaled_points), "trajectories": len(self.u),
            "kT": None if base.is_sde else base.kT,
            "method": name_or_method(self.settings().method), "h": h, "mobility": M,
            "noise": base.noise, "control": self.control, "umbrella": self.problem.umbrella,
        }  # fmt: skip
        return Tuning(keywords, explanation, request.given, trusted_steps)
