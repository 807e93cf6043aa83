"""Rules for products of arrays. Each is a sum over an elementwise product, and fuses like one."""

import re
import string
from typing import Any

import numpy as np

from ...support.integers import arange
from . import gather
from .array import Array, array, call, is_sparse, known, plain, rule, tensor, wrapped


def _aligned(a: Any, own: str, labels: str) -> Any:
    """With an axis for each label, of length 1 where it has none."""
    while twice := next((label for label in own if own.count(label) > 1), None):
        first = own.index(twice)
        a = np.diagonal(a, 0, first, own.index(twice, first + 1))
        own = own.replace(twice, "", 2) + twice
    return Array(tensor(a).permuted([own.index(c) if c in own else None for c in labels]))


def _contracted(operands: list[tuple[Any, str]], wanted: str) -> tuple[Any, str]:
    labels = "".join(dict.fromkeys("".join(own for _, own in operands)))
    product = _aligned(*operands[0], labels).astype(float)
    for operand in operands[1:]:
        product = product * _aligned(*operand, labels)
    summed = tuple(k for k, label in enumerate(labels) if label not in wanted)
    return array(np.sum(product, summed)), "".join(c for c in labels if c in wanted)


@rule("numpy.einsum")
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        return NotImplemented
    arrays = [array(a) for a in operands]
    # NumPy checks the subscripts and the shapes, on arrays with nothing in them.
    np.einsum_path(subscripts, *(np.broadcast_to(0.0, a.shape) for a in arrays), optimize=False)
    left, arrow, result = re.sub(r"\s", "", subscripts).partition("->")
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)
    counts = [a.ndim - len(own) + 3 for a, own in zip(arrays, left.split(","), strict=True)]
    pending = [
        (a, own.replace("...", spare[:count][::-1]))
        for a, own, count in zip(arrays, left.split(","), counts, strict=True)
    ]
    if not arrow:
        result = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    used = "".join(own for _, own in pending)
    result = result.replace("...", "".join(c for c in spare[::-1] if c in used))
    while True:
        first, pending = pending[:2], pending[2:]
        pending.insert(0, _contracted(first, result + "".join(own for _, own in pending)))
        if len(pending) == 1:
            return _aligned(*pending[0], result)


def _check_fit(a: Any, i: Any, b: Any, j: Any) -> None:
    if [a.shape[k] for k in i] != [b.shape[k] for k in j]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit in a product")


@rule("numpy.tensordot")
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = array(a), array(b)
    i, j = (range(-axes, 0), range(axes)) if np.ndim(axes) == 0 else map(np.atleast_1d, axes)
    _check_fit(a, i, b, j)
    first, second = string.ascii_lowercase[: a.ndim], list(string.ascii_uppercase[: b.ndim])
    for mine, theirs in zip(i, j, strict=True):
        second[theirs] = first[mine]
    both = first + "".join(second)
    wanted = "".join(c for c in both if both.count(c) == 1)
    return _contracted([(a, first), (b, "".join(second))], wanted)[0]


@rule("numpy.dot")
def _dot(a: Any, b: Any) -> Any:
    a, b = array(a), array(b)
    return _tensordot(a, b, (-1, max(b.ndim - 2, 0))) if a.ndim and b.ndim else a * b


def _is_sparse(a: Any) -> bool:
    return (found := known(a)) is not None and is_sparse(found[0])


@rule("matmul")
def _matmul(a: Any, b: Any) -> Any:
    a, b = array(a), array(b)
    if _is_sparse(b):
        return _matmul(b.T, a.T).T
    if _is_sparse(a):
        _check_fit(a, [1], b, [0])
        entries = plain(a, "a sparse matrix").tocoo()
        result = wrapped(np.zeros((a.shape[0], *b.shape[1:])))
        np.add.at(result, entries.row, (b[entries.col].T * wrapped(entries.data, False)).T)
        return result
    if not a.ndim or not b.ndim:
        raise ValueError("@ needs arrays, not single numbers; use *")
    if min(a.ndim, b.ndim) == 1 or b.ndim == 2:
        return _dot(a, b)
    _check_fit(a, [-1], b, [-2])
    return _einsum("...ij,...jk->...ik", a, b)


@rule("numpy.inner")
def _inner(a: Any, b: Any) -> Any:
    a, b = array(a), array(b)
    return _tensordot(a, b, (-1, -1)) if a.ndim and b.ndim else a * b


rule("numpy.vdot")(lambda a, b: _dot(array(a).ravel(), array(b).ravel()))
rule("vecdot")(lambda a, b, axis=-1: np.sum(array(a) * b, axis))
rule("numpy.outer")(lambda a, b: array(a).ravel()[:, None] * array(b).ravel())
rule("numpy.trace")(lambda a, *how, **keywords: np.diagonal(array(a), *how, **keywords).sum(-1))


@rule("numpy.linalg.multi_dot")
def _multi_dot(arrays: Any) -> Any:
    return arrays[0] if len(arrays) == 1 else call(np.dot, arrays[0], _multi_dot(arrays[1:]))


@rule("numpy.linalg.matrix_power")
def _matrix_power(a: Any, n: int) -> Any:
    if n < 2:
        return a if n == 1 else _matrix_power(np.linalg.inv(a), -n) if n else np.eye(len(a))
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


@rule("numpy.cross", "numpy.linalg.cross")
def _cross(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (list(np.moveaxis(array(v), axis, 0)) for v in (a, b))
    if not {len(a), len(b)} <= {2, 3}:
        raise ValueError("a cross product needs vectors of length 2 or 3")
    if len(a) == len(b) == 2:
        return a[0] * b[1] - a[1] * b[0]
    a, b = [*a, 0.0][:3], [*b, 0.0][:3]
    parts = [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]
    return call(np.stack, call(np.broadcast_arrays, *parts), axis)


@rule("numpy.convolve")
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = sorted((array(a), array(v)), key=len, reverse=True)
    n, m = len(a), len(v)
    start, count = {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}[
        mode
    ]
    windows = np.lib.stride_tricks.sliding_window_view(arange(n + 2 * m - 2), m)
    return np.pad(a, m - 1)[windows[start : start + count]] @ v[::-1]


def _distances(difference: Any, metric: str) -> Any:
    if metric == "sqeuclidean":
        return np.sum(difference**2, axis=-1)
    orders = {"euclidean": 2, "cityblock": 1, "chebyshev": np.inf}
    if metric not in orders:
        raise TypeError(f"the metric {metric!r} cannot be applied to coordinates; use 'euclidean'")
    return np.linalg.norm(difference, orders[metric], axis=-1)


@rule("scipy.spatial.pdist")
def _pdist(X: Any, metric: str = "euclidean") -> Any:
    ends: Any = map(Array, gather.paired(tensor(X)))
    return _distances(np.subtract(*ends), metric)


@rule("scipy.spatial.cdist")
def _cdist(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    return _distances(array(XA)[:, None] - array(XB), metric)


@rule("scipy.spatial.squareform")
def _squareform(X: Any) -> Any:
    from scipy.spatial.distance import squareform

    if array(X).ndim == 2:
        return array(X)[np.triu_indices(len(X), 1)]
    return np.append(0.0, array(X))[squareform(arange(1, len(X) + 1))]
