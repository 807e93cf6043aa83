"""The Hessian's eigenvalues at a point, from Python, with or without a Hessian function."""

import math
from typing import Any

import numpy as np

from ..compiler.simd.layouts import Sparse
from ..compiler.sparse.colouring import symmetric_colouring
from ..compiler.tracing.function import generic_point
from .potential import Potential, function_of, hessian_layout, known_functions

_DENSE = 64
_MODES = 256  # Up to so many coordinates, all the modes of the Hessian are found.
_Works = tuple[np.ndarray, np.ndarray]  # Curvatures, and the work over twice their thermal widths.


def hessian_matrix(V: Potential, x: np.ndarray) -> Any:
    """The Hessian at x: an array, or a sparse matrix if it is large and mostly zeros."""
    layout, stored = hessian_layout(V), function_of(V, "hessian").values(V.params, x[None])
    if V.dim <= _DENSE or layout.size > V.dim**2 // 2:
        return layout.to_dense(stored)[0]
    return layout.to_sparse(stored[0])


def curvatures(V: Potential, x: np.ndarray, length: float) -> tuple[float, float]:
    """The least and greatest eigenvalue, to about 1%, or NaN. `length` scales any differences."""

    def product(v: np.ndarray) -> np.ndarray:
        step = 1e-5 * length + 1e-8 * abs(x).max()
        ahead, behind = V.gradient(np.stack([x + step * v.T, x - step * v.T]))
        return (ahead - behind).T / (2 * step)

    if any(getattr(source, "is_random", 0) for source in function_of(V, "gradient").sources()):
        return math.nan, math.nan
    try:
        with np.errstate(all="ignore"):
            H = hessian_matrix(V, x) if "hessian" in known_functions(V) else None
            if V.dim > _DENSE:
                return lanczos(product if H is None else H.dot, V.dim)
            H = product(np.eye(V.dim)) if H is None else H
            values = np.linalg.eigvalsh(H) if np.isfinite(H).all() else [math.nan]
    except (ValueError, np.linalg.LinAlgError):  # The user's function may refuse this point.
        return math.nan, math.nan
    return float(values[0]), float(values[-1])


def lanczos(product: Any, dim: int, steps: int = 24) -> tuple[float, float]:
    """Extreme Ritz values. ARPACK would iterate far longer, for digits that nothing here needs."""
    v, last, beta = _rough_direction(dim), np.zeros(dim), 0.0
    T = np.zeros((steps + 1, steps + 1))
    for k in range(steps):
        w = product(v) - beta * last
        T[k, k] = w @ v
        w -= T[k, k] * v
        T[k + 1, k] = beta = float(np.linalg.norm(w))
        if not beta > 1e-6 * abs(T[k, k]):
            break
        v, last = w / beta, v
    values = np.linalg.eigvalsh(T[: k + 1, : k + 1])
    return float(values[0]), float(values[-1])


def largest_curvatures(V: Potential, x: np.ndarray, length: float, steps: int = 16) -> np.ndarray:
    """The largest |eigenvalue| at each of a stack of points, roughly, by the power method.

    It takes differences over `length`, so that a kink counts for as much as a step feels of it.
    """
    step = length + 1e-8 * abs(x).max(axis=-1, keepdims=True)
    v = np.broadcast_to(_rough_direction(V.dim), x.shape)
    with np.errstate(all="ignore"):
        g = V.gradient(x)
        for _ in range(steps):
            v = (V.gradient(x + step * v) - g) / step
            size = np.linalg.norm(v, axis=-1, keepdims=True)
            v = np.nan_to_num(v / size)
    return np.nan_to_num(size[..., 0])


def _rough_direction(dim: int) -> np.ndarray:
    v = np.sin(1e3 * generic_point(dim) ** 2)
    return v / np.linalg.norm(v)


def is_quadratic(V: Potential, x: np.ndarray, length: float) -> bool:
    """Whether the gradient is linear, to rounding, along a line through x."""
    offsets = np.array([0.0, 1.0, 2.0, -2.0, -1.0])[:, None] * length * _rough_direction(V.dim)
    try:
        g = V.gradient(x + offsets)
    except ValueError:
        return False
    slope = abs(g[1] - g[0]).max() / length
    bend = abs(g[[2, 1, 3]] - 2 * g[[1, 0, 4]] + g[[0, 4, 0]]).max()
    return bool(bend <= 1e-12 * (abs(g).max() + slope * abs(x).max()))


def _work_along_modes(V: Potential, x: np.ndarray, kT: float, stiff: float) -> _Works:
    values, vectors = np.linalg.eigh(V.hessian(x))
    kept = values > stiff
    moves = (vectors[:, kept] * 2 * np.sqrt(kT / values[kept])).T
    return values[kept], np.sum((V.gradient(x + moves) - V.gradient(x - moves)) * moves, axis=1)


def _work_along_axes(V: Potential, x: np.ndarray, kT: float, stiff: float) -> _Works:
    """All the axes of a colour are tried at once, as none of them feels another."""
    values = V.hessian(x, sparse=True).diagonal()
    colours = symmetric_colouring(Sparse(hessian_layout(V).pattern())).colours
    kept, work = values > stiff, np.zeros(V.dim)
    for colour in np.unique(colours[kept]):
        move = (kept & (colours == colour)) * 2 * np.sqrt(kT / np.maximum(values, stiff))
        work += (V.gradient(x + move) - V.gradient(x - move)) * move
    return values[kept], work[kept]


def anharmonic_curvature(V: Potential, x: np.ndarray, kT: float, stiff: float) -> float:
    """The greatest above `stiff` that changes by a quarter within its mode's motion, or else 0.

    In a large and sparse V, the axes stand for the modes. One that spreads over many coordinates
    moves each too little to be anharmonic.
    """
    try:
        works = _work_along_modes if V.dim <= _MODES else _work_along_axes
        values, work = works(V, x, kT, stiff)
    except (ValueError, np.linalg.LinAlgError):
        return 0.0
    return float(values.max(where=abs(work / (8 * kT) - 1) > 0.25, initial=0.0))
