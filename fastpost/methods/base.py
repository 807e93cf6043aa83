"""How a method describes itself to the layers above, which never ask for its class."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

RESOLVED = 2.0  # A step resolves a mode of curvature λ if hλ is at most this.
# An implicit or stabilised step costs roughly as much as this many plain explicit ones.
STIFF_STEP_COST = 8.0


class Linear(NamedTuple):
    """A method on V = γx²/2, at z = −γh: X' = AX + BQ, and X̄ = CX plus noise of variance D² σ²h.

    R is the stationary variance of X over the exact one.
    """

    A: Any
    B: Any
    R: Any
    C: Any
    D2: Any


class StiffModes(enum.Enum):
    """What a method does to a mode that its step does not resolve."""

    UNSTABLE = "makes it diverge"
    FROZEN = "takes away its thermal motion"
    INFLATED = "gives it too large a variance"
    RESTORED = "gives it the variance that it would have if it were harmonic"


@dataclass(frozen=True)
class Traits:
    """The facts about a method by which it is tuned and checked. λ is a curvature of V.

    Attributes:
        order: The bias of its averages falls like h to this power. It is inf for an exact method.
        stability_limit: The greatest hλ at which a step is stable.
        stiff_modes: What it does to a mode that its step does not resolve.
        accuracy_limit: The greatest hλ at which comparing step sizes still shows its bias.
        quadratic_limit: The same, if V is quadratic.
        persistence: The share of the velocity that a step keeps. It is 0 without inertia.
        has_gradient: Whether its step takes the gradient at X̄, and leaves that in `inputs.g`.
        theta: Its implicit equation has the matrix I + θhH. It is 0 for an explicit method.
        singular_share: The share of its steps in which that matrix may be nearly singular.
        needs_quadratic: Whether it reaches its order only if V is quadratic.
        stages: The number of stages of a stabilised method, once that is chosen.
        needs_stages: Whether each run must still choose its number of stages.
        max_dim: The most coordinates that it takes, unless the Hessian is sparse and traced.
        leapfrogs: The mean number of leapfrog steps in one of its steps, if it is made of those.
    """

    order: float
    stability_limit: float
    stiff_modes: StiffModes = StiffModes.UNSTABLE
    accuracy_limit: float = RESOLVED
    quadratic_limit: float = RESOLVED
    persistence: float = 0.0
    has_gradient: bool = False
    theta: float = 0.0
    singular_share: float = 1e-3
    needs_quadratic: bool = False
    stages: int | None = None
    needs_stages: bool = False
    max_dim: float = math.inf
    leapfrogs: int = 0

    @property
    def is_exact(self) -> bool:
        """Whether it accepts or rejects its steps, so that its draws have no bias."""
        return self.order == math.inf

    @property
    def must_resolve(self) -> bool:
        """Whether its step must resolve every mode, as that of a plain explicit method must."""
        return self.stiff_modes is StiffModes.UNSTABLE


class Method:
    """A step and its postprocessor. Each kind of method is a frozen dataclass.

    Its public members are a promise to users, so the package reads the rest through the functions
    below.
    """

    @property
    def implicit(self) -> bool:
        """Whether it solves equations, and so needs the Hessian."""
        return self._traits().theta > 0

    @property
    def name(self) -> str:
        """Its name, such as one in `METHODS`, or else its repr."""
        return NAMES.get(self) or repr(self)

    def _traits(self) -> Traits:
        raise NotImplementedError

    def _linear(self, z: Any) -> Linear:
        raise NotImplementedError

    def _decay(self, z: Any) -> Any:
        return abs(self._linear(z).A)

    def _cost(self, dim: int) -> float:
        return 1.0 if self._traits().must_resolve else STIFF_STEP_COST

    def _rescaled(self, ratio: float) -> Method:
        return self

    def _stabilised(self, stiffness: float) -> Method:
        return self

    def __str__(self) -> str:
        return self.name


NAMES: dict[Method, str] = {}  # names.py fills it in.


def as_built_in(method: Method) -> Method | None:
    """The same method as an instance of one of our classes, which kernels and files know.

    A user's subclass may fix coefficients and add constructors. There is none for one that has
    code of its own, since no kernel would run that.
    """
    kinds = type(method).__mro__
    own: Any = next(kind for kind in kinds if kind.__module__.startswith(f"{__package__}."))
    if own is Method:
        return None
    if own is type(method):
        return method
    members = (item for kind in kinds if kind not in own.__mro__ for item in vars(kind).items())
    if any(callable(value) and not name.startswith("__") for name, value in members):
        return None
    if not hasattr(own, "__dataclass_fields__"):
        plain = object.__new__(own)
        vars(plain).update(vars(method))
        return plain
    return own(**{field.name: getattr(method, field.name) for field in fields(own)})


def traits(method: Method) -> Traits:
    return method._traits()


def linear_form(method: Method, z: Any) -> Linear:
    """The method on a quadratic V. z is a number, an array or a power series."""
    return method._linear(z)


def decay(method: Method, z: Any) -> Any:
    """The factor by which a step shrinks the memory of the start, on a quadratic V."""
    return method._decay(z)


def step_cost(method: Method, dim: int) -> float:
    """The rough cost of a step, in explicit steps of one gradient."""
    return method._cost(dim)


def rescaled(method: Method, ratio: float) -> Method:
    """The method that follows the same dynamics when h is multiplied by this ratio."""
    return method._rescaled(ratio)


def stabilised(method: Method, stiffness: float) -> Method:
    """The method with enough stages to be stable at this hλ, or itself if it has no stages."""
    return method._stabilised(stiffness)


def step_time(method: Method, h: float) -> float:
    """The time of its dynamics that a step covers. With inertia, the time step is √(2h)."""
    known = traits(method)
    return max(1, known.leapfrogs) * math.sqrt(2 * h) if known.persistence or known.leapfrogs else h
