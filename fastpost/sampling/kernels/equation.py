"""An equation Y + t∇V(Y) = r in each lane of a block, which a method poses and newton.py solves."""

import math
from typing import Any, NamedTuple

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import where
from ...compiler.simd.norms import norm1
from ...compiler.simd.parts import views_at
from ...compiler.simd.views import size_of
from ...model.potential import Potential, hessian_layout

TOLERANCE = 1e-13
_NEAR = 2.5e-5  # About the cube root: one more correction then reaches the tolerance.
SOLVED, PENDING, FAILED = 0.0, 1.0, -1.0


class Equation:
    """Views of lanes. The first three are what an implicit method remembers of its last solve."""

    y: Any  # The guess, and then the solution.
    r: Any
    J: Any  # I + tH, factored at the solution or near it.
    fallback: Any  # Where to start again, if Newton's method fails.
    z: Any  # The iterate.
    # Each of the rest has one entry.
    status: Any
    t: Any
    length: Any  # Typical of the problem.
    near: Any  # A correction of this size is small enough for the next to be the last.
    size: Any  # That of the latest correction.
    least: Any  # The least pivot of J.
    trace: Any  # That of I + tH.


class Shape(NamedTuple):
    """Of a block's equations."""

    width: int
    dim: int
    matrix: tuple[int, int | None]

    @classmethod
    def of(cls, V: Potential, width: int) -> "Shape":
        return cls(width, V.dim, hessian_layout(V).view_shape)

    @property
    def _views(self) -> list[tuple[int, int | None]]:
        vector = self.dim, None
        return [vector, vector, self.matrix, vector, vector, *[(1, None)] * 7]

    @property
    def rows(self) -> int:
        return sum(size_of(*field) for field in self._views)

    def equation_at(self) -> Any:
        """A kernel function `at(address, row)`."""
        return views_at(self.width, dict(zip(Equation.__annotations__, self._views, strict=True)))


@kernel
def negligible(scale: Any, trace: Any) -> Any:
    """The size of a correction. Rounding in a very stiff gradient puts a floor under those."""
    return min(1e-6, max(TOLERANCE, 1e-15 * trace)) * scale


@kernel
def pose(e: Equation, t: float, length: Any, active: Any) -> None:
    """For the `active` lanes, once y, r and the fallback are set. The others' y is lost."""
    e.z[:] = e.y
    e.t[0], e.length[0], e.status[0] = t, length, where(active, PENDING, SOLVED)


@kernel
def begin_round(e: Equation) -> None:
    pending = e.status[0] == PENDING
    e.z[pending] = e.y
    e.near[0] = where(pending, _NEAR * (norm1(e.z) + e.length[0]), math.inf)
