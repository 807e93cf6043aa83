"""What a method gives the loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class Now(NamedTuple):
    """What one step is given."""

    q: Any  # The noise σ√h ξ.
    eta: Any  # A second, independent one, if the scheme asks for it.
    spread: Any  # σ√h.
    length: Any  # A length typical of the problem, which is not 0 even if σ is.
    active: Any  # The mask of lanes that have not failed.
    wanted: bool  # Whether X̄ is.


@dataclass(frozen=True)
class Scheme:
    """A method at one step size.

    Attributes:
        build: Makes the kernel `step(V, m, state, now, new, bar)` from `structure`. It reads X_n
            in `state[0]`, and writes X_{n+1} to `new` and, if it is wanted, X̄_n to `bar`. It
            gives the mask of lanes where Newton failed, and the least pivot of the step's matrix.
        structure: Hashable facts that shape the compiled code.
        coefficients: The numbers that it reads as m[0], m[1] ... Changing them compiles nothing.
        memory: What it keeps from step to step in `state[1:]`, out of the names in MEMORY.
        streams: 2 if it reads `eta`, else 1.
    """

    build: Callable[..., Any]
    structure: tuple[Any, ...]
    coefficients: tuple[float, ...]
    memory: tuple[str, ...] = ()
    streams: int = 1


# "y" starts as x0 and the rest as zeros. "lu" is a matrix, and the rest are vectors.
MEMORY = ("y", "r", "lu")
