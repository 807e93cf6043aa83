"""Control variates at any size: two terms for each coordinate, which the mobility M supplies.

    a_i = (M∇V)_i,      b_i = (u_i − c_i) a_i − kT M_ii

Both have the Gibbs mean 0, for any M and c. Where the density is normal and M is the inverse
Hessian, a_i is u_i less its mean, and b_i is the square of that less its own mean. So they cancel
the linear and the square terms of an observable, with no regression over all the coordinates.

M is that of the run, in units of its `finest` scale, so that only its shape matters.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import Table
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.parameters import NO_PARAMETERS, Parameters
from .control import Steps, Variates
from .digest import digest_of
from .mobility import ArrayMobility, Mobility
from .problem import Problem

_ENTRY_WORK = 8  # A kernel takes this many operations for each weight.


def _mobility(problem: Problem) -> Mobility:
    return problem.mobility or ArrayMobility.of_factor(np.ones(problem.V.dim))


@dataclass(frozen=True, eq=False, repr=False)
class SparseControl(Variates):
    """Pickles hold these members. Each value of the observable has a row of weights.

    Attributes:
        starts: Where each row starts, and where the last ends.
        columns: The coordinate of each weight.
        weights: Those of a_i, and in a second row those of b_i.
        centre: c.
    """

    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    centre: np.ndarray

    @property
    def digest(self) -> str:
        return digest_of(self.starts, self.columns, self.weights, self.centre)

    def checked(self) -> SparseControl:
        """Itself, unless it is damaged in a way that would send a kernel out of its arrays."""
        self.matrix(self.weights[1]).check_format()
        if not self.starts.dtype == self.columns.dtype == np.int64:
            raise ValueError("the indices of control variates are not of 64 bits")
        return self

    def matrix(self, weights: np.ndarray) -> Any:
        """One row of the weights, as a `csr_array`."""
        from scipy.sparse import csr_array

        return csr_array((weights, self.columns, self.starts), shape=(self.size, len(self.centre)))

    def work(self, problem: Problem) -> float:
        solves = self.degree * _mobility(problem).function.work(NO_PARAMETERS)
        return solves + _ENTRY_WORK * len(self.columns)

    def steps(self, problem: Problem, phi: Function, kT: float) -> Steps:
        dim, mobility = problem.V.dim, _mobility(problem)
        # Lg is M∇V, since the gradient g in z is Lᵀ∇V.
        moves = [(mobility.function, start) for start in (dim, 0)[: self.degree]]
        return [*moves, (_Corrected(self, mobility, phi, kT), 2 * dim)]


class _Corrected(Function):
    """From φ, M∇V and for degree two u side by side, to the corrected φ and φ side by side."""

    def __init__(
        self, control: SparseControl, mobility: Mobility, phi: Function, kT: float
    ) -> None:
        self.control, self.plain, unit = control, phi.size, mobility.finest**2
        given = phi.size + control.degree * mobility.dim
        super().__init__("observable", phi.label, given, (control.size + phi.size,))
        # Each weight of a_i takes on the part of b_i that c gives, and a constant takes on M_ii.
        first, second = control.weights / unit
        self.weights = first - second * control.centre[control.columns], second
        self.constants = np.zeros(control.size)
        if control.degree > 1:
            self.constants = -kT * (control.matrix(second) @ mobility.variances)

    def sources(self) -> list[Any]:
        return []

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        phi, a, u = np.split(points, [self.plain, self.plain + len(self.control.centre)], axis=1)
        change = (self.control.matrix(self.weights[0]) @ a.T).T + self.constants
        if u.size:
            change += (self.control.matrix(self.weights[1]) @ (u * a).T).T
        return np.concatenate([phi[:, : change.shape[1]] + change, phi], axis=1)

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"sparse control {self.dim} {self.size} {self.plain} {self.control.degree}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return Table([self.control.starts, self.control.columns, *self.weights, self.constants])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        size, a, squares = self.control.size, self.plain, self.control.degree > 1
        u = a + len(self.control.centre)

        @kernel
        def corrected(x: Any, table: int, rows: int, out: Any) -> None:
            words = integers_at(table)
            start, column = integers_at(words[0]), integers_at(words[1])
            first, second, constant = (
                doubles_at(words[2]),
                doubles_at(words[3]),
                doubles_at(words[4]),
            )
            for k in range(size):
                total = x[k] + constant[k]
                for p in range(start[k], start[k + 1]):
                    i = column[p]
                    total += (first[p] + second[p] * x[u + i] if squares else first[p]) * x[a + i]
                out[k] = total
            for k in range(a):
                out[size + k] = x[k]

        return Routine(corrected)
