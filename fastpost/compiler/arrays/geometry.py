"""Vectors between particles, on plain arrays and on traced ones alike.

A *vector* is a list with an array for each axis of space, so its arithmetic is written out, and
only the particles make loops.
"""

import functools
import math
import operator
from typing import Any

import numpy as np

from ...support import checks
from ...support.units import lengths
from ..graph.nodes import DATA
from ..graph.values import unmarked
from . import gather
from .array import Array, array, each, known, plain, tensor
from .declarations import Geometry, declare
from .tensor import SHORT

Vector = list[Any]
_FEW_ANGLES = 8  # An angle takes so much code that any more are worth a loop.


def is_traced(*values: Any) -> bool:
    return known(values) is None


def dot(a: Vector, b: Vector) -> Any:
    return functools.reduce(operator.add, map(operator.mul, a, b))


def cross(a: Vector, b: Vector) -> Vector:
    planes = ((1, 2), (2, 0), (0, 1)) if len(a) == 3 else ((0, 1),)
    return [a[i] * b[j] - a[j] * b[i] for i, j in planes]


def norm(a: Vector) -> Any:
    return np.sqrt(dot(a, a))


def in_nm(name: str, given: Any) -> np.ndarray:
    """Plain numbers, from lengths that may have OpenMM's units."""
    return checks.real_array(name, lengths(name, plain(given, name)))


def checked_positions(r: Any, spaces: tuple[int, ...], traced: bool) -> Any:
    r = array(r) if traced else in_nm("r", r)
    if r.ndim < 2 or r.shape[-1] not in spaces:
        wanted = " or ".join(f"x.reshape(-1, {n})" for n in spaces[::-1] if n > 1)
        raise ValueError(f"r has shape {r.shape}; give a row for each particle, as {wanted} does")
    return r


def checked_sides(box: Any, space: int, traced: bool) -> Vector | None:
    if box is None:
        declare(Geometry(space, ()))
        return None
    numbers = np.ones(array(box).shape) if is_traced(box) else in_nm("box", box)
    if numbers.shape not in ((), (space,)):
        raise ValueError(
            f"box has shape {numbers.shape}; give one length, or {space} for a rectangular box"
        )
    if not ((numbers > 0) & (numbers < math.inf)).all():
        raise checks.refusal(
            "box", numbers, "give finite lengths above 0, and a huge one for an open axis"
        )
    declare(Geometry(space, None if is_traced(box) else tuple(numbers.ravel().tolist())))
    # A parameter stays one, so that another value of it needs no new code.
    sides = array(box) if traced and (isinstance(box, Array) or is_traced(box)) else numbers
    return list(sides) if sides.shape else [sides] * space


def checked_indices(name: str, given: Any, size: int, count: int) -> np.ndarray:
    rows = checks.real_array(name, plain(given, name))
    rows = rows.reshape(0, size) if rows.shape == (0,) else rows
    if rows.shape[-1:] != (size,):
        raise ValueError(f"{name} has shape {rows.shape}; give rows of {size} indices")
    if not (valid := (rows == np.rint(rows)) & (rows >= -count) & (rows < count)).all():
        raise ValueError(
            f"{name} has the index {rows[~valid][0]:g}; give whole numbers from 0 to {count - 1}"
        )
    return rows.astype(np.int64) % max(count, 1)


def _nearest(differences: Vector, sides: Vector | None) -> Vector:
    if sides is None:
        return differences
    return [d - side * np.rint(d / side) for d, side in zip(differences, sides, strict=True)]


def _between_two(link: Vector, r: Any) -> Vector:
    """Spares its derivatives the tests for a length that is 0 at every x, if `r` rules that out."""
    if not gather.is_coordinates(tensor(r)):
        return link
    return [each(lambda value: unmarked(value, DATA), component) for component in link]


def links(
    r: Any, name: str, given: Any, size: int, box: Any, spaces: tuple[int, ...]
) -> list[Vector]:
    """From each particle to the next, in `given` rows of `size` indices, which users call `name`.

    `spaces` are the numbers of axes that will do.
    """
    traced = is_traced(r, box)
    r = checked_positions(r, spaces, traced)
    rows, sides = (
        checked_indices(name, given, size, r.shape[-2]),
        checked_sides(box, r.shape[-1], traced),
    )
    if traced:
        tensors = gather.differences(tensor(r), rows, SHORT if size == 2 else _FEW_ANGLES)
        found = [_nearest([*map(Array, link)], sides) for link in tensors]
    else:
        steps = np.diff(np.moveaxis(r, -1, 0)[..., rows])
        found = [_nearest(list(steps[..., k]), sides) for k in range(size - 1)]
    distinct = np.diff(np.sort(rows), axis=-1).all()
    return [_between_two(link, r) for link in found] if traced and distinct else found


def all_distances(r: Any, box: Any) -> Any:
    traced = is_traced(r, box)
    r = checked_positions(r, (1, 2, 3), traced)
    count, sides = r.shape[-2], checked_sides(box, r.shape[-1], traced)
    if traced:
        ends: Any = map(Array, gather.paired(tensor(np.moveaxis(r, -2, 0))))
        link = _nearest(list(np.moveaxis(np.subtract(*ends), -1, 0)), sides)
        return np.moveaxis(norm(_between_two(link, r)), 0, -1)
    found, start = np.empty((*r.shape[:-2], count * (count - 1) // 2)), 0
    r = np.moveaxis(r, -1, 0)
    for i in range(1, count):  # Row by row, so that only the result takes memory for each pair.
        row = norm(_nearest(list(r[..., i:] - r[..., i - 1, None]), sides))
        found[..., start : (start := start + count - i)] = row
    return found


def twists(r: Any, quads: Any, box: Any = None) -> Vector:
    """The cosine and sine of each dihedral angle, times one positive number."""
    a, b, c = links(r, "quads", quads, 4, box, (3,))
    near, far = cross(a, b), cross(b, c)
    return [dot(near, far), norm(b) * dot(a, far)]
