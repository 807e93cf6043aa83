"""What tuning has chosen and learned so far, and what a step of that costs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..methods.baoab import BAOAB
from ..methods.base import Method
from ..methods.rock import PSKRock
from ..model.potential import function_of
from ..model.symmetry import Particles
from ..model.transforms.control import Control
from ..model.transforms.problem import Problem

# Work is counted in operations on one lane, of which a core does about 1e10 in a second.
_NOISE_WORK = 30  # Of one coordinate's noise and update.
_SET_BACK = 2.0  # One unstable step in a long window shows that h was only a little too large.
_GRADIENTS = 8  # That a step of an implicit method or of psk-rock is worth, roughly.


@dataclass
class Choices:
    """They change as tuning goes on.

    Attributes:
        problem: It holds the mobility.
        u: Where the trajectories are, in unbounded coordinates, which no mobility changes.
        flat: Orthonormal columns in those coordinates, along which V does not change.
        curvature: The greatest that has been met, in free coordinates.
        margin: How much further the curvature is feared to rise.
        particles: What V is of, if that is a free molecule or a box.
    """

    problem: Problem
    method: Method
    h: float
    u: np.ndarray
    flat: np.ndarray
    curvature: float
    margin: float = 1.0
    control: Control | None = None
    particles: Particles | None = None

    @property
    def in_box(self) -> bool:
        return self.particles is not None and self.particles.in_box

    @property
    def periods(self) -> np.ndarray:
        """For each unbounded coordinate, the distance after which V looks alike again, or inf."""
        periods = np.full(self.u.shape[1], self.particles.spacing if self.particles else math.inf)
        if not self.particles and (domain := self.problem.domain):
            periods[domain.circles] = (domain.high - domain.low)[domain.circles]
        return periods

    @property
    def is_plain(self) -> bool:
        """Whether a step is one gradient, and must resolve every mode."""
        return not (self.method.implicit or isinstance(self.method, PSKRock))

    @property
    def gradients(self) -> int:
        """That a step is worth."""
        return 1 if self.is_plain else _GRADIENTS

    @property
    def step_work(self) -> float:
        V = self.problem.V
        gradient = function_of(V, "gradient").work(V.params)
        return gradient * self.gradients + _NOISE_WORK * V.dim

    def set_back(self) -> None:
        """After an unstable step where the curvature was thought to be known."""
        self.h, self.margin = self.h / _SET_BACK, self.margin * _SET_BACK

    def at(self, h: float) -> Choices:
        """The same dynamics, with another step size."""
        return replace(self, method=same_dynamics(self.method, h / self.h), h=h)


def has_inertia(method: Method) -> bool:
    return isinstance(method, BAOAB) and method.persistence > 0


def pace(method: Method, h: float) -> float:
    """The time of its dynamics that a step covers."""
    return math.sqrt(2 * h) if has_inertia(method) else h


def same_dynamics(method: Method, ratio: float) -> Method:
    """The method for a step size that is so many times as large, which keeps any friction."""
    if not isinstance(method, BAOAB):
        return method
    return with_persistence(method.persistence ** math.sqrt(ratio))


def with_persistence(c: float) -> BAOAB:
    """Rounded to be read. Four digits of the friction keep coupled runs together."""
    c = min(c, 1 - 1e-12)
    return BAOAB(round(c, 3 - math.floor(math.log10(1 - c))))
