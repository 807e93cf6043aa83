"""An SDE as the engine sees it: a potential whose "gradient" is −f, and which has a diffusion."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...compiler.graph.band import bandwidth
from ...compiler.simd.layouts import Banded
from ...compiler.tracing.function import Function
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import composed
from ...compiler.tracing.traced import TracedFunction
from ..derivatives import reason_for
from ..domain import Domain
from ..potential import Potential, function_of, values_or_nan
from ..space import Space
from .coefficients import Noise
from .walls import reflection

_MAX_JACOBIAN = 2**22  # Entries. Each lane eliminates all of them in each of Newton's iterations.


class Dynamics(Potential):
    """dX = f dt + σ g dW. σ is 1 for a user's SDE, and √(2kT) under a mobility that varies.

    It has no energy and no Hessian. Its further roles are "diffusion", which is g, and with walls
    "reflect". Its space has only the periods, since walls change no coordinate. Pickles of an SDE
    hold these members.

    Attributes:
        walls: The bounds at which it is reflected, if there are any.
    """

    def __init__(
        self, minus_f: Function, g: Function, space: Space, params: Parameters,
        walls: Domain | None = None, name: str | None = None,
    ) -> None:  # fmt: skip
        own: Any = minus_f
        super().__init__(own, dim=space.dim, params=params, name=name)
        self._functions |= {"diffusion": g} | ({"reflect": reflection(walls)} if walls else {})
        self._space, self.walls = space, walls
        self._unwrapped: tuple[Dynamics, Function] | None = None

    @functools.cached_property
    def noise(self) -> Noise:
        if self._unwrapped:
            return self._unwrapped[0].noise
        return Noise.of(function_of(self, "diffusion"), self.params)

    def __copy__(self) -> Dynamics:
        """A copy may get other parameters, by which its diffusion has another form."""
        other = object.__new__(Dynamics)
        vars(other).update(self.__getstate__())
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "noise"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def wrapped(self, wrap: Function) -> Dynamics:
        """With f and g taken where `wrap` leads, which is into each period."""
        other = copy.copy(self)
        roles = "gradient", "diffusion"
        other._functions = self._functions | {r: composed(self._functions[r], wrap) for r in roles}
        other._unwrapped = self, wrap
        return other

    def jacobian(self) -> Function:
        """That of f, in a band twice as wide as it needs, which leaves room for pivoting."""
        if self._unwrapped:
            return composed(self._unwrapped[0].jacobian(), self._unwrapped[1])
        minus_f: Any = function_of(self, "gradient")
        source, dim, params = getattr(f := minus_f.parts[0], "source", f), self.dim, self.params
        try:
            band = bandwidth(
                TracedFunction("drift", f.label, source, dim, params).recording(params).out
            )
        except Exception as error:
            raise ValueError(
                f"'trapezoid' needs the drift's Jacobian, and none can be derived from "
                f"{reason_for(source, error)}. Use 'post-midpoint'"
            ) from error
        if (layout := Banded(dim, min(2 * band, dim - 1))).size > _MAX_JACOBIAN:
            raise ValueError(
                f"dim={dim:,} gives 'trapezoid' a matrix of over {_MAX_JACOBIAN:,} entries; order "
                "the coordinates so that coupled ones are close together, or use 'post-midpoint'"
            )
        return TracedFunction("jacobian", "the Jacobian", source, dim, params, 1, layout=layout)


def walls_of(V: Potential) -> Domain | None:
    return V.walls if isinstance(V, Dynamics) else None


def noise_of(V: Potential) -> Noise:
    """That of Brownian dynamics is the number 1."""
    return V.noise if isinstance(V, Dynamics) else Noise(V.dim)


def drift_at(V: Potential, x: np.ndarray) -> np.ndarray:
    """f at a stack of points that we chose, with NaN where it raises."""
    return -values_or_nan(function_of(V, "gradient"), V, x)


def diffusion_at(V: Potential, x: np.ndarray) -> np.ndarray:
    """g at such points, as [..., i, column]. A diagonal's entries are all in one column."""
    if not isinstance(V, Dynamics):
        return np.ones((*x.shape, 1))
    g = values_or_nan(function_of(V, "diffusion"), V, x)
    if V.noise.is_diagonal:
        return np.broadcast_to(g, x.shape)[..., None]
    return g.reshape(*x.shape, -1)


def variances_at(V: Potential, x: np.ndarray) -> np.ndarray:
    """The diagonal of g gᵀ at such points."""
    return (diffusion_at(V, x) ** 2).sum(axis=-1)


def bounds_of(V: Potential) -> Mapping[int, tuple[float, float]]:
    """Those that the user gave, of a potential or of an SDE."""
    return walls.pairs(periodic=False) if (walls := walls_of(V)) else V.bounds
