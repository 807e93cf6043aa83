"""The operations of lu.py on a sparse matrix, whose first values are its diagonal.

`solver` is the address of a `Solver`. The work is done by the stages of compiler/sparse/ldl.py.
"""

import math
from dataclasses import dataclass
from typing import Any

from ...compiler.simd.compiler import Stage, kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.memory import call_stage
from ...compiler.simd.records import Table, record_at
from ...compiler.simd.scratch import empty_like, keep
from ...compiler.simd.views import address_of
from ...compiler.sparse import ldl
from ...compiler.sparse.factored import Factored


@dataclass
class Solver:
    dim: int
    lists: Table
    factor: Stage
    forward: Stage
    backward: Stage
    inverse: Stage  # It is 0 unless the method needs it.


_solver_at = record_at(Solver)


def solver_for(layout: Factored, width: int, inverts: bool) -> Table:
    stages = [ldl.stage(name, width) for name in ("factor", "forward", "backward")]
    inverse = ldl.stage("inverse", width) if inverts else 0
    return Table([layout.dim, ldl.lists_of(layout), *stages, inverse])


@kernel
def factor(solver: int, A: Any, shift: Any, t: Any, like: Any) -> Any:
    s, work, trace = _solver_at(solver), empty_like(like), -0.0
    A[:] = t * A
    for i in range(s.dim):
        A[i] += shift
        trace += abs(A[i])
    call_stage(s.factor, (s.lists, address_of(A), address_of(work)))
    return work[0] + (trace - trace), trace


@kernel
def substitute(solver: int, A: Any, v: Any) -> None:
    s = _solver_at(solver)
    call_stage(s.forward, (s.lists, address_of(A), address_of(v)))
    for i in range(len(v)):
        v[i] *= A[i]
    call_stage(s.backward, (s.lists, address_of(A), address_of(v)))
    keep(A)
    keep(v)


@kernel
def whiten(solver: int, A: Any, v: Any) -> None:
    s = _solver_at(solver)
    for i in range(len(v)):
        v[i] *= math.sqrt(A[i])
    call_stage(s.backward, (s.lists, address_of(A), address_of(v)))
    keep(A)
    keep(v)


@kernel
def corner(A: Any) -> Any:
    return A[0]


@kernel
def copy_factors(source: Any, mask: Any, target: Any) -> None:
    target[mask] = source


@kernel
def invert(solver: int, A: Any, like: Any) -> None:
    """Overwrite a factored A with those entries of A⁻¹ that it has room for."""
    s, column, z, steps = _solver_at(solver), empty_like(like), empty_like(like), empty_like(like)
    clear(column)
    clear(z)
    call_stage(
        s.inverse, (s.lists, address_of(A), address_of(column), address_of(z), address_of(steps))
    )
    for view in (column, z, steps):
        keep(view)
    keep(A)
