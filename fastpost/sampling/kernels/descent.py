"""The careful stage, for the rare lanes where Newton's method fails.

From the fallback it shifts J until that is positive definite, and searches along the line. V itself
may be unknown, so Simpson's rule on the slope measures how much Φ(Y) = |Y − r|²/2 + tV(Y) falls.
"""

from typing import Any

from ...compiler.simd.bound import binder
from ...compiler.simd.compiler import Stage, outlined
from ...compiler.simd.lanes import any_lane, where
from ...compiler.simd.norms import dot, norm1
from ...compiler.simd.scratch import empty_like
from ...compiler.tracing.function import Caller, Lanes
from ...model.potential import Potential
from .binding import DERIVATIVES, calling
from .equation import FAILED, SOLVED, Shape, negligible
from .job import job_at
from .lu import copy_factors, factor, substitute

_ITERATIONS, _HALVINGS = 1000, 200


def _kernel(shape: Shape) -> Any:
    bind, equation_at = binder(*DERIVATIVES), shape.equation_at()

    @outlined
    def descend(address: int, block: int, equation: int) -> int:
        V, e = bind(job_at(address).tables, block), equation_at(equation, 0)
        solver = job_at(address).solver
        y, z, r, t, length = e.fallback, e.z, e.r, e.t[0], e.length[0]
        g, delta, J = empty_like(y), empty_like(y), empty_like(e.J)
        pending = lost = e.status[0] != SOLVED
        solved, shift = lost & False, 0.0 * length
        for _ in range(_ITERATIONS):
            V.gradient(y, g)
            V.hessian(y, J)
            least, trace = factor(solver, J, 1.0 + shift, t, y)
            g[:] = r - y - t * g
            delta[:] = g
            substitute(solver, J, delta)
            size = norm1(delta)
            pending &= (least == least) & (norm1(g) < 1e308) & ((size == size) | (least <= 0.0))
            solved |= pending & (least > 0.0) & (size <= negligible(norm1(y) + length, trace))
            pending &= ~solved
            if not any_lane(pending):
                break
            moving = searching = pending & (least > 0.0)
            start, distance = -dot(g, delta), 1.0 + 0.0 * length
            for _ in range(_HALVINGS):
                middle = end = start
                for share in (0.5, 1.0):
                    z[:] = y + share * distance * delta
                    V.gradient(z, g)
                    g[:] = z - r + t * g
                    middle, end = end, dot(g, delta)
                # Φ must fall, and the line must not pass over a hump or a wall on the way.
                falls = (start + 4.0 * middle + end <= 1e-3 * start) & (end > -1e308)
                searching &= ~(falls & (middle <= -0.5 * start))
                if not any_lane(searching):
                    break
                distance = where(searching, 0.5 * distance, distance)
            y[moving & ~searching] = y + distance * delta
            pending &= ~searching
            smaller = where(shift > 0.01, 0.25 * shift, 0.0)
            shift = where(moving, smaller, where(pending, 4.0 * shift + 0.125, shift))
        y[solved] = y + delta
        e.y[lost] = y
        copy_factors(J, lost, e.J)  # An upper half must not remember that this was needed.
        e.least[0], e.status[0] = where(lost, 1.0, e.least[0]), where(lost ^ solved, FAILED, SOLVED)
        return 0

    return descend


def _caller(V: Potential, lanes: Lanes) -> Caller:
    shape = Shape.of(V, lanes.width)
    return calling(V, lanes, DERIVATIVES, f"descent {shape}", lambda: _kernel(shape))


def descent_stage(V: Potential, lanes: Lanes) -> Stage:
    """`descend(job, block, equation)` takes the lanes that are not solved."""
    return _caller(V, lanes).stage("the line search")


def cached_descent_stage(V: Potential, lanes: Lanes) -> Stage | None:
    return _caller(V, lanes).cached()
