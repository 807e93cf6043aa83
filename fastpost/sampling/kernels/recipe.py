"""What a method gives the loop, and what the loop gives its step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class Inputs(NamedTuple):
    """What one step is given."""

    q: Any  # The noise σ√h ξ.
    eta: Any  # A second, independent one, if the recipe asks for it.
    noise_scale: Any  # σ√h.
    length: Any  # A length typical of the problem, which is not 0 even if σ is.
    active: Any  # The mask of lanes that have not failed.
    observed: bool  # Whether X̄ is wanted.
    g: Any  # Room for a gradient. An explicit method that `has_gradient` leaves ∇V(X̄) in it.
    solver: int  # The job's, for the functions of lu.py.
    step: int  # n.
    counted: bool  # Whether the burn-in is over.
    rows: Any  # The block's fixed rows, for the counts of a step that rejects.
    pushed: Any  # One number, to which a step adds the square of each move by which it reflects.


class Phases(NamedTuple):
    """An implicit step's kernels. After each of the first two, the loop solves what it has posed.

    Their `state` is X and two `Equation`s: the step's, and the postprocessor's.
    """

    pose_step: Any  # (V, m, state, inputs, bar)
    pose_postprocessor: Any  # (m, state, inputs, bar)
    step: Any


@dataclass(frozen=True)
class Recipe:
    """A method at one step size.

    Attributes:
        build: Makes the kernel `step(V, m, state, inputs, new, bar)` from `structure`, or for an
            implicit method its `Phases`. It reads X_n in `state[0]`, and writes X_{n+1} to `new`
            and, if it is observed, X̄_n to `bar`.
        structure: Hashable facts that shape the compiled code.
        coefficients: A dataclass, whose fields the step reads as `m.h` and so on. simd/records.py
            lists their types. Changing their values compiles nothing.
        memory: What it keeps from step to step after X, by name. "y" starts as x0, and the rest as
            zeros. "lu" is a matrix, and the rest are vectors.
        streams: 2 if it reads `eta`, else 1.
        roles: The functions of V that its own kernels call. Without any, all potentials share them.
        equations: 1 if the step is implicit, and 2 if the postprocessor is too.
        strict: Whether it needs Newton's matrix at the very solution.
        inverts: Whether it takes entries of the inverse of a sparse matrix.
        without_third: The recipe to use instead, where V's third derivatives cannot be derived.
        numbers: The single numbers that it keeps after its `memory`, by name. They start as 0.
        rejects: Whether it accepts or rejects a step, and counts that. Its step may depend on n.
        normals: The number in each stream, if that is not `dim`.
        leaps: Whether a move far longer than the noise's is counted as a leap.
        solves: Whether its `step` solves an equation by itself, and gives NaN where that fails.
    """

    build: Callable[..., Any]
    structure: tuple[Any, ...]
    coefficients: Any
    memory: tuple[str, ...] = ()
    streams: int = 1
    roles: tuple[str, ...] = ("gradient",)
    equations: int = 0
    strict: bool = False
    inverts: bool = False
    without_third: "Recipe | None" = None
    numbers: tuple[str, ...] = ()
    rejects: bool = False
    normals: int = 0
    leaps: bool = True
    solves: bool = False


MEMORY = ("y", "r", "lu")  # That of an implicit method: the start of its step's `Equation`.
