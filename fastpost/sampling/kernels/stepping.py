"""The stage that takes a team of blocks through one batch of steps, and stops the lanes that fail.

`take_steps(job, blocks, team, rooms, start, stop, due)` takes steps `start` to `stop`, of which
`due` is the first that is observed. It gives how many were.
"""

from typing import Any

import numpy as np

from ...compiler.simd.bound import binder
from ...compiler.simd.compiler import Stage, kernel, outlined
from ...compiler.simd.lanes import any_lane, where
from ...compiler.simd.memory import call_stage
from ...compiler.simd.norms import dot, greatest_difference, squared_distance
from ...compiler.simd.parts import splitter
from ...compiler.simd.records import record_at
from ...compiler.simd.scratch import empty_like, sized
from ...compiler.simd.views import size_of, view_at
from ...compiler.tracing.function import Lanes
from ...model.potential import Potential, hessian_layout
from .banded_lu import written_out
from .binding import DERIVATIVES, calling
from .block import (
    ALIVE,
    DIVERGED,
    DIVERGENCES,
    FAILED_AT,
    FIXED_ROWS,
    HUGE,
    LAST_LEAP,
    LEAPS,
    LENGTH,
    NEAR_SINGULAR,
    NEWTON,
    NOISE_SCALE,
    RADIUS,
    REFLECTED,
    STATUS,
)
from .equation import SOLVED, Shape
from .job import job_at
from .noise import noise_at
from .recipe import Inputs, Recipe

SMALL_PIVOT = 0.1
# In equilibrium, a stable step moves each coordinate by about σ√h, or by twice that near its limit.
# A leap is a move that exceeds that by this many σ√h. The force behind it does 200 kT of work.
_LEAP = 10.0
# Among many coordinates, one particle's leap is lost in the sum. So a move of any one coordinate by
# this many σ√h is a leap too.
_SINGLE_LEAP = 20.0


def squared_leap(dim: int) -> float:
    """In units of σ²h."""
    return 4 * dim + _LEAP**2


def normals_of(V: Potential, recipe: Recipe) -> int:
    """Those that a step takes from each stream."""
    return recipe.normals or V.dim


def state_shapes(V: Potential, recipe: Recipe) -> dict[str, tuple[int, int | None]]:
    names = "x", *recipe.memory
    shapes = {
        name: hessian_layout(V).view_shape if name == "lu" else (V.dim, None) for name in names
    }
    return shapes | dict.fromkeys(recipe.numbers, (1, None))


def state_sizes(V: Potential, recipe: Recipe) -> dict[str, int]:
    return {name: size_of(*shape) for name, shape in state_shapes(V, recipe).items()}


def roles_of(recipe: Recipe) -> tuple[str, ...]:
    """Those of the functions that a step calls, in the order of their tables."""
    return max(DERIVATIVES if recipe.equations else (), recipe.roles, key=len)


def work_rows(V: Potential, recipe: Recipe) -> int:
    """Those that an implicit step takes in a block's room: for X, and for its equations."""
    return V.dim + recipe.equations * Shape.of(V, 1).rows if recipe.equations else 0


@kernel
def _survivors(job: Any, rows: Any, n: int, new: Any, alive: Any, failed: Any) -> Any:
    """Stop the lanes whose step n has failed, or has landed too far out."""
    size = dot(new, new)
    stopped = alive & (failed | (~(size <= job.radius2) & (job.last_point == 0)))
    if any_lane(stopped):
        reason = where(failed, NEWTON, where(size <= HUGE, RADIUS, DIVERGED))
        rows[STATUS] = where(stopped, reason, rows[STATUS])
        rows[FAILED_AT] = where(stopped, n, rows[FAILED_AT])
        alive &= ~stopped
    return alive


def _explicit(V: Potential, recipe: Recipe, width: int) -> Any:
    """Its team is one block, whose state stays in registers."""
    dim, leap2 = V.dim, squared_leap(V.dim) if recipe.leaps else np.inf
    normals, solves = normals_of(V, recipe), recipe.solves
    bind, coefficients_at = binder(*recipe.roles), record_at(type(recipe.coefficients))
    step = recipe.build(*recipe.structure)
    split = splitter(width, list(state_shapes(V, recipe).values()))
    rows_at, point_at = view_at(width, FIXED_ROWS), view_at(width, dim)
    state_at = view_at(width, sum(state_sizes(V, recipe).values()))
    stream_at, new_number = view_at(width, normals), sized(1)
    weight = squared_leap(dim) / _SINGLE_LEAP**2 * recipe.leaps

    @kernel
    def squared_move(new: Any, x: Any) -> Any:
        moved = squared_distance(new, x)
        if weight > 1:
            single = weight * greatest_difference(new, x) ** 2
            return where(single > moved, single, moved)
        return moved

    @outlined
    def take_steps(
        address: int, block: int, team: int, room: int, start: int, stop: int, due: int
    ) -> int:
        job, rows = job_at(address), rows_at(block, 0)
        V, m = bind(job.tables, block), coefficients_at(job.coefficients)
        stored = state_at(block, job.x_row)
        local = empty_like(stored)
        local[:] = stored
        state = split(local)
        x = state[0]
        g, new, pushed = empty_like(x), empty_like(x), new_number(x)
        scale, length, alive = rows[NOISE_SCALE], rows[LENGTH], rows[STATUS] == ALIVE
        count, stride, points = 0, job.stride, room + job.points_at
        for n in range(start, stop):
            noise = room + noise_at(job, start, n)
            q, eta = stream_at(noise, 0), stream_at(noise, normals)
            bar, observed = point_at(points, count * stride), n == due and job.raw == 0
            counted = n >= job.counted
            pushed[0] = 0.0
            inputs = Inputs(
                q, eta, scale, length, alive, observed, g, job.solver, n, counted, rows, pushed
            )
            step(V, m, state, inputs, new, bar)
            if any_lane(pushed[0] > 0.0):
                rows[REFLECTED] += alive & counted & (pushed[0] > 0.0)
            if n == due:
                if job.raw:
                    bar[:] = x
                if stride > dim:
                    point_at(points, count * stride + dim)[:] = g
                due += job.every
                count += 1
            if any_lane(alive & ~(squared_move(new, x) <= job.calm2)):
                moved = squared_move(new, x)
                leaps = alive & ~(moved <= leap2 * length * length)
                rows[LEAPS] += leaps
                rows[DIVERGENCES] += leaps & counted
                rows[LAST_LEAP] = where(leaps, n, rows[LAST_LEAP])
                alive = _survivors(job, rows, n, new, alive, solves & ~(moved >= 0.0))
            x[alive] = new
        stored[:] = local
        return count

    return take_steps


def _implicit(V: Potential, recipe: Recipe, width: int) -> Any:
    """Each phase is a loop over the team, so that all its equations are solved together."""
    dim, shape = V.dim, Shape.of(V, width)
    bind, coefficients_at = binder(*recipe.roles), record_at(type(recipe.coefficients))
    pose_step, pose_postprocessor, step = recipe.build(*recipe.structure)
    rows_at, point_at = view_at(width, FIXED_ROWS), view_at(width, dim)
    state_at = view_at(width, sum(state_sizes(V, recipe).values()))
    equation_at, last = shape.equation_at(), dim + (recipe.equations - 1) * shape.rows
    solves, lane = recipe.equations, 8 * width

    @kernel
    def member(job: Any, block: int, room: int, noise: int, count: int, observed: bool) -> Any:
        """A block's state, its inputs, and its place for X̄."""
        rows, work = rows_at(block, 0), room + job.work_at
        state = point_at(work, 0), equation_at(work, dim), equation_at(work, last)
        q, eta = point_at(room + noise, 0), point_at(room + noise, dim)
        alive, scale, length = rows[STATUS] == ALIVE, rows[NOISE_SCALE], rows[LENGTH]
        inputs = Inputs(q, eta, scale, length, alive, observed, q, job.solver, 0, False, rows, q)
        return state, inputs, point_at(room + job.points_at, count * dim)

    @outlined
    def take_steps(
        address: int, blocks: int, team: int, rooms: int, start: int, stop: int, due: int
    ) -> int:
        job = job_at(address)
        m, work = coefficients_at(job.coefficients), rooms + job.work_at
        block_bytes, room_bytes = job.block_bytes, job.room_bytes
        for k in range(team):
            state_at(work + k * room_bytes, 0)[:] = state_at(blocks + k * block_bytes, job.x_row)
        count: Any = np.int64(0)  # A literal would have `member` compiled once more.
        for n in range(start, stop):
            noise, observed = noise_at(job, start, n), n == due and job.raw == 0
            both = solves == 2 and observed
            for k in range(team):
                block, room = blocks + k * block_bytes, rooms + k * room_bytes
                state, inputs, bar = member(job, block, room, noise, count, observed)
                pose_step(bind(job.tables, block), m, state, inputs, bar)
            if call_stage(job.newton, (address, blocks, team, work + dim * lane)):
                return -1
            if both:
                for k in range(team):
                    block, room = blocks + k * block_bytes, rooms + k * room_bytes
                    state, inputs, bar = member(job, block, room, noise, count, observed)
                    pose_postprocessor(m, state, inputs, bar)
                if call_stage(job.newton, (address, blocks, team, work + last * lane)):
                    return -1
            for k in range(team):
                block, room = blocks + k * block_bytes, rooms + k * room_bytes
                state, inputs, bar = member(job, block, room, noise, count, observed)
                (x, own, other), rows, alive = state, rows_at(block, 0), inputs.active
                new, failed = empty_like(x), own.status[0] != SOLVED
                own.y[~alive] = own.fallback
                if both:
                    failed |= other.status[0] != SOLVED
                step(bind(job.tables, block), m, state, inputs, new, bar)
                rows[NEAR_SINGULAR] += alive & (own.least[0] < SMALL_PIVOT)
                if job.raw:
                    bar[:] = x
                x[_survivors(job, rows, n, new, alive, failed)] = new
            if n == due:
                due += job.every
                count += 1
        for k in range(team):
            state_at(blocks + k * block_bytes, job.x_row)[:] = state_at(work + k * room_bytes, 0)
        return count

    return take_steps


def stepping_stage(V: Potential, recipe: Recipe, lanes: Lanes) -> Stage:
    method = (recipe.build.__module__, recipe.build.__name__, recipe.structure, recipe.equations)
    build, shapes = _implicit if recipe.equations else _explicit, state_shapes(V, recipe)
    description = f"stepping {lanes.width} {method} {shapes} {normals_of(V, recipe)}"
    caller = calling(V, lanes, recipe.roles, description, lambda: build(V, recipe, lanes.width))
    return caller.stage("the method's step", unroll=bool(recipe.equations) and written_out(V.dim))
