"""What a method gives the loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Scheme:
    """A method at one step size.

    Attributes:
        build: Makes the kernel `step(V, m, state, q, eta, new, bar, wanted, length, active)` from
            `structure`. It reads X_n in `state[0]`, the noise q = σ√h ξ and a second such noise
            `eta`. It writes X_{n+1} to `new` and, if `wanted`, X̄_n to `bar`. It gives the mask
            of lanes where Newton failed, and the least pivot of the step's matrix.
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
