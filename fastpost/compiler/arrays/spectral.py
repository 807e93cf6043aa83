"""Rules for the exponential of a matrix, and for the eigenvalues of a symmetric one."""

import functools
import math
from collections import namedtuple
from typing import Any

import numpy as np

from ...support.integers import arange
from ..graph.iterations import iterated
from ..graph.values import ONE, Value, apply, sqrt, square, where
from .array import Array, call, each, rule, tensor
from .limits import Untraceable, spend
from .linalg import for_each_matrix, square_matrix
from .loops.rolling import turns
from .ordering import sorted_with
from .tensor import SHORT, Tensor

_EighResult = namedtuple("_EighResult", ["eigenvalues", "eigenvectors"])
_SQUARINGS = 24  # So `expm` takes norms up to 2 to this power, and is NaN beyond.
_POWERS, _BLOCKS = 4, 5  # Taylor's series has their product of terms, enough for a norm of 1.
_SWEEPS, _USUAL_SWEEPS = 60, 7
_DEGENERATE = 1e-13  # Eigenvalues that are closer than this, relative to the largest, are equal.
_fixed = functools.partial(each, functools.partial(apply, "fixed"))


@rule("scipy.linalg.expm")
@for_each_matrix
def _expm(A: Any) -> Any:
    """By scaling and squaring, with the series in the form of Paterson and Stockmeyer (1973)."""
    norm = np.max(np.sum(abs(A), axis=1))
    halvings = np.ceil(np.log2(np.maximum(norm, 1.0)))
    A = A * np.where(halvings <= _SQUARINGS, _fixed(np.rint(np.exp2(halvings))), math.nan) ** -1
    powers = [np.eye(len(A)), A]
    while len(powers) <= _POWERS:
        powers.append(powers[-1] @ A)
    result: Any = None
    for first in reversed(range(0, _POWERS * _BLOCKS, _POWERS)):
        block = sum(powers[k] / math.factorial(first + k) for k in range(_POWERS))
        result = block if result is None else block + result @ powers[_POWERS]
    for k in turns(_SQUARINGS):
        result = np.where(k < halvings, result @ result, result)
    return result


def _rotation(low: Value, high: Value, off: Value) -> tuple[Value, Value]:
    """The cosine and the sine that make a symmetric 2 × 2 matrix diagonal."""
    gap = (high - low) / 2
    tangent = off / (gap + apply("copysign", apply("hypot", gap, off), gap))
    tangent = where(apply("eq", off, 0), 0, tangent)
    cosine = 1 / sqrt(1 + square(tangent))
    return cosine, tangent * cosine


def _jacobi(a: Any) -> Any:
    """Eigenvectors, with no derivative. A step rotates disjoint pairs, and then pairs them anew.

    That is the round-robin order of Brent and Luk (1985), for which every step is the same code.
    """
    n = len(a) + len(a) % 2
    upper, ring = np.triu_indices(n), [*range(2, n, 2), *range(n - 1, 0, -2)]
    order = arange(n)
    order[ring] = np.roll(ring, 1)

    def step(count: Value, *state: Value) -> tuple[list[Value], Value]:
        A, V = np.empty((n, n), object), np.reshape(np.array(state[len(upper[0]) :]), (-1, n))
        A[upper] = A.T[upper] = state[: len(upper[0])]
        pairs = [_rotation(A[k, k], A[k + 1, k + 1], A[k, k + 1]) for k in range(0, n, 2)]
        c, s = np.array(pairs).T

        def turned(M: np.ndarray) -> np.ndarray:
            even, odd = M[:, ::2], M[:, 1::2]
            return np.stack([even * c - odd * s, even * s + odd * c], axis=2).reshape(M.shape)[
                :, order
            ]

        A = turned(turned(A).T)
        off, on = (
            sum(map(square, part), 0 * ONE) for part in (A[np.triu_indices(n, 1)], A.diagonal())
        )
        return [count + 1, *A[upper], *turned(V).flat], off > 1e-26 * on

    scale = np.maximum(np.max(abs(a)), 1e-300)
    start = tensor(_fixed(np.pad(a / scale, (0, n - len(a))))).written_out()
    spend(20 * n * n)
    state = iterated(
        step, [0, *start[upper], *np.eye(len(a), n).flat], _SWEEPS * n, _USUAL_SWEEPS * n
    )
    return Array(Tensor.of_items(np.reshape(np.array(state[-len(a) * n :]), (-1, n))))


@for_each_matrix
def _eigen(a: Any, lower: bool) -> Any:
    """A row of the eigenvalues, above the eigenvectors.

    Each refinement of Ogita and Aishima (2018) doubles the order of the derivatives that are right.
    """
    if (n := len(a)) > SHORT:
        raise Untraceable(
            f"eigh can take coordinates in at most {SHORT} rows; use cholesky or solve"
        )
    a, eye = np.where(np.tri(n, dtype=bool) == lower, a, a.T), np.eye(n)
    V = _jacobi(a)
    lengths = np.sum(V**2, axis=0)  # A column that only made the count even is 0.
    V = sorted_with(np.where(lengths > 0.5, np.sum(V * (a @ V), axis=0), math.inf), V.T)[1][:n].T
    V = _fixed(V)
    for _ in range(2):
        S, R = V.T @ a @ V, eye - V.T @ V
        values = np.diagonal(S) / (1 - np.diagonal(R))
        gaps = values - values[:, None]
        is_apart = abs(gaps) > _DEGENERATE * np.max(abs(values))
        V = V + V @ np.where(is_apart, (S + values * R) / np.where(is_apart, gaps, 1.0), R / 2)
    return call(np.vstack, [values, V])


@rule("numpy.linalg.eigh")
def _eigh(a: Any, UPLO: str = "L") -> Any:
    both = _eigen(a, UPLO.upper() == "L")
    return _EighResult(both[..., 0, :], both[..., 1:, :])


rule("numpy.linalg.eigvalsh")(lambda a, UPLO="L": _eigh(a, UPLO)[0])


@rule("scipy.linalg.eigh")
def _scipy_eigh(
    a: Any, *, lower: bool = True, eigvals_only: bool = False, check_finite: bool = True
) -> Any:
    found = _eigh(square_matrix(a), "L" if lower else "U")
    return found[0] if eigvals_only else tuple(found)


rule("scipy.linalg.eigvalsh")(lambda a, *, lower=True: _scipy_eigh(a, lower=lower)[0])
