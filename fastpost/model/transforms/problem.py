"""A user's problem, and the equivalent one that kernels run, in *free* coordinates.

A chart takes the place of any variables that have constraints, and an umbrella changes the energy.
Then bounds and periods give the next change of coordinates, the rescaling of a funnel another, and
a mobility the last.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...compiler.simd.layouts import Layout
from ...compiler.tracing.function import Function
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import composed
from ...support import checks
from ..chart import Chart
from ..domain import KT
from ..observable import check_observable
from ..potential import Potential, declared_layout, function_of, known_functions, remember, space_of
from ..sde.dynamics import Dynamics
from .domain import Coordinates, coordinates_of
from .mobility import Mobility
from .rescaling import Rescaling
from .umbrella import Umbrella
from .weights import weights


class _Changed(Potential):
    def __init__(
        self,
        V: Potential,
        change: Umbrella | Coordinates | Rescaling | Mobility,
        params: Parameters,
    ) -> None:
        # A change that makes the Hessian dense has it made only on demand.
        fills = isinstance(change, Umbrella | Rescaling) or not getattr(change, "is_array", True)
        roles = (role for role in known_functions(V) if role != "hessian" or not fills)
        functions: Any = {role: change.transformed(V, role, params) for role in roles}
        super().__init__(**functions, dim=V.dim, params=params, name=V.name)
        self._given, self._change = V, change

    def _derive_hessian(self) -> Function:
        return self._change.transformed(self._given, "hessian", self.params)


class _InChart(Potential):
    def __init__(self, V: Potential, chart: Chart, kT: float) -> None:
        params, self._chart = V.params.replaced(Parameters({KT: kT})), chart
        self._energy = function_of(V, "energy")
        roles = "energy", "gradient"
        functions: Any = {role: chart.transformed(self._energy, role, params) for role in roles}
        super().__init__(**functions, dim=chart.dim, params=params, name=V.name)
        self._space = space_of(V).charted

    def _derive_hessian(self) -> Function:
        return self._chart.transformed(self._energy, "hessian", self.params)


def _covered(V: Potential, charted: Potential, umbrella: Umbrella) -> Potential:
    if chart := space_of(V).chart:
        own = umbrella.variable
        variable = remember(V, "charted variable", own, lambda: own.in_chart(chart, V))
        umbrella = replace(umbrella, variable=variable)
    return _Changed(charted, umbrella, charted.params)


def _at_temperature(V: Potential, change: Coordinates | Rescaling, kT: float) -> Potential:
    """The energy of a change's Jacobian is kT times its logarithm. An SDE has only periods."""
    if isinstance(V, Dynamics):
        return V.wrapped(change.function)
    return _Changed(V, change, V.params.replaced(Parameters({KT: kT})))


@dataclass(frozen=True, eq=False)
class Problem:
    """The potential that was `given`, and `V`: the same at one temperature, in free coordinates.

    Three lie between them. `charted` is in the coordinates of any chart, which the later ones keep
    in number and order, so its space has their names, bounds and periods. `unscaled` has the
    `umbrella` and the change of the `domain`. `unbounded` has the `rescaling` too, and lacks only
    the `mobility`. With none of those, the five are one.
    """

    given: Potential
    charted: Potential
    unscaled: Potential
    unbounded: Potential
    V: Potential
    domain: Coordinates | None = None
    mobility: Mobility | None = None
    umbrella: Umbrella | None = None
    rescaling: Rescaling | None = None

    @classmethod
    def of(
        cls, V: Potential, kT: float, mobility: Mobility | None = None,
        umbrella: Umbrella | None = None, rescaling: Rescaling | None = None,
    ) -> Problem:  # fmt: skip
        """A repeated call gives the same potentials, which remember what was checked of them."""
        charted = V
        if (chart := space_of(V).chart) is not None:
            charted = remember(V, "charted", kT, lambda: _InChart(V, chart, kT))
        covered = charted
        if umbrella is not None:
            key = umbrella.variable, umbrella.digest
            covered = remember(charted, "umbrella", key, lambda: _covered(V, charted, umbrella))
        free, change = covered, None
        if (domain := space_of(charted).domain) is not None:
            change = coordinates_of(domain)
            free = remember(covered, "free", kT, lambda: _at_temperature(covered, change, kT))
        rescaled = free
        if rescaling is not None:
            rescaled = remember(
                free, "rescaled", (rescaling.digest, kT),
                lambda: _at_temperature(free, rescaling, kT),
            )  # fmt: skip
        plain = cls(V, charted, free, rescaled, rescaled, change, None, umbrella, rescaling)
        if mobility is None:
            return plain
        return remember(plain.V, "mobility", mobility.digest, lambda: plain.moving(mobility))

    def moving(self, mobility: Mobility | None) -> Problem:
        """The same problem with another mobility."""
        V = self.unbounded
        return replace(
            self, V=_Changed(V, mobility, V.params) if mobility else V, mobility=mobility
        )

    def under(self, umbrella: Umbrella | None, kT: float) -> Problem:
        """The same problem with another umbrella."""
        return Problem.of(self.given, kT, None, umbrella, self.rescaling).moving(self.mobility)

    def rescaled(self, rescaling: Rescaling | None, kT: float) -> Problem:
        """The same problem with another rescaling, and with no mobility."""
        return Problem.of(self.given, kT, None, self.umbrella, rescaling)

    def heated(self, kT: float) -> Problem:
        """For a run at a higher kT, at which trajectories would otherwise gather at the bounds.

        A rescaled problem is heated as it is, since its hubs would run off.
        """
        return self if self.rescaling else self.under(self.umbrella, kT)

    @property
    def declared_layout(self) -> Layout | None:
        """That which the user gave for the Hessian, if it holds for the unbounded coordinates."""
        return None if self.rescaling else declared_layout(self.given)

    def to_unbounded(self, z: np.ndarray) -> np.ndarray:
        return self.mobility.to_user(z) if self.mobility else z

    def from_unbounded(self, u: np.ndarray) -> np.ndarray:
        return self.mobility.to_free(u) if self.mobility else u

    def to_unscaled(self, z: np.ndarray) -> np.ndarray:
        u = self.to_unbounded(z)
        return self.rescaling.to_user(u) if self.rescaling else u

    def from_unscaled(self, u: np.ndarray) -> np.ndarray:
        return self.from_unbounded(self.rescaling.to_free(u) if self.rescaling else u)

    @property
    def chart(self) -> Chart | None:
        return space_of(self.given).chart

    def to_charted(self, z: np.ndarray) -> np.ndarray:
        u = self.to_unscaled(z)
        return self.domain.to_user(u) if self.domain else u

    def to_user(self, z: np.ndarray) -> np.ndarray:
        y = self.to_charted(z)
        return self.chart.to_user(y) if self.chart else y

    def to_free(self, x: np.ndarray) -> np.ndarray:
        y = self.chart.to_free(x) if self.chart else x
        return self.from_unscaled(self.domain.to_free(y) if self.domain else y)

    def place(self, z: np.ndarray) -> str:
        """A point in the user's terms and to two digits, for a message."""
        return space_of(self.given).place(self.to_user(z), checks.roughly)

    @property
    def changes_coordinates(self) -> bool:
        return bool(self.chart or self.domain or self.rescaling or self.mobility)

    @property
    def finest(self) -> float:
        """The least distance that a unit of any free coordinate stands for, bounds aside."""
        return self.mobility.finest if self.mobility else 1.0

    def resolves(self, z: np.ndarray) -> np.ndarray:
        """The mask of points that are not so near a bound that x has lost their digits."""
        if origin := space_of(self.given).origin:
            return origin.resolves(self.to_user(z))
        if not self.domain:
            return np.ones(z.shape[:-1], dtype=bool)
        u = self.to_unscaled(z)
        with np.errstate(all="ignore"):
            lost = ~(abs(self.domain.to_free(self.domain.to_user(u)) - u) < 1e-9)
        lost[..., self.domain.circles] = False
        return ~lost.any(axis=-1)

    def mobile(self, function: Function) -> Function:
        """A function of the unbounded coordinates, as one of the free ones."""
        return composed(function, self.mobility.function) if self.mobility else function

    def of_unscaled(self, function: Function) -> Function:
        """A function of the unscaled coordinates, as one of the free ones."""
        return self.mobile(
            composed(function, self.rescaling.function) if self.rescaling else function
        )

    def of_user(self, function: Function) -> Function:
        """A function of the user's coordinates, as one of the free ones."""
        function = composed(function, self.chart.function) if self.chart else function
        return self.of_unscaled(
            composed(function, self.domain.function) if self.domain else function
        )

    def observable(self, given: Any, z: np.ndarray) -> Function:
        """What the user gave as `observable`, as a function of z. Its shape is that at this z."""
        return self.of_user(check_observable(given, self.given, self.to_user(z)))

    def weights(self, kT: float, wanted: Sequence[float] = ()) -> Function | None:
        """Of points of a run at kT, for that or for each `wanted` one. None without an umbrella."""
        if self.umbrella is None:
            return None
        return self.of_user(weights(self.umbrella, self.given, kT, wanted or [kT]))
