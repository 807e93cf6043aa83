"""Solves Y + t∇V(Y) = r for a local minimum of Φ(Y) = |Y − r|²/2 + tV(Y).

A lane that is near its solution keeps evaluating the same point while it waits for the others.
Its result is thus the same whoever its neighbours are.
"""

import functools
from typing import Any

from ..simd.algebra import dot, norm1
from ..simd.compiler import kernel, outlined
from ..simd.lanes import any_lane, where
from ..simd.views import empty_like
from .lu import factor, substitute

TOLERANCE = 1e-13
_NEAR = 2.5e-5  # About the cube root: one more correction then reaches the tolerance.
_ITERATIONS, _ROUNDS = 16, 8
_CAREFUL_ITERATIONS = 1000


@kernel
def _negligible(size: Any, scale: Any, trace: Any) -> Any:
    """Rounding in a very stiff gradient puts a floor under the corrections."""
    return size <= min(1e-6, max(TOLERANCE, 1e-15 * trace)) * scale


@outlined
def _slope(V: Any, y: Any, t: float, r: Any, delta: Any, distance: Any) -> Any:
    """The derivative of Φ along delta, at y + distance delta."""
    z, g = empty_like(y), empty_like(y)
    z[:] = y + distance * delta
    V.gradient(z, g)
    g[:] = z - r + t * g
    return dot(g, delta)


@outlined
def _descend(V: Any, y: Any, t: float, r: Any, J: Any, length: Any, pending: Any) -> Any:
    """The careful path: shift J until it is positive definite, and search along the line.

    V itself may be unknown, so Simpson's rule on the slope measures how much Φ falls.
    """
    g, delta = empty_like(y), empty_like(y)
    solved = pending & False
    shift = 0.0 * length
    for _ in range(_CAREFUL_ITERATIONS):
        V.gradient(y, g)
        V.hessian(y, J)
        least, trace = factor(J, 1.0 + shift, t)
        g[:] = r - y - t * g
        delta[:] = g
        substitute(J, delta)
        size = norm1(delta)
        pending &= (least == least) & (norm1(g) < 1e308) & ((size == size) | (least <= 0.0))
        solved |= pending & (least > 0.0) & _negligible(size, norm1(y) + length, trace)
        pending &= ~solved
        if not any_lane(pending):
            break
        moving = searching = pending & (least > 0.0)
        start, distance = -dot(g, delta), 1.0 + 0.0 * length
        for _ in range(200):
            middle = _slope(V, y, t, r, delta, 0.5 * distance)
            end = _slope(V, y, t, r, delta, distance)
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
    return solved


@functools.cache
def newton(small: bool, strict: bool) -> Any:
    """The kernel `solve(V, y, t, r, J, fallback, length, active)`.

    It runs Newton's method from the guess y, or if that fails, the careful path from `fallback`.
    It gives the mask of failed lanes, and the least pivot of I + tH, which it leaves factored in
    J. That is taken at the solution if `strict`, and else near it.
    """

    def solve(
        V: Any, y: Any, t: float, r: Any, J: Any, fallback: Any, length: Any, active: Any
    ) -> Any:
        z, delta = empty_like(y), empty_like(y)
        z[:] = y
        pending, lost = active, active & False
        least = trace = size = 0.0 * length
        for _ in range(_ROUNDS):
            moving, near = pending, _NEAR * (norm1(z) + length)
            for iteration in range(_ITERATIONS):
                V.gradient(z, delta)
                V.hessian(z, J)
                delta[:] = r - z - t * delta
                least, trace = factor(J, 1.0, t)
                substitute(J, delta)
                size = norm1(delta)
                if strict:
                    moving &= ~_negligible(size, norm1(z) + length, trace)
                else:
                    moving &= ~(size <= near)
                if iteration == _ITERATIONS - 1 or not any_lane(moving):
                    break
                z[moving] = z + delta
            lost |= pending & (moving | ~(least > 0.0))
            pending &= ~lost

            # So near the solution the same matrix will do, and the error falls by 2 last / size.
            y[pending] = z + delta
            V.gradient(y, delta)
            delta[:] = r - y - t * delta
            substitute(J, delta)
            y[pending] = y + delta
            last, scale = norm1(delta), norm1(y) + length
            pending &= ~(
                _negligible(last, scale, trace) | (2 * last * last <= TOLERANCE * scale * size)
            )
            if not any_lane(pending):
                break
            z[pending] = y
        lost |= pending
        if not any_lane(lost):
            return lost, least
        # Copies, so that the arrays of the common path can stay in registers.
        start, target, K = empty_like(y), empty_like(y), empty_like(J)
        start[:] = fallback
        target[:] = r
        solved = _descend(V, start, t, target, K, length, lost)
        y[lost] = start
        J[lost] = K
        return lost & ~solved, where(lost, 1.0, least)

    return kernel(solve) if small else outlined(solve)
