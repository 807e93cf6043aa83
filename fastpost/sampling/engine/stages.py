"""The compiled stages that a plan needs at one width, and the memory that they work in."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

from ...compiler.simd.helpers import helped
from ...compiler.simd.noise import PERIODS
from ...compiler.simd.parallel import LONG
from ...compiler.simd.records import Table
from ...compiler.sparse.factored import Factored
from ...model.potential import function_of
from ..kernels.descent import cached_descent_stage, descent_stage
from ..kernels.loop import loop_stage
from ..kernels.newton import newton_stage
from ..kernels.noise import batch_counters, batch_steps, noise_stage, planes
from ..kernels.sparse_lu import solver_for
from ..kernels.stepping import normals_of, roles_of, stepping_stage, work_rows
from .plan import Plan

_LINE = 64  # Bytes, of the cache.


def _builders(plan: Plan, width: int) -> dict[str, Callable[[], Any]]:
    """For the fields of a job that the sink has no part in. Helpers begin with the last."""
    V, recipe, lanes = plan.stepped, plan.recipe, plan.lanes(width)
    functions = [function_of(V, role) for role in roles_of(recipe)]
    builders: dict[str, Callable[[], Any]] = {
        "stepping": partial(stepping_stage, V, recipe, lanes),
        "noise": partial(noise_stage, plan.noise, plan.substeps, width == 1 and V.dim >= LONG),
        "tables": lambda: Table([function.table(V.params, lanes) for function in functions]),
    }
    if recipe.equations:
        builders["newton"] = partial(newton_stage, V, lanes, recipe.strict)
        if isinstance(layout := plan.matrix, Factored):
            builders["solver"] = partial(solver_for, layout, width, recipe.inverts)
    return builders


def helpers_tasks(plan: Plan, width: int) -> list[Callable[[], Any]]:
    """The careful stage comes last, since most runs never need it."""
    careful = [partial(descent_stage, plan.stepped, plan.lanes(width))] * bool(
        plan.recipe.equations
    )
    return [*reversed(_builders(plan, width).values()), loop_stage, *careful]


def job_fields(plan: Plan, width: int, threads: int) -> dict[str, Any]:
    """Those that depend on the width: the stages, their tables, and the layout of a room."""
    V, recipe, sink, lanes = plan.stepped, plan.recipe, plan.sink, plan.lanes(width)
    with helped(partial(helpers_tasks, plan, width), threads):
        observe = sink.stage(V, lanes)
        observable = sink.applied.table(V.params, lanes) if sink.applied else 0
        fields = {name: build() for name, build in _builders(plan, width).items()}
    if recipe.equations:
        fields["descent"] = cached_descent_stage(V, lanes) or 0

    each, stride = normals_of(V, recipe), sink.applied.dim if sink.applied else V.dim
    normals = each * recipe.streams
    batch = batch_steps(width, normals, plan.noise)
    counters = batch_counters(width, each, recipe.streams, plan.noise, plan.substeps)
    noise = planes(plan.noise, plan.substeps) * (plane := counters.nbytes // 2)
    sizes = noise, 8 * width * batch * stride, 8 * width * work_rows(V, recipe)
    points_at, work_at, end = itertools.accumulate(-(-size // _LINE) * _LINE for size in sizes)
    return fields | {
        "observe": observe, "observable": Table([observable]),
        "width": width, "dim": V.dim, "stride": stride, "normals": normals, "batch": batch,
        "period_bits": PERIODS[plan.noise].bit_length() - 1, "plane_bytes": plane,
        "counters": counters, "points_at": points_at, "work_at": work_at,
        # An odd number of lines, so that the rooms of a team fall on different sets of the cache.
        "room_bytes": end | _LINE,
    }  # fmt: skip
