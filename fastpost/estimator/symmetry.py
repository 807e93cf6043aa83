"""The moves that leave V as it is, and what they mean for tuning.

Trajectories wander along such moves for ever, so tuning measures only what they leave alone. All
that sets a molecule or a box apart is in its class here, and adapters do not ask which it is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..model.geometry import is_fluid
from ..model.potential import known_functions, name_of
from ..model.symmetry import Particles, particles_of
from ..model.transforms.problem import Problem
from ..support.integers import arange, spread
from .window import Window

WATCHED = 16  # At most this many coordinates are watched for mixing. A slow mode shows in most.
_POWER_STEPS = 8  # The power method then finds the widest direction well enough for a friction.
# A particle's stiffness is floored at this share of the mean, since one that is free now may
# collide later.
_LOOSEST = 0.1
_FLIGHT = 0.3  # In a box, friction should stop a particle after this share of their spacing.


def centred(values: np.ndarray) -> np.ndarray:
    """A row for each draw, less the drift that all share and each trajectory's own mean."""
    values = values - values.mean(axis=0)
    return (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[2])


def widths_of(u: np.ndarray) -> np.ndarray:
    """The spread of each coordinate among these points. One that has none gets its own size."""
    rows = u.reshape(-1, u.shape[-1])
    sizes, sd = abs(rows).max(axis=0), rows.std(axis=0)
    return np.where(sd > 1e-9 * sizes, sd, np.where(sizes > 1e-100, sizes, 1.0))


def widest(values: np.ndarray, within: bool = True) -> float:
    """The greatest variance in any direction, `within` trajectories or over them all.

    Half of them choose the direction and the rest measure it, as noise would inflate it otherwise.
    """
    rows = centred if within else lambda v: (v - v.mean(axis=(0, 1))).reshape(-1, v.shape[2])
    first, second = rows(values[::2]), rows(values[1::2])
    v = first[np.einsum("ni,ni->n", first, first).argmax()]
    for _ in range(_POWER_STEPS):
        v = (first @ (v / (abs(v).max() or 1.0))) @ first
    v = v / (abs(v).max() or 1.0)
    return float(np.mean((second @ v) ** 2) / (v @ v or 1.0))


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Ordinary coordinates. Some may be periodic, and V may be flat in some directions.

    Attributes:
        flat: Orthonormal columns in unbounded coordinates, along which V does not change.
        periods: For each coordinate, the distance after which V looks alike again, or inf.
    """

    flat: np.ndarray
    periods: np.ndarray

    axes = 1  # A mobility must be the same along each of this many axes of space.
    fixed_roles = True  # Whether coordinates keep their neighbours, so that correlations last.
    # With inertia, the estimated cost under a dense mobility is multiplied by this.
    matrix_penalty = 1.0
    tempers_quickly = True  # Whether tempering is worth a try for a rare event.
    hides_wells = False  # Whether heating is too brief to find its other wells.
    wandering = "a free direction, such as an angle that needs periodic="

    @staticmethod
    def of(problem: Problem, u: np.ndarray | None = None) -> Symmetry:
        """From what V declares. Particles are recognised only at some points u."""
        V, domain = problem.charted, problem.domain
        circles = domain.circles if domain else arange(0)
        if u is not None and (
            found := particles_of(problem.given, problem.moving(None).to_user(u))
        ):
            shifts = found.shifts[:, ~found.shifts[circles].any(axis=0)]
            kind = Box if found.in_box else Molecule
            return kind(shifts, np.full(V.dim, found.spacing), found)
        periods = np.full(V.dim, math.inf)
        periods[circles] = (domain.high - domain.low)[circles] if domain else 0.0
        return (Fluid if is_fluid(problem.given) else Symmetry)(np.zeros((V.dim, 0)), periods)

    @property
    def is_linear(self) -> bool:
        """Whether coordinates keep their directions and neighbours, as particles do not."""
        return self.axes == 1 and self.fixed_roles

    @property
    def moving(self) -> np.ndarray:
        """The mask of the coordinates that are not flat by themselves."""
        return ~np.isclose((self.flat**2).sum(axis=1), 1, rtol=0, atol=1e-9)

    @property
    def closed(self) -> np.ndarray:
        """The mask of the coordinates along which no trajectory can escape."""
        return np.isfinite(self.periods)

    def holds(self, u: np.ndarray) -> np.ndarray:
        """The mask of the points at which trajectories can be."""
        return np.isfinite(u).all(axis=-1)

    def without_flat(self, u: np.ndarray) -> np.ndarray:
        return u - (u @ self.flat) @ self.flat.T if self.flat.size else u

    def confined(self, u: np.ndarray) -> np.ndarray:
        """Draws without what wanders for ever: moves along flat directions, and whole turns."""
        u = self.without_flat(u)
        if len(circles := np.flatnonzero(self.closed)):
            unit = self.periods[circles] / (2 * math.pi)
            turns = np.exp(1j * u[..., circles] / unit)
            centre, u = np.angle(turns.mean(axis=(0, 1))), u.copy()
            u[..., circles] = unit * (centre + np.angle(turns * np.exp(-1j * centre)))
        return u

    def confined_in(self, window: Window, problem: Problem) -> np.ndarray:
        """The confined draws in this problem's free coordinates, under whichever mobility."""
        u = self.confined(window.u)
        if u is window.u and problem.mobility is window.problem.mobility:
            return window.z
        z = problem.from_unbounded(u)
        if self.flat.size and problem.mobility:
            flat = np.linalg.qr(problem.from_unbounded(self.flat.T).T)[0]
            z = z - (z @ flat) @ flat.T
        return z

    def extent(self, window: Window, problem: Problem) -> float:
        """The greatest variance that trajectories must cover, in this problem's free coordinates.

        Under an umbrella, they must go from each well to the others.
        """
        return widest(self.confined_in(window, problem), within=not problem.umbrella)

    def scales(self, x: np.ndarray, forces: np.ndarray, kT: float) -> np.ndarray:
        """A diagonal mobility, from draws and the variance of the force on each coordinate."""
        return np.nan_to_num(np.sqrt((centred(x) ** 2).mean(axis=0) / forces), nan=1.0)

    def watched(self, window: Window) -> tuple[np.ndarray, list[str]]:
        """What must mix beside the observable, at each draw, and its names."""
        moving = np.flatnonzero(self.moving)
        chosen = moving[spread(len(moving), WATCHED)]
        if rescaling := window.problem.rescaling:
            chosen = np.union1d(chosen, rescaling.hubs)
        return self.confined(window.u)[..., chosen], [
            name_of(window.problem.charted, i) for i in chosen
        ]

    def friction(self, problem: Problem) -> float:
        """In units of the slowest mode's frequency. 1 is the best for the average of a square.

        Under an umbrella, more of it costs little, and lowers the bias of the weights.
        """
        return 4.0 if problem.umbrella else 1.0

    def __str__(self) -> str:
        count = self.flat.shape[1]
        return f"V is flat in {count} direction{'s' * (count > 1)}, left out." * bool(count)


class Fluid(Symmetry):
    """Particles in a box that are not free to drift, or that come with other coordinates."""

    fixed_roles = False


@dataclass(frozen=True, eq=False)
class _OfParticles(Symmetry):
    particles: Particles

    tempers_quickly = False

    @property
    def axes(self) -> int:  # type: ignore[override]
        return self.particles.space

    @property
    def closed(self) -> np.ndarray:
        return self.particles.each(np.isfinite(self.particles.box))

    def confined(self, u: np.ndarray) -> np.ndarray:
        return self.without_flat(u)

    def scales(self, x: np.ndarray, forces: np.ndarray, kT: float) -> np.ndarray:
        """How far a particle strays says little of how its neighbours hold it. The forces do."""
        stiffness = forces.reshape(-1, self.axes).mean(axis=1) / kT
        return np.repeat(1 / np.maximum(stiffness, _LOOSEST * stiffness.mean()), self.axes)

    def watched(self, window: Window) -> tuple[np.ndarray, list[str]]:
        values, names = self.particles.slow_values(window.u), self.particles.slow_names
        if energy := known_functions(window.problem.unbounded).get("energy"):
            return np.concatenate([values, window.values(energy)], axis=2), [*names, "the energy"]
        return values, names


class Molecule(_OfParticles):
    """Particles that can drift and turn together."""

    matrix_penalty = 2.0  # Its slowest motions turn bonds, which no fixed matrix follows.
    hides_wells = True
    wandering = "particles that part for ever, unless they are given a box or a trap"

    def extent(self, window: Window, problem: Problem) -> float:
        """Rotation is taken out, since no average needs the molecule to turn."""
        return widest(self.particles.aligned(self.confined_in(window, problem)))

    def friction(self, problem: Problem) -> float:
        """The molecule's own vibrations already brake the variable of an umbrella."""
        return 0.2 if problem.umbrella and not problem.umbrella.hottest else 1.0

    def __str__(self) -> str:
        return f"V is of {self.particles.count} particles that drift and turn freely."


class Box(_OfParticles):
    """Particles in a periodic box. Their `periods` are the spacing between neighbours."""

    fixed_roles = False
    wandering = "particles that are slow to spread through the box"

    def extent(self, window: Window, problem: Problem) -> float:
        """They spread for ever, but need not do so in free flight."""
        flight = _FLIGHT * self.particles.spacing / problem.finest
        return min(widest(self.confined_in(window, problem)), flight**2)

    def friction(self, problem: Problem) -> float:
        return 1.0

    def __str__(self) -> str:
        sides = " × ".join(f"{side:.4g}" for side in self.particles.box)
        return f"V is of {self.particles.count} particles in a periodic box of {sides}."
