"""A mobility M(x) that varies, as the SDE with f = −M∇V + kT div M and g gᵀ = M.

Its stationary density is exp(−V/kT) for any M. As a constant mobility does, it acts on the
unbounded coordinates, although it is a function of the user's.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...compiler.arrays.slopes import directional, own_slopes
from ...compiler.tracing.function import Function, generic_point
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Pipeline
from ...compiler.tracing.traced import digests_of
from ...support import checks
from ..chart import Chart
from ..derivatives import reason_for
from ..domain import KT
from ..potential import Potential, function_of, remember, space_of
from ..sde.coefficients import MAX_ENTRIES, Derived, source_of, traced
from ..sde.dynamics import Dynamics
from ..space import Space
from .domain import Coordinates
from .mobility import ASYMMETRY
from .problem import Problem


def _to_user(dim: int, domain: Coordinates | None, chart: Chart | None, x: Any) -> Any:
    u = domain.to_user(x[:dim]) if domain else x[:dim]
    return chart.point(u) if chart else u


def _minus_drift(M: Any, x_g: Any, values: dict[str, Any]) -> Any:
    """From x and ∇V side by side."""
    dim = len(x_g) // 2
    if M.ndim < 2:
        return M * x_g[dim:] - values[KT] * own_slopes(M, x_g, dim)
    M = (M + M.T) / 2
    divergence = sum(directional(M[:, j], x_g, unit) for j, unit in enumerate(np.eye(dim)))
    return M @ x_g[dim:] - values[KT] * divergence


def _root(M: Any, x: Any, values: dict[str, Any]) -> Any:
    return np.sqrt(M) if M.ndim < 2 else np.linalg.cholesky((M + M.T) / 2)


class VaryingMobility:
    """What a user gave as `mobility`, if that is a function or has formulas.

    Attributes:
        function: M, of the user's coordinates.
    """

    def __init__(self, given: Any, V: Potential) -> None:
        space = space_of(V)
        self._source, dim = source_of("mobility", given, space, V.params), space.charted.dim
        try:
            self.function: Function = traced("mobility", self._source, V.dim, V.params)
        except Exception as error:
            raise ValueError(
                f"cannot derive the divergence of {reason_for(self._source, error)}. You can also "
                "write the whole drift yourself, for fp.SDE"
            ) from error
        if self.function.shape not in ((), (dim,), (dim, dim)) or self.function.size > MAX_ENTRIES:
            raise ValueError(
                f"{self.function.label} gives a value of shape {self.function.shape}; with "
                f"dim={dim} give a number, {dim} of them, or a {dim} × {dim} matrix of up to "
                f"{MAX_ENTRIES:,} entries"
            )
        self.digest = digests_of(self.function)[0]

    @functools.cached_property
    def _sources(self) -> dict[Any, tuple[Derived, Derived]]:
        """For each change of coordinates, so that all temperatures share their recordings."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sources"}

    def __repr__(self) -> str:
        return "a function of x"

    def check_for(self, V: Potential) -> None:
        """Raises unless it can serve this potential too, as one from a tuning is asked to."""
        if self.function.dim != V.dim or not set(self._source.names) <= set(V.params):
            raise ValueError(
                "this mobility is from the tuning of a potential with another dim or other "
                "parameters; give the function itself"
            )

    def check_at(self, problem: Problem, z: np.ndarray) -> None:
        """Raises unless M is positive definite at this start, and is symmetric beside it too."""
        V, label = problem.given, self.function.label
        x = problem.to_user(np.stack([z, z + 1e-3 * generic_point(len(z))]))
        M = self.function.values(V.params, x).reshape(2, *self.function.shape)
        if M.ndim == 3 and (abs(M - M.swapaxes(1, 2)) > ASYMMETRY * abs(M).max()).any():
            raise ValueError(
                f"{label} is not symmetric near x0; return the matrix itself, and not its factor"
            )
        if not np.isfinite(M[0]).all() or not np.all(
            (np.linalg.eigvalsh(M[0]) if M.ndim == 3 else M[0]) > 0
        ):
            raise ValueError(
                f"{label} is {checks.shown(M[0])} at {space_of(V).place(x[0])}, which is not "
                "positive definite; start from another x0, or mend the function"
            )

    def _dynamics(self, problem: Problem, kT: float) -> Dynamics:
        V, changes = problem.V, (problem.domain, problem.chart)
        if changes not in self._sources:
            place = functools.partial(_to_user, V.dim, *changes)
            self._sources[changes] = (
                Derived(self._source, _minus_drift, place, [KT]),
                Derived(self._source, _root, place),
            )
        params, (drift, root) = V.params.replaced(Parameters({KT: kT})), self._sources[changes]
        gradient, last = function_of(V, "gradient"), traced("mobility", drift, 2 * V.dim, params)
        minus_f = Pipeline(gradient, V.dim, [(gradient, 0), (last, 0)])
        g = traced("mobility", root, V.dim, params)
        return Dynamics(minus_f, g, Space(V.dim), params, name=V.name)

    def dynamics(self, problem: Problem, kT: float) -> Dynamics:
        """In the problem's free coordinates."""
        return remember(
            problem.V, "varying mobility", (self.digest, kT), lambda: self._dynamics(problem, kT)
        )
