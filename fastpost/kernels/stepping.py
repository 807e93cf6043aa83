"""The stage that takes a block through one batch of steps, and stops the lanes that fail."""

from typing import Any

from ..model.potential import Potential, function_of, stored_band
from ..simd import cache
from ..simd.algebra import dot
from ..simd.bound import binder
from ..simd.compiler import Stage, outlined
from ..simd.lanes import any_lane, where
from ..simd.records import record_at
from ..simd.views import empty_like, size_of, splitter, view_at
from ..tracing.function import Lanes
from .block import (
    ALIVE,
    DIVERGED,
    FAILED_AT,
    FIXED_ROWS,
    HUGE,
    LENGTH,
    NEAR_SINGULAR,
    NEWTON,
    NOISE_SCALE,
    RADIUS,
    STATUS,
)
from .job import job_at
from .scheme import Inputs, Scheme

SMALL_PIVOT = 0.1


def state_shapes(V: Potential, scheme: Scheme) -> dict[str, tuple[int, int | None]]:
    return {
        name: (V.dim, stored_band(V) if name == "lu" else None) for name in ("x", *scheme.memory)
    }


def state_sizes(V: Potential, scheme: Scheme) -> dict[str, int]:
    return {name: size_of(*shape) for name, shape in state_shapes(V, scheme).items()}


def _kernel(V: Potential, scheme: Scheme, lanes: Lanes, roles: tuple[str, ...]) -> Any:
    width, dim, streams = lanes.width, V.dim, scheme.streams
    bind = binder(**{role: function_of(V, role).routine(V.params, lanes).kernel for role in roles})
    step, coefficients_at = scheme.build(*scheme.structure), record_at(type(scheme.coefficients))
    split = splitter(width, list(state_shapes(V, scheme).values()))
    rows_at, point_at = view_at(width, FIXED_ROWS), view_at(width, dim)
    state_at = view_at(width, sum(state_sizes(V, scheme).values()))

    @outlined
    def take_steps(
        address: int, block: int, even: int, odd: int, points: int, start: int, stop: int, due: int
    ) -> int:
        """Steps `start` to `stop`, of which `due` is the first observed. Gives how many were."""
        job, rows = job_at(address), rows_at(block, 0)
        V, m = bind(job.derivatives, block), coefficients_at(job.coefficients)
        stored = state_at(block, job.x_row)
        local = empty_like(stored)
        local[:] = stored
        state = split(local)
        x = state[0]
        q, eta, g, new = empty_like(x), empty_like(x), empty_like(x), empty_like(x)
        scale, length, singular = rows[NOISE_SCALE], rows[LENGTH], rows[NEAR_SINGULAR]
        alive = rows[STATUS] == ALIVE
        count, stride = 0, job.stride
        for n in range(start, stop):
            noise, row = odd if n & 1 else even, ((n >> 1) - (start >> 1)) * streams * dim
            q[:] = scale * point_at(noise, row)
            if streams == 2:
                eta[:] = scale * point_at(noise, row + dim)
            bar = point_at(points, count * stride)
            inputs = Inputs(q, eta, scale, length, alive, n == due and job.raw == 0, g)
            failed, least = step(V, m, state, inputs, new, bar)
            singular += alive & (least < SMALL_PIVOT)
            if n == due:
                if job.raw:
                    bar[:] = x
                if stride > dim:
                    point_at(points, count * stride + dim)[:] = g
                due += job.every
                count += 1

            size = dot(new, new)
            stopped = alive & (failed | (~(size <= job.radius2) & (job.last_point == 0)))
            if any_lane(stopped):
                reason = where(failed, NEWTON, where(size <= HUGE, RADIUS, DIVERGED))
                rows[STATUS] = where(stopped, reason, rows[STATUS])
                rows[FAILED_AT] = where(stopped, n, rows[FAILED_AT])
                alive &= ~stopped
            x[alive] = new
        rows[NEAR_SINGULAR] = singular
        stored[:] = local
        return count

    return take_steps


def roles_of(scheme: Scheme) -> tuple[str, ...]:
    """Those of the functions that a step calls."""
    return ("gradient", "hessian") if scheme.implicit else ("gradient",)


def stepping_stage(V: Potential, scheme: Scheme, lanes: Lanes) -> Stage:
    roles = roles_of(scheme)
    functions = [function_of(V, role).key(V.params, lanes) for role in roles]
    method = (scheme.build.__module__, scheme.build.__name__, scheme.structure)
    return cache.stage(
        f"stepping {lanes} {method} {functions}",
        "the method's step",
        lambda: _kernel(V, scheme, lanes, roles),
        # Written out, a small matrix is never cleared, and half of it is never stored.
        unroll=scheme.implicit and 3 <= V.dim <= 12,
    )
