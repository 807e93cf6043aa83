"""A user's problem, and the equivalent one that kernels run, in *free* coordinates.

An umbrella changes the energy. Then bounds and periods give the first change of coordinates, the
rescaling of a funnel the second, and a mobility the third.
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
from ..observable import check_observable
from ..potential import Potential, declared_layout, known_functions, remember, space_of
from .domain import KT, Coordinates, coordinates_of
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


def _at_temperature(V: Potential, change: Coordinates | Rescaling, kT: float) -> Potential:
    """The energy of a change's Jacobian is kT times its logarithm."""
    return _Changed(V, change, V.params.replaced(Parameters({KT: kT})))


@dataclass(frozen=True, eq=False)
class Problem:
    """The potential that was `given`, and `V`: the same at one temperature, in free coordinates.

    Two lie between them. `unscaled` has the `umbrella` and the change of the `domain`. `unbounded`
    has the `rescaling` too, and lacks only the `mobility`. With none of those, the four are one.
    """

    given: Potential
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
        covered = V
        if umbrella is not None:
            key = umbrella.variable, umbrella.digest
            covered = remember(V, "umbrella", key, lambda: _Changed(V, umbrella, V.params))
        free, change = covered, None
        if (domain := space_of(V).domain) is not None:
            change = coordinates_of(domain)
            free = remember(covered, "free", kT, lambda: _at_temperature(covered, change, kT))
        rescaled = free
        if rescaling is not None:
            rescaled = remember(
                free, "rescaled", (rescaling.digest, kT),
                lambda: _at_temperature(free, rescaling, kT),
            )  # fmt: skip
        plain = cls(V, free, rescaled, rescaled, change, None, umbrella, rescaling)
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

    def to_user(self, z: np.ndarray) -> np.ndarray:
        u = self.to_unscaled(z)
        return self.domain.to_user(u) if self.domain else u

    def to_free(self, x: np.ndarray) -> np.ndarray:
        return self.from_unscaled(self.domain.to_free(x) if self.domain else x)

    @property
    def changes_coordinates(self) -> bool:
        return bool(self.domain or self.rescaling or self.mobility)

    @property
    def finest(self) -> float:
        """The least distance that a unit of any free coordinate stands for, bounds aside."""
        return self.mobility.finest if self.mobility else 1.0

    def resolves(self, z: np.ndarray) -> np.ndarray:
        """The mask of points that are not so near a bound that x has lost their digits."""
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
