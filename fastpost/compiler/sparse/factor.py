"""The factors of one sparse matrix, as Python holds and applies them."""

import math
from typing import Any

import numpy as np

from ...support import clock
from ..simd.blocks import address, aligned
from ..simd.compiler import register_width
from . import ldl
from .factored import Factored

_ROUNDING = 2e-15  # A pivot below this share of its diagonal entry, times √dim, is taken for 0.
_SLICE = 2**16  # Points are taken in slices of about so many numbers, which stay in the cache.


class Indefinite(ValueError):
    """The matrix is not positive definite, as far as rounding lets that be told."""


class Factor:
    """LDLᵀ of a symmetric SciPy matrix, which must lie within the layout.

    Attributes:
        values: L and D⁻¹, in the layout.
        scales: D^(−1/2).
    """

    def __init__(self, matrix: Any, layout: Factored) -> None:
        clock.tick()
        self.layout, dim, (i, j, positions) = layout, layout.dim, layout.entries
        self.values, work, lists = np.zeros(layout.size), np.zeros(dim), ldl.lists_of(layout)
        self.values[positions] = matrix[i, j]
        ldl.stage("factor", 1)(lists.address, address(self.values), address(work))
        with np.errstate(all="ignore"):
            shares = 1 / self.values[:dim] / matrix.diagonal()
        if not (work[0] > 0 and shares.min() > _ROUNDING * math.sqrt(dim)):
            raise Indefinite("the matrix is singular, or not positive definite")
        self.scales = np.sqrt(self.values[:dim])

    def applied(
        self, operation: str, points: np.ndarray, before: Any = 1.0, after: Any = 1.0
    ) -> np.ndarray:
        """An operation of ldl.py on each row, whose entries are scaled before and after it."""
        (count, dim), width = points.shape, max(4, register_width())
        stage, lists = ldl.stage(operation, width), ldl.lists_of(self.layout)
        found, each = np.empty((count, dim)), width * max(1, _SLICE // (width * dim))
        blocks = aligned(min(each, count + width - 1) // width, dim, width)
        for start in range(0, count, each):
            clock.tick()
            part = points[start : start + each]
            for lane in range(min(width, len(part))):
                np.multiply(own := part[lane::width], before, out=blocks[: len(own), :, lane])
            for block in blocks[: -(-len(part) // width)]:
                stage(lists.address, address(self.values), address(block))
            for lane in range(min(width, len(part))):
                own = found[start : start + each][lane::width]
                np.multiply(blocks[: len(own), :, lane], after, out=own)
        return found

    def inverse_diagonal(self) -> np.ndarray:
        values, work = self.values.copy(), np.zeros((3, self.layout.dim))
        lists = ldl.lists_of(self.layout)
        ldl.stage("inverse", 1)(lists.address, address(values), *map(address, work))
        return values[: self.layout.dim].copy()
