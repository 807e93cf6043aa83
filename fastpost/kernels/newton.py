"""Solves Y + t∇V(Y) = r for a local minimum of Φ(Y) = |Y − r|²/2 + tV(Y).

A lane that has converged keeps evaluating the same point while it waits for the others, and
takes its last correction afterwards. Its result is thus the same whoever its neighbours are.
"""

from __future__ import annotations

from typing import Any

from ..simd.algebra import dot, norm1
from ..simd.compiler import kernel, outlined
from ..simd.lanes import any_lane, where
from ..simd.views import empty_like
from .lu import factor, substitute

TOLERANCE = 1e-13
PLAIN_ITERATIONS = 16
CAREFUL_ITERATIONS = 1000


@kernel
def _negligible(size: Any, scale: Any, trace: Any) -> Any:
    """Rounding in a very stiff gradient puts a floor under the corrections."""
    return size <= min(max(TOLERANCE, 1e-15 * trace), 1e-6) * scale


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
    shift = least = 0.0 * length
    for _ in range(CAREFUL_ITERATIONS):
        V.gradient(y, g)
        V.hessian(y, J)
        least, trace = factor(J, 1.0 + shift, t)
        g[:] = r - y - t * g
        delta[:] = g
        substitute(J, delta)
        size = norm1(delta)
        pending &= (least == least) & (norm1(g) < 1e308)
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


def _solve(
    V: Any, y: Any, t: float, r: Any, J: Any, fallback: Any, length: Any, active: Any, strict: bool
) -> Any:
    """Newton's method from the guess y, or if that fails, the careful path from `fallback`.

    Leaves I + tH factored in J. It is taken at the solution if `strict`, and else near it.
    Gives the mask of failed lanes and J's least pivot.
    """
    delta = empty_like(y)
    pending = active
    previous = least = 0.0 * length
    for _ in range(PLAIN_ITERATIONS):
        V.gradient(y, delta)
        V.hessian(y, J)
        delta[:] = r - y - t * delta
        least, trace = factor(J, 1.0, t)
        substitute(J, delta)
        size, scale = norm1(delta), norm1(y) + length
        done = _negligible(size, scale, trace)
        if not strict:
            # Convergence is quadratic, so the next correction would be size³ / previous².
            ratio = size / previous
            done |= (size * ratio * ratio <= TOLERANCE * scale) & (size <= 1e-7 * scale)
        pending &= ~(done & (least > 0.0))
        if not any_lane(pending):
            y[active] = y + delta
            return pending, least
        y[pending] = y + delta
        previous = size
    # Copies, so that the arrays of the common path can stay in registers.
    z, target, K = empty_like(y), empty_like(y), empty_like(J)
    z[:] = fallback
    target[:] = r
    solved = _descend(V, z, t, target, K, length, pending)
    y[active] = y + delta
    y[pending] = z
    J[pending] = K
    return pending & ~solved, where(pending, 1.0, least)


solve_inline, solve_outline = kernel(_solve), outlined(_solve)
