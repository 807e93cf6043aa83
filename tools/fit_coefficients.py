"""Fit the polynomials of the vector math, and write fastpost/compiler/simd/coefficients.py.

Run from the project's root: python tools/fit_coefficients.py

Each is a Chebyshev fit, in 60 digits, of what remains of the function once its leading
behaviour is taken out. That part is exact, so the fit's error is scaled down.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mpmath as mp

mp.mp.dps = 60
MARGIN = mp.mpf("1.001")  # Rounding can put a reduced argument just past its interval.


def series(term: Callable[[int], Any]) -> Callable[[Any], Any]:
    return lambda z: mp.fsum(term(k) * z**k for k in range(60))


def fit(term: Callable[[int], Any], low: Any, high: Any, count: int) -> list[float]:
    return [float(c) for c in reversed(mp.chebyfit(series(term), [low, high], count))]


def fit_function(function: Callable[[Any], Any], low: Any, high: Any, count: int) -> list[float]:
    inside = mp.mpf("1e-12")  # An end may stand for infinity.
    return [float(c) for c in reversed(mp.chebyfit(function, [low + inside, high - inside], count))]


def scaled_erfc(t: Any) -> Any:
    x = 4 * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x)


def scaled_bessel(order: int) -> Callable[[Any], Any]:
    def function(t: Any) -> Any:
        x = 24 / (1 + t)
        return mp.sqrt(x) * mp.exp(-x) * mp.besseli(order, x)

    return function


def split(value: Any, parts: int) -> list[float]:
    """Doubles whose exact sum is `value` to 53 bits for each part."""
    pieces: list[float] = []
    for _ in range(parts):
        pieces.append(float(value - mp.fsum(pieces)))
    return pieces


def main() -> None:
    angle = (mp.pi / 4 * MARGIN) ** 2
    half_ln2 = mp.log(2) / 2 * MARGIN
    ratio = ((mp.sqrt(2) - 1) / (mp.sqrt(2) + 1) * MARGIN) ** 2
    tangent = (mp.tan(mp.pi / 8) * MARGIN) ** 2
    tables = {
        "SIN": ("sin r = r + r³ P(r²), |r| ≤ π/4",
                fit(lambda k: -(-1) ** k / mp.factorial(2 * k + 3), 0, angle, 6)),
        "COS": ("cos r = 1 − r²/2 + r⁴ P(r²), |r| ≤ π/4",
                fit(lambda k: (-1) ** k / mp.factorial(2 * k + 4), 0, angle, 6)),
        "EXP": ("exp r = 1 + r + r² P(r), |r| ≤ ln(2)/2",
                fit(lambda k: 1 / mp.factorial(k + 2), -half_ln2, half_ln2, 11)),
        "LOG": ("log m = 2s + s³ P(s²), s = (m − 1)/(m + 1), 1/√2 ≤ m ≤ √2",
                fit(lambda k: mp.mpf(2) / (2 * k + 3), 0, ratio, 7)),
        "ATAN": ("atan t = t + t³ P(t²), |t| ≤ tan(π/8)",
                 fit(lambda k: -(-1) ** k / mp.mpf(2 * k + 3), 0, tangent, 11)),
        "LGAMMA": ("log Γ(2 + t) = t P(t), |t| ≤ 1/2",
                   fit_function(lambda t: mp.loggamma(2 + t) / t, -0.5, 0.5, 20)),
        "ERF": ("erf x = x P(x²), |x| ≤ 1",
                fit(lambda k: 2 / mp.sqrt(mp.pi) * (-1) ** k / mp.factorial(k) / (2 * k + 1),
                    0, 1, 13)),
        "ERFCX": ("(1 + 2x) exp(x²) erfc x = P((x − 4)/(x + 4)), x ≥ 0",
                  fit_function(scaled_erfc, -1, 1, 24)),
        **{f"I{n}": (f"√x exp(−x) I{'₀₁'[n]}(x) = P(24/x − 1), x ≥ 12",
                     fit_function(scaled_bessel(n), -1, 1, 18)) for n in (0, 1)},
        "SINGLE_SIN": ("sin r = r P(r²), |r| ≤ π/2, in single precision",
                       fit(lambda k: (-1) ** k / mp.factorial(2 * k + 1), 0, 4 * angle, 5)),
        "SINGLE_COS": ("cos r = P(r²), |r| ≤ π/2, in single precision",
                       fit(lambda k: (-1) ** k / mp.factorial(2 * k), 0, 4 * angle, 5)),
        "SINGLE_LOG": ("log m = s P(s²), with s and m as for LOG, in single precision",
                       fit(lambda k: mp.mpf(2) / (2 * k + 1), 0, ratio, 4)),
        "HALF_PI": ("π/2 as a sum", split(mp.pi / 2, 3)),
        "LN2": ("ln 2 as a sum", split(mp.log(2), 2)),
    }  # fmt: skip
    lines = ['"""Polynomials, lowest power first. Written by tools/fit_coefficients.py."""']
    for name, (comment, values) in tables.items():
        lines += ["", f"# {comment}", f"{name} = (", *(f"    {v!r}," for v in values), ")"]
    target = Path("fastpost/compiler/simd/coefficients.py")
    target.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
