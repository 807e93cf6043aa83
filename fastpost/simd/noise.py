"""Counter-based Gaussian noise: a pure function of seed, trajectory, step and coordinate.

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). Its counter is two 64-bit
words: the step halved, and `trajectory << 24 | coordinate << 4 | stream`. The 128 bits that come
out give steps 2k and 2k + 1 their normals by Box and Muller's transform, on two 52-bit uniforms.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .vector import Vector
from .vmath import log_normal, sincos_reduced

_LOW = 0xFFFFFFFF
_ONE = 0x3FF0000000000000


def philox(low: Vector, high: Vector, key: ir.Value) -> tuple[Vector, Vector]:
    """Four 32-bit words in and out, as two 64-bit ones, the first word lowest."""
    builder = low.builder
    k = Vector.splat(builder, key, low.width)
    c0, c1, c2, c3, k0, k1 = low, low >> 32, high, high >> 32, k, k >> 32
    # Only the low half of each word counts: the products mask away the rest, at no cost.
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        c0, c1, c2, c3 = (p1 >> 32) ^ (c1 ^ k0), p1, (p0 >> 32) ^ (c3 ^ k1), p0
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return (c0 & _LOW) | (c1 << 32), (c2 & _LOW) | (c3 << 32)


def _box_muller(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    u = ((first >> 12) | _ONE).doubles() - (1 - 2.0**-53)
    radius = (-2.0 * log_normal(u)).intrinsic("sqrt")
    # The angle covers one quadrant. Two spare bits, a sign and a swap, reach the other three.
    v = ((second >> 12) | _ONE).doubles() - 1.5
    s, c = sincos_reduced(v.fma(math.pi / 2, math.pi / 2 * 2.0**-53))
    radius = (radius.bits() ^ (first << 63)).doubles()
    swap = (second << 63).compare(">=", 1 << 63)
    return radius * swap.select(s, c), radius * swap.select(c, s)


def _on_counters(emit: Callable[..., tuple[Vector, Vector]]) -> Any:
    """A kernel function `f(low, high, add_to_low, add_to_high, key)` that gives two lanes.

    The counter's words travel in lanes of doubles, as bit patterns.
    """

    def typer(
        context: Any, low: Any, high: Any, add_to_low: Any, add_to_high: Any, key: Any
    ) -> Any:
        result = types.UniTuple(low, 2)

        def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
            words = (
                Vector(builder, lanes).bits() + Vector.splat(builder, scalar, low.width)
                for lanes, scalar in zip(values[:2], values[2:4], strict=True)
            )
            outputs = emit(*words, values[4])
            return context.make_tuple(builder, result, [v.doubles().value for v in outputs])

        return result(low, high, types.int64, types.int64, types.int64), lower

    return intrinsic(typer)


random_bits = _on_counters(philox)
normal_pair = _on_counters(lambda low, high, key: _box_muller(*philox(low, high, key)))
