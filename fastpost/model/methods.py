"""Methods as data: their names and coefficients. `fastpost.kernels` holds their steps."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

from .. import checks
from . import chebyshev
from .series import TERMS, Z

MAX_STAGES = 10_000
MAX_ORDER = TERMS - 4


class Linear(NamedTuple):
    """A method on V = γx²/2, at z = −γh: X' = AX + BQ, and X̄ = CX plus noise of variance D² σ²h.

    R is the stationary variance of X over the exact one.
    """

    A: Any
    B: Any
    R: Any
    C: Any
    D2: Any


class Method:
    """A step and its postprocessor."""

    @property
    def implicit(self) -> bool:
        """Whether it solves equations, and so needs the Hessian."""
        raise NotImplementedError

    def _linear(self, z: Any) -> Linear:
        """z is a number, an array or a power series."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """Its name in `METHODS`, or else its repr."""
        return _NAMES.get(self) or repr(self)

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Theta(Method):
    """A member of the postprocessed θ family (Vilmart, 2014). With f = −∇V and Q = σ√h ξ:

        X' = X + h(1−θ) f(X + aQ) + hθ f(X' + aQ) + Q
        X̄  = X + bh[(1−θ) f(X) + θ f(X̄)] + cQ

    Args:
        jacobian: Use cJ⁻¹Q for cQ, where J = I + hθH is the matrix of the last implicit solve.
        fresh_noise: Give the postprocessor a noise of its own.
    """

    theta: float
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    _: KW_ONLY
    jacobian: bool = False
    fresh_noise: bool = False

    def __post_init__(self) -> None:
        for name in ("theta", "a", "b", "c"):
            object.__setattr__(self, name, checks.real(name, getattr(self, name)))
        for name in ("jacobian", "fresh_noise"):
            object.__setattr__(self, name, bool(getattr(self, name)))
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta={self.theta:g} will not do; give a number from 0 to 1")
        if self.jacobian and self.theta == 0:
            raise ValueError("jacobian=True needs an implicit step; give a theta above 0")

    @property
    def implicit(self) -> bool:
        return self.theta > 0

    def _linear(self, z: Any) -> Linear:
        theta, a, b = self.theta, self.a, self.b
        J, K = 1 - theta * z, 1 - b * theta * z
        D = self.c / (K * J if self.jacobian else K)
        R = (1 + a * z) * (1 + a * z) / (1 + (0.5 - theta) * z)
        return Linear(
            (1 + (1 - theta) * z) / J, (1 + a * z) / J, R, (1 + b * (1 - theta) * z) / K, D * D
        )

    @classmethod
    def order_two(cls, theta: float, c: float, root: int = +1) -> Theta:
        """The method of order two with this θ and c. `root` chooses between the two values of a."""
        theta, c = checks.real("theta", theta), checks.real("c", c)
        if root not in (1, -1):
            raise ValueError(f"root={checks.shown(root)} will not do; give +1 or -1")
        # The two conditions differ by a² + (2θ − 1)a + 1/4 − θ/2 = 0.
        if 0 < theta < 0.5:
            raise ValueError(f"theta={theta:g} has no method of order two; give 0, or 1/2 to 1")
        a = 0.5 - theta + root * math.sqrt(max(0.0, theta * (theta - 0.5)))
        b = c * c + 0.25 - theta / 2 - a
        return cls(theta, a, b if abs(b) > 1e-15 else 0.0, c)


_ROOT2 = math.sqrt(2)
_A = (_ROOT2 - 1) / 2
_C = math.sqrt(2 * _ROOT2 - 1) / 2
POST_IMPLICIT = Theta(1, a=_A, b=_ROOT2 / 2, c=math.sqrt(4 * _ROOT2 - 1) / 2)


@dataclass(frozen=True)
class PostThermal(Method):
    """`post-implicit`, with the variance and the entropic force of stiff modes put back."""

    @property
    def implicit(self) -> bool:
        return True

    def _linear(self, z: Any) -> Linear:
        base, bw = POST_IMPLICIT._linear(z), -POST_IMPLICIT.b * z
        kept = bw / (1 + bw)
        return base._replace(D2=base.D2 + kept * kept / (4 - 2 * z))


@dataclass(frozen=True)
class PSKRock(Method):
    """The explicit, stabilised method of order two of Abdulle, Almuslimani and Vilmart (2018).

    A step takes `stages` + 2 gradients and no Hessian, and is stable for hλ up to about
    (2 − 4 damping / 3) stages².

    Args:
        stages: By default, chosen for each run from a short pilot. The result's `method` has it.
    """

    stages: int | None = None
    damping: float = 0.05

    def __post_init__(self) -> None:
        if self.stages is not None:
            object.__setattr__(self, "stages", checks.whole("stages", self.stages, 1, MAX_STAGES))
        object.__setattr__(self, "damping", checks.real("damping", self.damping, least=0))
        if self.damping > 1:
            raise ValueError(f"damping={self.damping:g} will not do; give a number from 0 to 1")

    @property
    def implicit(self) -> bool:
        return False

    @property
    def _coefficients(self) -> chebyshev.Coefficients:
        return chebyshev.coefficients(self.stages or 2, self.damping)

    def _stages_for(self, stiffness: float) -> int:
        """The fewest stages, and at least two, that are stable up to hλ = `stiffness`."""
        reach = chebyshev.coefficients(64, self.damping).reach / 64**2
        return max(2, math.ceil(math.sqrt(max(stiffness, 0) / reach)))

    def _linear(self, z: Any) -> Linear:
        c, _, kappa, mu, nu, _ = self._coefficients
        # Stage i is (1 + z p[i]) X + q[i] Q.
        p, q = [0 * z, mu[0] + 0 * z], [0 * z, kappa + mu[0] * nu[0] * z]
        for mu_i, nu_i in zip(mu[1:], nu[1:], strict=True):
            p = [p[1], mu_i * (1 + z * p[1]) + nu_i * p[1] + (1 - nu_i) * p[0]]
            q = [q[1], (mu_i * z + nu_i) * q[1] + (1 - nu_i) * q[0]]
        R = 2 * q[1] * q[1] / (p[1] * (2 + z * p[1]))
        return Linear(1 + z * p[1], q[1], R, 1 + 0 * z, c * c + 0 * z)


@dataclass(frozen=True)
class LinearCorrected(Method):
    """A θ method's step, with the polynomial postprocessor that has this order for quadratic V.

    The postprocessor is X̄ = C(−hH) X about the minimum, and takes `order` − 1 gradients.
    """

    method: Any
    order: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", resolve(self.method))
        object.__setattr__(self, "order", checks.whole("order", self.order, 1, MAX_ORDER))
        if not isinstance(self.method, Theta):
            raise ValueError(f"method={self.method} will not do; give a member of the θ family")

    @property
    def implicit(self) -> bool:
        return bool(self.method.implicit)

    @property
    def _polynomial(self) -> tuple[float, ...]:
        return tuple(map(float, (self.method._linear(Z).R ** -0.5).terms[: self.order]))

    def _linear(self, z: Any) -> Linear:
        C = 0 * z
        for coefficient in reversed(self._polynomial):
            C = C * z + coefficient
        step: Linear = self.method._linear(z)
        return step._replace(C=C, D2=0 * z)

    def __repr__(self) -> str:
        return f"LinearCorrected({recorded(self.method)!r}, {self.order})"


METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "euler": Theta(0),
        "leimkuhler-matthews": Theta(0, a=0.5, c=0.5),
        "post-drift": Theta(0, a=0.5, b=-0.25),
        "trapezoid": Theta(0.5),
        "implicit-euler": Theta(1),
        "post-noise": Theta(1, a=_A, c=_C),
        "post-jacobian": Theta(1, a=_A, c=_C, jacobian=True),
        "post-implicit": POST_IMPLICIT,
        "post-thermal": PostThermal(),
        "psk-rock": PSKRock(),
    }
)
_NAMES = {method: name for name, method in METHODS.items()}
DEFAULT = "leimkuhler-matthews"


def resolve(method: Any) -> Method:
    """A method from its name, in any letter case and with `_` or `-`, or from itself."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method={checks.shown(method)} will not do; give a name or an fp.Theta")
    name = method.strip().lower().replace("_", "-")
    if name not in METHODS:
        raise ValueError(
            f"method={checks.shown(method)} is unknown. {checks.nearest(name, METHODS)}"
        )
    return METHODS[name]


def theta_of(method: Method) -> Theta | None:
    """The member of the θ family whose step this method takes as it stands, if there is one."""
    inner = method.method if isinstance(method, LinearCorrected) else method
    return inner if isinstance(inner, Theta) else None


def recorded(method: Method) -> str | Method:
    """As results give it: its name, or itself if it has none. Either will do as `method=`."""
    return _NAMES.get(method, method)


def parse(text: str) -> Method:
    """A method from its name or its repr. Nothing in the text is run."""
    classes = {kind.__name__: kind for kind in (Theta, PSKRock, LinearCorrected)}

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            keywords = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
            return classes[node.func.id](*map(value, node.args), **keywords)
        return ast.literal_eval(node)

    if "(" not in text or len(text) > 1000:
        return resolve(text)
    try:
        return resolve(value(ast.parse(text.strip(), mode="eval").body))
    except (SyntaxError, KeyError, TypeError, RecursionError, MemoryError):
        raise ValueError(
            f"method={checks.shown(text)} will not do; write it like Theta(0.75, a=0.1), "
            "PSKRock(stages=10) or LinearCorrected('euler', 3)"
        ) from None
