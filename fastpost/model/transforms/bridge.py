"""One potential whose density covers those of two others, A and B, and the way between them.

    exp(−U/kT) = Σ_k exp(g_k − [λ_k A + (1 − λ_k) B]/kT),        0 = λ_0 < … < λ_K = 1

Each term is a *rung*. Under U, the mean share of rung k in that sum is exp(g_k) Z_k / Z_U, so the
shares of the two ends give Z_A / Z_B. They lie between 0 and 1 whatever the tails are, and no
quadrature over λ is needed. With two rungs this is Bennett's (1976) method on one mixture. With
more it is an expanded ensemble (Lyubartsev and others, 1992), with the rung summed out.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import where
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import Table
from ...compiler.tracing.fixed import Fixed
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Joined, Pipeline
from ..potential import Potential, function_of, terms_of
from ..space import Space
from ..sums import Sum, Term

_LABEL = "the bridge"
_HIGHEST = 1e300  # In kT. An energy that is NaN or higher counts as this, where the density is 0.
_UNFELT = 1e-100  # An end that has a smaller share of the force is left out, as it may be NaN.
_RUNG_WORK = 30


@dataclass(frozen=True, eq=False)
class Rungs:
    """The share λ of A in each, and the logarithm g of its weight."""

    shares: np.ndarray
    g: np.ndarray

    def log_terms(self, energies: np.ndarray) -> np.ndarray:
        """Of each rung, from A and B in kT along a last axis."""
        a, b = np.split(clipped(energies), 2, axis=-1)
        return self.g - (self.shares * a + (1 - self.shares) * b)


def clipped(energies: np.ndarray) -> np.ndarray:
    return np.fmin(energies, _HIGHEST)


class _Mixture(Function):
    """From A and B: U, the shares of A and of B in its force, and those of the end rungs."""

    def __init__(self, rungs: Rungs, kT: float) -> None:
        super().__init__("observable", _LABEL, 2, (5,))
        self.rungs, self.kT = rungs, kT

    def sources(self) -> list[Any]:
        return []

    def work(self, params: Parameters) -> float:
        return _RUNG_WORK * (1 + len(self.rungs.g))

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        logs, shares = self.rungs.log_terms(points / self.kT), self.rungs.shares
        top = logs.max(axis=1, keepdims=True)
        total = (terms := np.exp(logs - top)).sum(axis=1, keepdims=True)
        forces = np.einsum("nk,jk->nj", terms, [shares, 1 - shares])
        energy = np.where(top > -_HIGHEST / 2**64, -self.kT * (top + np.log(total)), np.nan)
        return np.hstack([energy, forces / total, terms[:, [-1, 0]] / total])

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return "mixture of rungs"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return Table([len(self.rungs.g), self.rungs.shares, self.rungs.g, np.array([self.kT])])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        highest, lowest = _HIGHEST, -_HIGHEST / 2**64

        @kernel
        def mixture(x: Any, table: int, rows: int, out: Any) -> None:
            words = integers_at(table)
            count, shares, g = words[0], doubles_at(words[1]), doubles_at(words[2])
            kT = doubles_at(words[3])[0]
            a, b = x[0] / kT, x[1] / kT
            a, b = where(a < highest, a, highest), where(b < highest, b, highest)
            top = first = g[0] - (shares[0] * a + (1.0 - shares[0]) * b)
            for k in range(1, count):
                log_term = g[k] - (shares[k] * a + (1.0 - shares[k]) * b)
                top = where(log_term > top, log_term, top)
            total = term = first = np.exp(first - top)
            of_a, of_b = shares[0] * term, (1.0 - shares[0]) * term
            for k in range(1, count):
                term = np.exp(g[k] - (shares[k] * a + (1.0 - shares[k]) * b) - top)
                total = total + term
                of_a = of_a + shares[k] * term
                of_b = of_b + (1.0 - shares[k]) * term
            out[0] = where(top > lowest, -kT * (top + np.log(total)), np.nan)
            out[1], out[2], out[3], out[4] = of_a / total, of_b / total, term / total, first / total

        return Routine(mixture)


def _energy(mixture: Any) -> Any:
    return mixture[0]


def _end_shares(mixture: Any) -> Any:
    return mixture[3:]


def _gradient(values: Any) -> Any:
    """From the values of `_Mixture`, ∇A and ∇B."""
    shares, gradients = values[1:3], values[5:].reshape(2, -1)
    return sum(np.where(shares[k] > _UNFELT, shares[k] * gradients[k], 0.0) for k in range(2))


_ENERGY, _END_SHARES, _GRADIENT = map(Own, (_energy, _end_shares, _gradient))


class _Opaque(Pipeline):
    """Its ends are checked against Python by themselves, in the coordinates of their users."""

    def written(self) -> list[Function]:
        return []


class _Bridged(Potential):
    def __init__(self, functions: Any, params: Parameters, space: Space) -> None:
        super().__init__(**functions, dim=space.dim, params=params, name=_LABEL)
        self._space = space

    def _derive_hessian(self) -> Function:
        raise ValueError("a bridge has no Hessian; give an explicit method, or leave it out")


class Bridge:
    """Between the potentials A and B on this space. Terms that both have are computed once."""

    def __init__(self, A: Potential, B: Potential, space: Space, kT: float) -> None:
        self.space, self.kT, self._params = space, kT, A.params
        self._common = [term for term in terms_of(A) if term in terms_of(B)]
        self.ends = [self._without_common(V) for V in (A, B)]

    def _without_common(self, V: Potential) -> Potential:
        own: list[Term] = [term for term in terms_of(V) if term not in self._common]
        return Sum(own, getattr(V, "offset", 0.0), self.space) if self._common else V

    def _of_ends(self, role: str) -> list[Function]:
        a, b = (Fixed(function_of(V, role), V.params) for V in self.ends)
        return [a, b.apart() if set(a.sources()) & set(b.sources()) else b]

    @functools.cached_property
    def energies(self) -> Function:
        """A and B, less the terms that they share."""
        return Joined(self._of_ends("energy"))

    @functools.cached_property
    def _gradients(self) -> Function:
        return Joined(self._of_ends("gradient"))

    def _function(self, role: str, rungs: Rungs, source: Own, *more: Function) -> Function:
        dim, mixture = self.space.dim, _Mixture(rungs, self.kT)
        given = mixture.size + sum(function.size for function in more)
        last = Fixed.of(source, given, _LABEL)
        steps = [(self.energies, 0), (mixture, dim), *((f, 0) for f in more), (last, dim + 2)]
        found = _Opaque(last, dim, steps)
        found.role, found.label = role, f"the {role}"
        return found

    def potential(self, rungs: Rungs) -> Potential:
        """U. It has the parameters of A, for the variable of an umbrella."""
        functions = {
            "energy": self._function("energy", rungs, _ENERGY),
            "gradient": self._function("gradient", rungs, _GRADIENT, self._gradients),
        }
        U = _Bridged(functions, self._params, self.space)
        return Sum([*self._common, (1.0, U)], 0.0, self.space) if self._common else U

    def first_end(self) -> Potential:
        """A alone, on the bridge's space. It must share no term with B."""
        own = {role: self._of_ends(role)[0] for role in ("energy", "gradient")}
        functions = {role: _Opaque(f, f.dim, [(f, 0)]) for role, f in own.items()}
        return _Bridged(functions, self._params, self.space)

    def end_shares(self, rungs: Rungs) -> Function:
        """Those of the rungs of A and of B, as an observable."""
        return self._function("observable", rungs, _END_SHARES)
