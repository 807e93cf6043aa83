"""The density of known mass to which a potential is compared, if it is given no other.

It is normal in the free coordinates that tuning has chosen, so it shares their bounds, chart,
rescaling and correlations. In an angle it is von Mises's. Any such density leaves log Z exact, and
a close one only makes it cheap.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.tracing.fixed import Fixed
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Pipeline, composed
from ...model.domain import Domain
from ...model.potential import Potential, function_of, space_of, traced_potential
from ...model.space import Space
from ...model.transforms.mobilities import stored_mobility
from ...model.transforms.mobility import ArrayMobility, Mobility
from ...model.transforms.problem import Problem
from ...model.transforms.products import Product
from ...model.transforms.rescaling import Rescaling
from ...support.integers import arange
from ...support.names import Names
from ..adapters.mixing import has_mixed
from ..request import MAX_DENSE
from ..state import State


def _energy(
    circles: tuple[int, ...], z: Any, centre: Any, scales: Any, waves: Any, kappa: Any
) -> Any:
    energy = np.sum((scales * (z - centre)) ** 2) / 2
    if circles:
        energy = energy + np.sum(kappa * (1 - np.cos(waves * (z - centre)[list(circles)])))
    return energy


@functools.lru_cache(maxsize=16)
def _source(circles: tuple[int, ...]) -> Own:
    return Own(functools.partial(_energy, circles), ["centre", "scales", "waves", "kappa"])


def _move(z: Any, centre: Any, scales: Any, origin: Any) -> Any:
    return centre + scales * (z - origin)


_MOVE = Own(_move, ["centre", "scales", "origin"])


def _circles(problem: Problem) -> np.ndarray:
    return problem.domain.circles if problem.domain else arange(0)


def _whitening(state: State, is_spread: bool) -> Mobility | None:
    """The mobility, with the spread between wells added if the draws are spread over some.

    A matrix would skew the periods of angles, so with any of those there is none.
    """
    mobility, window = state.problem.mobility, state.window
    assert window is not None
    if len(_circles(state.problem)):
        return None
    if not is_spread or not 1 < state.u.shape[1] <= MAX_DENSE:
        return mobility
    z = state.problem.from_unbounded(window.u)
    covariance = np.diag(z.var(axis=1).mean(axis=0)) + np.cov(z.mean(axis=1).T)
    root = np.linalg.cholesky(covariance)
    return ArrayMobility.of_root(mobility.matrix_factor() @ root if mobility else root)


@dataclass(frozen=True, eq=False)
class Reference:
    """In the free coordinates of a `problem`, which has no umbrella.

    Attributes:
        centre: Its mean.
        precision: 1/sd² in each coordinate, or for an angle von Mises's κ.
        is_spread: Whether it covers several wells, and so is wider than a step should be.
    """

    problem: Problem
    centre: np.ndarray
    precision: np.ndarray
    is_spread: bool

    @classmethod
    def fitted(cls, state: State) -> Reference:
        """To the last window. Within one well, the draws and their gradients are matched.

        That is exact for a normal density, however few the draws are. Over several wells, or under
        an umbrella, it takes the draws' own variance, so that it covers them all.
        """
        window = state.window
        kT = state.kT
        is_spread = bool(state.problem.umbrella) or not has_mixed(state)
        assert window is not None
        problem = state.problem.under(None, kT).moving(_whitening(state, is_spread))
        z = problem.from_unbounded(window.u).reshape(-1, window.u.shape[2])
        centre, precision = z.mean(axis=0), 1 / z.var(axis=0)
        if not is_spread:
            g = window.u_gradient / kT
            g = (problem.mobility.of_window(g, slopes=True) if problem.mobility else g).reshape(
                z.shape
            )
            precision = np.where(g.std(axis=0) > 0, g.std(axis=0) / z.std(axis=0), precision)
            centre -= g.mean(axis=0) / precision
        found = cls(problem, centre, precision, is_spread)
        turns = np.exp(1j * found._waves * z[:, circles := _circles(problem)]).mean(axis=0)
        length = np.minimum(abs(turns), 1 - 1e-12)
        centre[circles] = np.angle(turns) / found._waves
        precision[circles] = length * (2 - length**2) / (1 - length**2)
        return found

    @property
    def arrays(self) -> dict[str, Any]:
        found = {"centre": self.centre, "precision": self.precision, "is_spread": self.is_spread}
        for name in ("mobility", "rescaling"):
            if part := getattr(self.problem, name):
                found |= {f"{name} {key}": value for key, value in part.arrays.items()}
        return found

    @classmethod
    def restored(cls, arrays: dict[str, Any], prefix: str, V: Potential, kT: float) -> Reference:
        """From its `arrays`, whose names have this prefix."""

        def part(name: str) -> dict[str, Any]:
            own = f"{prefix}{name}"
            return {key.removeprefix(own): v for key, v in arrays.items() if key.startswith(own)}

        own, mobility, rescaling = part(""), part("mobility "), part("rescaling ")
        problem = Problem.of(V, kT, rescaling=Rescaling(**rescaling) if rescaling else None)
        problem = problem.moving(stored_mobility(mobility) if mobility else None)
        return cls(problem, own["centre"], own["precision"], own["is_spread"])

    @property
    def _waves(self) -> np.ndarray:
        domain = self.problem.domain
        return 2 * math.pi / (domain.high - domain.low)[domain.circles] if domain else np.zeros(0)

    @property
    def _lines(self) -> np.ndarray:
        return np.setdiff1d(arange(len(self.centre)), _circles(self.problem))

    @property
    def space(self) -> Space:
        """The free coordinates have only their periods left."""
        own, dim = space_of(self.problem.charted).domain, len(self.centre)
        domain = None
        if own and own.joined.any():
            domain = Domain(
                np.where(own.joined, own.low, -np.inf),
                np.where(own.joined, own.high, np.inf),
                own.joined,
            )
        return Space(dim, domain, variables=Names({"free_x": (dim,)}), origin=self.problem)

    def potential(self, kT: float) -> Potential:
        circles, scales = _circles(self.problem), np.zeros(len(self.centre))
        scales[self._lines] = np.sqrt(kT * self.precision[self._lines])
        source = _source(tuple(circles.tolist()))
        values = self.centre, scales, self._waves, kT * self.precision[circles]
        params = Parameters(dict(zip(source.names, map(np.array, values), strict=True)))
        return traced_potential(source, Space(len(self.centre)), params, "the reference")

    def like(self, other: Reference, z: np.ndarray) -> np.ndarray:
        """The points that are as many sd from its centre as these are from the other's."""
        return self.centre + np.sqrt(other.precision / self.precision) * (z - other.centre)

    def moved_onto(self, other: Reference) -> Potential:
        """Its problem's potential, in coordinates where its reference is the other."""
        V, scales = self.problem.V, np.sqrt(other.precision / self.precision)
        move = Fixed.of(_MOVE, V.dim, "the move", self.centre, scales, other.centre)
        energy, gradient = (function_of(V, role) for role in ("energy", "gradient"))
        steps = [(move, 0), (gradient, V.dim), (Product(scales), 2 * V.dim)]
        functions: Any = {
            "energy": composed(energy, move),
            "gradient": Pipeline(gradient, V.dim, steps),
        }
        return Potential(**functions, dim=V.dim, params=V.params)

    @property
    def log_mass(self) -> float:
        """Its log Z, with the volume that the mobility takes out of the potential's."""
        from scipy.special import i0e

        mobility, kappa = self.problem.mobility, self.precision[_circles(self.problem)]
        lines = np.log(2 * math.pi / self.precision[self._lines]).sum() / 2
        angles = np.log(2 * math.pi / self._waves * i0e(kappa)).sum()
        return float(lines + angles + (mobility.log_volume if mobility else 0.0))

    def draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Exact ones, with the coordinates along a further axis."""
        z = np.zeros((*shape, len(self.centre)))
        lines = self._lines
        circles = _circles(self.problem)
        z[..., lines] = rng.standard_normal((*shape, len(lines))) / np.sqrt(self.precision[lines])
        z[..., circles] = (
            rng.vonmises(0, self.precision[circles], (*shape, len(circles))) / self._waves
        )
        return self.centre + z
