"""The coordinates in which a bridge lies, and how the user's request is put in those."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.geometry import full_space
from ...model.potential import Potential, space_of, values_or_nan
from ...model.sums import joint_space
from ...model.transforms.bridge import Bridge
from ...model.transforms.problem import Problem
from ...model.variable import Variable
from ..request import Request
from .reference import Reference
from .rungs import Rung


class Frame(ABC):
    """Its `bridge` leads from B to A, and the result is log(Z_A / Z_B) + `log_mass`."""

    bridge: Bridge
    log_mass = 0.0

    @property
    def arrays(self) -> dict[str, Any]:
        """All that tuning has chosen of it, for a checkpoint."""
        return {}

    @abstractmethod
    def request_on(self, U: Potential, request: Request) -> Request:
        """The user's request, for a potential on the bridge's space."""

    def rung(self, share: float, x: np.ndarray, points: np.ndarray) -> Rung:
        """From its draws x and its last points, in this frame."""
        energies = values_or_nan(self.bridge.energies, self.bridge.ends[0], x)
        return Rung.of(share, energies / self.bridge.kT, points)


class Free(Frame):
    """The free coordinates of V, in which it is compared to its `reference`.

    If another potential has a reference too, V is compared to that potential, moved and scaled so
    that the two references coincide (Meng and Schilling, 2002). Neither takes an umbrella.
    """

    def __init__(self, reference: Reference, other: Reference | None, kT: float) -> None:
        self.reference, self._references = reference, {"own ": reference, "other ": other}
        B = other.moved_onto(reference) if other else reference.potential(kT)
        self.bridge = Bridge(reference.problem.V, B, reference.space, kT)
        self.log_mass = reference.log_mass - (other.log_mass if other else 0.0)

    @classmethod
    def restored(cls, arrays: dict[str, Any], V: Potential, W: Potential | None, kT: float) -> Free:
        other = None if W is None else Reference.restored(arrays, "other ", W, kT)
        return cls(Reference.restored(arrays, "own ", V, kT), other, kT)

    @property
    def arrays(self) -> dict[str, Any]:
        each = ((prefix, own.arrays) for prefix, own in self._references.items() if own)
        return {prefix + key: value for prefix, arrays in each for key, value in arrays.items()}

    def request_on(self, U: Potential, request: Request) -> Request:
        """Where the coordinates have taken in a mobility that suits, no other is learned."""
        own, problem = self.reference, Problem.of(U, request.base.kT)
        base = replace(request.base, problem=problem, given_x0=problem.to_user(own.centre[None]))
        request = replace(request, base=base, variable=None, rescaling=None)
        if own.problem.mobility is None or (request.mobility_is_open and own.is_spread):
            return request
        h = request.h if request.step_is_fixed else None
        return replace(request, mobility=None, given_mobility=1.0, h=h)


class Shared(Frame):
    """The user's coordinates, which both potentials share, or those of their chart."""

    def __init__(self, request: Request, other: Potential) -> None:
        self._problem, kT = request.base.problem, request.base.kT
        V = self._problem.given
        own, theirs = space_of(V), space_of(other)
        space = joint_space(own, theirs).charted
        same = own.domain.same_as(theirs.domain) if own.domain else theirs.domain is None
        if not same or bool(own.chart) != bool(theirs.chart):
            raise ValueError(
                "relative_to has other bounds, periods or spaces than V. Give both the same, or "
                "subtract the results of two calls without relative_to"
            )
        own, theirs = full_space(V), full_space(other)
        if own.sides and theirs.sides and own.sides != theirs.sides:
            raise ValueError("relative_to has another box than V; give both the same")
        space = replace(space, axes=own.axes or theirs.axes, sides=own.sides or theirs.sides)
        self.bridge = Bridge(self._problem.charted, Problem.of(other, kT).charted, space, kT)

    def _variable(self, variable: Variable, U: Potential) -> Variable:
        if variable.is_energy:
            return Variable.energy(U)
        chart = self._problem.chart
        return variable.in_chart(chart, self._problem.given) if chart else variable

    def request_on(self, U: Potential, request: Request) -> Request:
        umbrella, chart, base = self._problem.umbrella, self._problem.chart, request.base
        umbrella = umbrella and replace(umbrella, variable=self._variable(umbrella.variable, U))
        x0 = chart.to_free(base.given_x0) if chart else base.given_x0
        base = replace(base, problem=Problem.of(U, base.kT, None, umbrella), given_x0=x0)
        variable = request.variable and self._variable(request.variable, U)
        return replace(request, base=base, variable=variable)
