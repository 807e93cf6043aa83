"""The stage that solves Y + t∇V(Y) = r for a local minimum of Φ(Y) = |Y − r|²/2 + tV(Y).

An iteration is one long chain of dependent operations. So the stage takes a whole team of blocks,
and its loop goes over a queue of them, whose chains the processor overlaps. A block leaves the
queue when its own lanes are near their solutions, and waits for no other.

Within a block, a lane that is done keeps evaluating the same point. Its result is thus the same
whoever its neighbours are.
"""

import math
from typing import Any

from ...compiler.simd.bound import binder
from ...compiler.simd.compiler import Stage, kernel, outlined
from ...compiler.simd.lanes import any_lane, where
from ...compiler.simd.memory import call_stage, integers_at
from ...compiler.simd.norms import norm1
from ...compiler.simd.scratch import empty_like, scratch
from ...compiler.simd.views import address_of
from ...compiler.tracing.function import Lanes
from ...model.potential import Potential
from .banded_lu import written_out
from .binding import DERIVATIVES, calling
from .equation import FAILED, PENDING, SOLVED, TOLERANCE, Equation, Shape, begin_round, negligible
from .job import TEAM, job_at
from .lu import factor, substitute

_ITERATIONS, _ROUNDS = 16, 8


@kernel
def _finish(V: Any, solver: int, e: Equation) -> bool:
    """One more correction. Gives whether any lane needs another round.

    So near the solution the same matrix will do, and the error falls by 2 last / size.
    """
    y, delta, size, status = e.y, empty_like(e.y), e.size[0], e.status[0]
    V.gradient(y, delta)
    delta[:] = e.r - y - e.t[0] * delta
    substitute(solver, e.J, delta)
    y[:] = y + delta
    last, scale = norm1(delta), norm1(y) + e.length[0]
    done = (last <= negligible(scale, e.trace[0])) | (2 * last * last <= TOLERANCE * scale * size)
    outcome = where(size <= e.near[0], where(done, SOLVED, PENDING), FAILED)
    outcome = where(e.least[0] > 0.0, outcome, FAILED)
    e.status[0] = status = where(status == PENDING, outcome, status)
    return any_lane(status == PENDING)


@kernel
def _keep(queue: Any, stays: Any, count: int) -> int:
    """Apart from the arithmetic, which would else wait to learn where the stores go."""
    kept = 0
    for turn in range(count):
        queue[kept] = queue[turn]
        kept += stays[turn]
    return kept


def _kernel(shape: Shape, strict: bool) -> Any:
    bind, equation_at = binder(*DERIVATIVES), shape.equation_at()
    dim, new_queue = shape.dim, scratch(1, TEAM)
    band = shape.matrix[1]
    in_registers = band is not None and (dim <= 2 or (written_out(dim) and band == dim - 1))

    @kernel
    def iterate(V: Any, solver: int, e: Equation) -> bool:
        """Gives whether any lane is still far from its solution."""
        z, t, delta = e.z, e.t[0], empty_like(e.z)
        J = empty_like(e.J) if in_registers else e.J
        V.gradient(z, delta)
        V.hessian(z, J)
        delta[:] = e.r - z - t * delta
        e.least[0], e.trace[0] = factor(solver, J, 1.0, t, z)
        if in_registers:  # The upper half is never computed.
            for i in range(dim):
                for j in range(dim):
                    if j <= i:
                        e.J[i, j] = J[i, j]
        substitute(solver, J, delta)
        e.size[0] = size = norm1(delta)
        if strict:
            near = negligible(norm1(z) + e.length[0], e.trace[0])
            e.near[0] = where(e.status[0] == PENDING, near, math.inf)
        far = size > e.near[0]
        e.y[:] = z + delta
        z[far] = e.y
        return any_lane(far)

    @outlined
    def solve(address: int, blocks: int, team: int, rooms: int) -> int:
        job, far = job_at(address), integers_at(address_of(new_queue()))
        unsolved, stays = integers_at(address_of(new_queue())), integers_at(address_of(new_queue()))
        tables, solver, block, room = job.tables, job.solver, job.block_bytes, job.room_bytes
        for k in range(team):
            unsolved[k] = k
        left = team
        for _ in range(_ROUNDS):
            for turn in range(left):
                k = far[turn] = unsolved[turn]
                begin_round(equation_at(rooms + k * room, 0))
            count = left
            for _ in range(_ITERATIONS):
                for turn in range(count):
                    k = far[turn]
                    V, e = bind(tables, blocks + k * block), equation_at(rooms + k * room, 0)
                    stays[turn] = iterate(V, solver, e)
                count = _keep(far, stays, count)
                if count == 0:
                    break
            for turn in range(left):
                k = unsolved[turn]
                V, e = bind(tables, blocks + k * block), equation_at(rooms + k * room, 0)
                stays[turn] = _finish(V, solver, e)
            left = _keep(unsolved, stays, left)
            if left == 0:
                break
        for k in range(team):
            if any_lane(equation_at(rooms + k * room, 0).status[0] != SOLVED):
                if job.descent == 0:
                    job.needs_descent = 1
                    return -1
                if call_stage(job.descent, (address, blocks + k * block, rooms + k * room)):
                    return -1
        return 0

    return solve


def newton_stage(V: Potential, lanes: Lanes, strict: bool) -> Stage:
    """`solve(job, blocks, team, rooms)`, where each block's equation is at the start of its room.

    It leaves J factored at the solution if `strict`, and else near it.
    """
    shape = Shape.of(V, lanes.width)
    description = f"newton {shape} {strict}"
    caller = calling(V, lanes, DERIVATIVES, description, lambda: _kernel(shape, strict))
    return caller.stage("Newton's method", unroll=written_out(V.dim))
