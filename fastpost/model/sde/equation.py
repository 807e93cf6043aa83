"""The public `SDE`."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...compiler.arrays.slopes import directional, own_slopes
from ...compiler.simd.compiler import require_jit
from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import NO_PARAMETERS, Parameters
from ...compiler.tracing.pipeline import Pipeline
from ...support import checks
from ..derivatives import reason_for
from ..domain import check_domain
from ..parameters import check_params
from ..periods import check_periods
from ..potential import Potential, check_potential, known_functions, parameter_facts, values_at
from ..space import MAX_DIM, Space
from .coefficients import Derived, diffusion_of, dim_of, drift_of, traced
from .dynamics import Dynamics, bounds_of
from .walls import apart

_MINUS = Own(np.negative)


def _first_half(x_f: Any) -> Any:
    return x_f[: len(x_f) // 2]


def _minus_ito_drift(g: Any, x_f: Any, _: Any) -> Any:
    """−f − ½ Σ_a (g_a·∇) g_a, from x and Stratonovich's f side by side."""
    dim = len(x_f) // 2
    if g.ndim < 2:
        return -x_f[dim:] - g * own_slopes(g, x_f, dim) / 2
    return -x_f[dim:] - sum(directional(g[:, a], x_f, g[:, a]) for a in range(g.shape[1])) / 2


def _minus_drift(f: Function, g: Function, params: Parameters, stratonovich: bool) -> Function:
    """In Itô's sense."""
    dim, source = f.dim, getattr(g, "source", g)
    if not stratonovich:
        return Pipeline(f, dim, [(f, 0), (_MINUS.of(dim, NO_PARAMETERS, f.label), dim)])
    try:
        last = traced("drift", Derived(source, _minus_ito_drift, _first_half), 2 * dim, params)
    except Exception as error:
        raise ValueError(
            f"stratonovich=True needs the derivative of {reason_for(source, error)}. You can also "
            "add ½ Σ (g_a·∇) g_a to the drift yourself, for the columns g_a of the diffusion"
        ) from error
    return Pipeline(f, dim, [(f, 0), (last, 0)])


class SDE:
    """The equation dX = f(X) dt + g(X) dW, in Itô's sense. It never changes once it is made.

    Every run, `sweep`, `tune`, `estimate` and `quantiles` take it in the place of V, with no `kT`.
    Its time is physical. Its methods are "post-midpoint", which is the default, "euler", and where
    g is constant "trapezoid" or a `Scheme`.

    Args:
        drift: f, as a list with a formula for each coordinate; or as a function of x and of
            parameters by name, in any form that a potential's gradient may have.
        diffusion: g, as a number, a vector for a diagonal, or a matrix with a column for each
            noise. Entries may be 0, or formulas. Or give a function of x and of parameters by name,
            which returns any of the three.
        dim: The number of coordinates. By default, the length of a list, or the highest one in a
            drift that uses x only as `x[0]`, `x[1]` and so on.
        params: Numbers, arrays and tables of pandas, by name. They are copied.
        bounds: Reflecting walls, in the forms that a potential's bounds have. A step or a stage
            that lands outside is reflected, so g need be defined only inside. A run warns if that
            happens often, since its order is then lower.
        periodic: Pairs in the same forms. f and g have the period high − low in each such
            coordinate, which is checked, and observables and results see it in [low, high).
        stratonovich: Read the equation in Stratonovich's sense. The term that this adds to the
            drift is derived from g.
        name: For messages and plots.
    """

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        *,
        dim: int | None = None,
        params: Mapping[str, Any] | None = None,
        bounds: Any = None,
        periodic: Any = None,
        stratonovich: bool = False,
        name: str | None = None,
    ) -> None:
        require_jit()
        if isinstance(drift, Potential):
            raise TypeError("drift is a potential, which every run takes as it is; give −∇V here")
        values = check_params(params)
        dim = dim_of(drift, diffusion, values) if dim is None else dim
        dim = checks.whole("dim", dim, 1, MAX_DIM)
        self._stratonovich = checks.flag("stratonovich", stratonovich)
        f, g = drift_of(drift, Space(dim), values), diffusion_of(diffusion, Space(dim), values)
        minus_f = _minus_drift(f, g, values, self._stratonovich)
        self._dynamics = Dynamics(
            minus_f, g, Space(dim), values, name=None if name is None else str(name)
        )
        self._dynamics = confined(self, bounds, periodic)._dynamics

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self._dynamics.dim

    @property
    def noises(self) -> int:
        """The number of independent Brownian motions in W."""
        return self._dynamics.noise.columns

    @property
    def params(self) -> Parameters:
        """The parameters, as a read-only mapping from names to values."""
        return self._dynamics.params

    @property
    def name(self) -> str | None:
        """Its name in messages and plots, if it has one."""
        return self._dynamics.name

    @property
    def bounds(self) -> dict[int, tuple[float, float]]:
        """The ends of each coordinate that has any, by index. A missing end is infinite."""
        return dict(bounds_of(self._dynamics))

    @property
    def periodic(self) -> dict[int, tuple[float, float]]:
        """The ends of each periodic coordinate, by index."""
        return self._dynamics.periodic

    @property
    def vectorized(self) -> bool:
        """Whether f and g run for many trajectories at once. If not, `repr` says why."""
        return self._dynamics.vectorized

    def with_params(self, /, **values: Any) -> SDE:
        """A copy with other values of some parameters. New numbers compile nothing again.

        Args:
            **values: The new values, by name. An array must keep its number of axes.
        """
        other: Any = copy.copy(self)
        other._dynamics = self._dynamics.with_params(**values)
        return other

    def drift(self, x: ArrayLike) -> np.ndarray:
        """f in Itô's sense, in the shape of x.

        Args:
            x: A point, or an array of points with the coordinates along its last axis.
        """
        return -self._dynamics.gradient(x)

    def diffusion(self, x: ArrayLike) -> np.ndarray:
        """g, as a matrix of shape (dim, noises) for each point.

        Args:
            x: A point, or an array of points with the coordinates along its last axis.
        """
        g, stack = values_at(self._dynamics, "diffusion", x)
        if self._dynamics.noise.is_diagonal:
            g = np.where(np.eye(self.dim, dtype=bool), g[..., None], 0.0)
        return g.reshape(*stack, self.dim, self.noises)

    def __deepcopy__(self, memo: Any) -> SDE:
        return self

    def __repr__(self) -> str:
        noise = self._dynamics.noise
        facts = [repr(self.name)] * (self.name is not None) + [f"dim={self.dim}"]
        kind = "constant" if noise.is_constant else "varying"
        facts += [f"{self.noises} {kind} noise{'s' * (self.noises > 1)}"]
        facts += ["Stratonovich"] * self._stratonovich
        for name, pairs in (("bounds", self.bounds), ("periodic", self.periodic)):
            facts += [f"{name}={checks.shown(pairs)}"] * bool(pairs)
        return f"<SDE {parameter_facts(self._dynamics, facts)}>"


def confined(sde: SDE, bounds: Any, periodic: Any) -> SDE:
    """The same equation with these bounds and periods, in place of its own."""
    own, other = sde._dynamics, copy.copy(sde)
    walls, circles = apart(check_domain(bounds, periodic, own.dim))
    functions, space = known_functions(own), Space(own.dim, circles)
    check_periods(space, functions, own.params)
    other._dynamics = Dynamics(
        functions["gradient"], functions["diffusion"], space, own.params, walls, own.name
    )
    return other


def check_model(V: Any) -> Potential:
    """What the engine runs for a potential or an SDE."""
    return check_potential(V._dynamics if isinstance(V, SDE) else V)
