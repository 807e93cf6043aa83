"""Control variates: the observable φ + Σ θ_j 𝓛m_j, which has the mean of φ and far less noise.

polynomials.py defines 𝓛m, and generator.py does for an SDE. Its mean is 0 for any V, kT and
mobility, so weights θ that were fitted to one run are right for another, though they may add noise.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import fma
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import Table
from ...compiler.simd.scratch import keep, scratch
from ...compiler.simd.views import address_of
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Pipeline
from ...compiler.tracing.traced import digests_of
from ...support import checks
from ..potential import Potential, function_of, remember, values_or_nan
from ..sde.dynamics import Dynamics
from ..sde.edges import is_natural, walls_in
from . import generator
from .digest import digest_of
from .matrix import group_size, multiplier, packed
from .polynomials import Axes, Monomials, monomials
from .problem import Problem

_LEAST_ROOM = 128  # For monomials. Fits that need no more share their compiled code.
_TERM_WORK = 4  # A kernel takes this many operations for each monomial.
_WEIGHT_WORK = 0.8  # It takes this many for each weight, as fused products are quick.


Steps = list[tuple[Function, int]]  # Of a pipeline.


@dataclass(frozen=True, eq=False, repr=False)
class Variates(ABC):
    """Control variates that `tune` has fitted. Pickles hold these members.

    Attributes:
        degree: The greatest of their monomials.
        gain: The factor by which they lowered the variance of an average, in a pilot.
        unseen: For each value, the share of its plain variance that is left in tails so far out
            that a run may miss them. No error bar goes below that.
        periodic: That of the potential.
        points: A few, in the user's coordinates.
        values: The observable's at those points, by which it is known again.
        code: Digests of the observable, by which it is known with other parameters.
    """

    degree: int
    gain: float
    unseen: np.ndarray
    periodic: dict[int, tuple[float, float]]
    points: np.ndarray
    values: np.ndarray
    code: list[str]

    @property
    def size(self) -> int:
        """The number of the observable's values."""
        return len(self.unseen)

    @property
    @abstractmethod
    def digest(self) -> str: ...

    @abstractmethod
    def work(self, problem: Problem) -> float:
        """The operations that they add to an observation, once the gradient is known."""

    @abstractmethod
    def steps(self, problem: Problem, phi: Function, kT: float) -> Steps:
        """From z, ∇V and φ side by side, to the corrected φ and φ side by side."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variates) and other.digest == self.digest

    def __str__(self) -> str:
        gain = f"{float(f'{self.gain:.2g}'):,.0f}" if self.gain > 10 else f"{self.gain:.2g}"
        gain = gain if self.gain < 1e9 else "over 1e9"
        return f"terms up to degree {self.degree}, which cut a pilot's variance {gain} times"

    def __repr__(self) -> str:
        return f"<Control: {self}>"


@dataclass(frozen=True, eq=False, repr=False)
class Control(Variates):
    """Those of all monomials up to a degree. Pickles hold these members.

    Attributes:
        axes: The coordinates of the monomials.
        weights: θ, as [value of the observable, monomial].
    """

    axes: Axes
    weights: np.ndarray

    @property
    def monomials(self) -> Monomials:
        return monomials(self.axes.variables, self.degree, self.axes.scales)

    @property
    def digest(self) -> str:
        return digest_of(self.axes.forward, self.axes.backward, self.axes.centre, self.weights)

    def work(self, problem: Problem) -> float:
        products = 2 * self.axes.forward.size + self.weights.size
        noises = problem.V.noise.columns if isinstance(problem.V, Dynamics) else 0
        return _WEIGHT_WORK * products + _TERM_WORK * (1 + noises) * self.weights.shape[1]

    def steps(self, problem: Problem, phi: Function, kT: float) -> Steps:
        if not isinstance(V := problem.V, Dynamics):
            return [(_Corrected(self, problem, phi, kT), 0)]
        last = remember(  # Each run would else trace them again.
            V, "generator's terms", (self.digest, self.axes.scales, phi.label),
            lambda: generator.corrected(V, self.axes, self.degree, self.weights, phi.label),
        )  # fmt: skip
        return [(function_of(V, "diffusion"), 0), (last, 0)]


def check_control(given: Any, V: Potential) -> Variates | None:
    """What the user gave a run as `control`."""
    if given is None or given is False:
        return None
    if not isinstance(given, Variates):
        remedy = "give the control of fp.tune(V, observable, ...), or pass all of it as **tuning"
        raise checks.refusal("control", given, remedy, TypeError)
    if given.points.shape[1] != V.dim or given.periodic != V.periodic:
        raise ValueError(
            "control was fitted to a potential with another dim or other periods; tune again for "
            "this one, or give control=None"
        )
    if isinstance(V, Dynamics) and not (
        isinstance(given, Control) and all(is_natural(V, given.points, w) for w in walls_in(V))
    ):
        raise ValueError(
            "control was fitted to other dynamics, and does not hold for this SDE or at its walls; "
            "tune again for this one, or give control=None"
        )
    return given


def check_observable_of(control: Variates, problem: Problem, phi: Function, kT: float) -> None:
    """Raises unless the control may be used for φ, which is a function of the free coordinates."""
    if kT == 0:
        raise ValueError("control variates need a density, which kT=0 has not; give control=None")
    if phi.size == control.size:
        if any(control.code) and control.code == digests_of(phi):
            return
        with np.errstate(all="ignore"):
            values = values_or_nan(phi, problem.V, problem.to_free(control.points))
        margin = 1e-6 * np.ptp(control.values, axis=0) + 1e-12 * abs(control.values)
        if (abs(values - control.values) <= margin).all():
            return
    raise ValueError(
        "control was fitted to another observable; tune again for this one, or leave the control "
        "out, as in **{**tuning, 'control': None}"
    )


class _Corrected(Function):
    """From z, ∇V and φ side by side, to φ + Σ θ_j 𝓛m_j and φ side by side.

    Under an umbrella φ is `Weighted`, and only its first values, wφ, are corrected.
    """

    def __init__(self, control: Control, problem: Problem, phi: Function, kT: float) -> None:
        dim, size = problem.V.dim, len(control.weights)
        super().__init__("observable", phi.label, 2 * dim + phi.size, (size + phi.size,))
        self.control, axes = control, control.axes
        forward, backward = axes.forward, -axes.backward / kT
        if mobility := problem.mobility:
            forward = mobility.to_slopes(forward)
            backward = mobility.to_free(backward)
        self.axes = Axes(forward, backward, axes.centre, axes.scales)
        self.room = max(_LEAST_ROOM, 1 << (len(control.monomials) - 1).bit_length())

    def sources(self) -> list[Any]:
        return []

    def memory(self, params: Parameters) -> int:
        return 2 * self.room

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        dim = self.axes.forward.shape[1]
        z, g, phi = np.split(points, [dim, 2 * dim], axis=1)
        terms = self.control.monomials.block_means(*self.axes.at(z, g), 1)
        change = (self.control.weights @ terms).T
        return np.concatenate([phi[:, : change.shape[1]] + change, phi], axis=1)

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"control {self.dim} {self.size} {self.room}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        axes, terms, weights = self.axes, self.control.monomials, self.control.weights
        # Σ θ_j Δm_j is one polynomial, whose weights follow those of f·∇m_j.
        folded = np.concatenate([weights, np.einsum("sj,jk->sk", weights, terms.laplacian)], axis=1)
        group = group_size(axes.forward.shape[1])
        return Table([
            packed(axes.forward, group), packed(axes.backward, group),
            packed(folded, group_size(len(weights))), len(axes.centre), axes.centre,
            len(axes.scales), np.array(axes.scales), len(terms), terms.parent, terms.variable,
        ])  # fmt: skip

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        width, dim, size = lanes.width, self.axes.forward.shape[1], len(self.control.weights)
        plain = self.size - size
        project, combine = multiplier(width, group_size(dim)), multiplier(width, group_size(size))
        new_variables, new_terms = scratch(width, 2 * dim), scratch(width, 2 * self.room)

        @kernel
        def variables(x: Any, words: Any, w: Any, drift: Any) -> None:
            count, centre = words[3], doubles_at(words[4])
            angles, scales = words[5], doubles_at(words[6])
            project(words[0], address_of(x), address_of(w), 1)
            project(words[1], address_of(x) + 8 * width * dim, address_of(drift), 1)
            for i in range(count):
                w[i] -= centre[i]
            for k in range(angles):
                i, s = count - angles + k, scales[k]
                sine, cosine = math.sin(0.5 * s * w[i]) / s, math.cos(0.5 * s * w[i])
                w[i], w[i + angles] = 2.0 * sine * cosine, 2.0 * sine * sine
                drift[i + angles] = w[i] * drift[i]
                drift[i] *= 1.0 - s * s * w[i + angles]

        @kernel
        def corrected(x: Any, table: int, rows: int, out: Any) -> None:
            words, w, drift, terms = (
                integers_at(table),
                new_variables(),
                new_variables(),
                new_terms(),
            )
            variables(x, words, w, drift)
            count, parent, variable = words[7], integers_at(words[8]), integers_at(words[9])
            terms[0], terms[count] = 0.0, 1.0  # f·∇m comes first, and then m.
            for j in range(1, count):
                along, m, a = terms[parent[j]], terms[count + parent[j]], variable[j]
                terms[j], terms[count + j] = fma(along, w[a], m * drift[a]), m * w[a]
            combine(words[2], address_of(terms), address_of(out), 1)
            keep(terms)
            for i in range(plain):
                out[size + i] = x[2 * dim + i]
            for i in range(size):
                out[i] += x[2 * dim + i]

        return Routine(corrected)


def controlled(
    control: Variates, problem: Problem, phi: Function, kT: float, has_gradient: bool
) -> Function:
    """The corrected φ and then the plain one: of z and ∇V if the step has that, and else of z."""
    steps, dim = [(phi, 0), *control.steps(problem, phi, kT)], problem.V.dim
    corrected = steps[-1][0]
    if has_gradient:
        return Pipeline(corrected, 2 * dim, steps)
    return Pipeline(corrected, dim, [(function_of(problem.V, "gradient"), 0), *steps])
