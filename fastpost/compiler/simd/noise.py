"""Counter-based Gaussian noise: a pure function of seed, trajectory, step and coordinate.

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), and Box and Muller's transform
makes normals of them. One call serves consecutive steps of one coordinate: two steps in double
precision, from 52-bit uniforms, and four in single, from 32-bit ones. The counter is two 64-bit
words: the number of that call, and `trajectory << 24 | coordinate << 4 | stream`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .coefficients import SINGLE_COS, SINGLE_LOG, SINGLE_SIN
from .vector import DOUBLE, INT32, SINGLE, Vector
from .vmath import log_normal, sincos_reduced

_LOW = 0xFFFFFFFF
_ONE = 0x3FF0000000000000
_SINGLE_ROOT_HALF = 0x3F3504F3


def _philox(low: Vector, high: Vector, key: ir.Value) -> tuple[Vector, Vector]:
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


def _single_box_muller(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """Of signed 32-bit words. u is at least 2⁻³², so the tails reach 6.66σ."""
    signed = first.cast("sitofp", SINGLE) + 0.5  # ±2³¹ u
    shifted = abs(signed).bits() - (_SINGLE_ROOT_HALF - 2**23)
    n = 32.0 - (shifted >> 23).cast("sitofp", SINGLE)
    m = ((shifted & (2**23 - 1)) + _SINGLE_ROOT_HALF).cast("bitcast", SINGLE)  # u = m / 2ⁿ
    s = (1.0 - m) / (1.0 + m)
    square = s.fma((s * s).polynomial([2 * c for c in SINGLE_LOG]), n * (2 * math.log(2)))
    # The angle covers half a turn, and the sign reaches the other half.
    radius = square.intrinsic("sqrt").intrinsic("copysign", signed)
    angle = second.cast("sitofp", SINGLE) * (math.pi / 2**32)
    z = angle * angle
    return radius * z.polynomial(SINGLE_COS), radius * angle * z.polynomial(SINGLE_SIN)


def _singles(first: Vector, second: Vector) -> list[Vector]:
    """The low halves of the words give one pair and the high halves another, in one vector."""
    count = 2 * first.width
    kind = ir.VectorType(INT32, count)
    pair = _single_box_muller(*(v.wrap(v.builder.bitcast(v.value, kind)) for v in (first, second)))
    return [v.pick(range(half, count, 2)).cast("fpext", DOUBLE) for half in (0, 1) for v in pair]


@intrinsic
def random_bits(context: Any, counter: Any, offset: Any, calls: Any, key: Any) -> Any:
    """Two words, for the sum of two pairs of words, with `calls` added to the first.

    Words travel in lanes of doubles, as bit patterns.
    """

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        pairs = (cgutils.unpack_tuple(builder, pair) for pair in values[:2])
        low, high = (
            Vector(builder, a).bits() + Vector(builder, b).bits()
            for a, b in zip(*pairs, strict=True)
        )
        words = _philox(low + Vector.splat(builder, values[2], low.width), high, values[3])
        return context.make_tuple(builder, counter, [word.doubles().value for word in words])

    return counter(counter, offset, types.int64, types.int64), lower


def _on_bits(transform: Callable[[Vector, Vector], Sequence[Vector]], count: int) -> Any:
    def typer(context: Any, first: Any, second: Any) -> Any:
        result = types.UniTuple(first, count)

        def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
            normals = transform(*(Vector(builder, word).bits() for word in values))
            return context.make_tuple(builder, result, [normal.value for normal in normals])

        return result(first, second), lower

    return intrinsic(typer)


# For each precision: the steps that one call serves, and the kernel function from its two words to
# their normals.
PERIODS = {"double": 2, "single": 4}
NORMALS = {"double": _on_bits(_box_muller, 2), "single": _on_bits(_singles, 4)}
