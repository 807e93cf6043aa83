"""Power series in z, so that one formula gives both a function's values and its Taylor terms."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..support.integers import arange

TERMS = 24


class Series:
    __array_ufunc__ = None  # NumPy's numbers defer to the operators below.

    def __init__(self, coefficients: Any) -> None:
        given = np.atleast_1d(getattr(coefficients, "terms", coefficients))[:TERMS]
        self.terms = np.concatenate([given, np.zeros(TERMS - len(given))])

    def __add__(self, other: Any) -> Series:
        return Series(self.terms + Series(other).terms)

    def __mul__(self, other: Any) -> Series:
        return Series(np.convolve(self.terms, Series(other).terms))

    def __pow__(self, power: float) -> Series:
        """By J. C. P. Miller's recurrence. The constant term must not be zero."""
        a, b = self.terms, np.zeros(TERMS)
        b[0] = a[0] ** power
        for n in range(1, TERMS):
            k = arange(1, n + 1)
            b[n] = ((k * (power + 1) - n) * a[k]) @ b[n - k] / (n * a[0])
        return Series(b)

    def __sub__(self, other: Any) -> Series:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> Series:
        return other + -1.0 * self

    def __truediv__(self, other: Any) -> Series:
        return self * Series(other) ** -1

    def __rtruediv__(self, other: Any) -> Series:
        return other * self**-1

    __radd__, __rmul__ = __add__, __mul__


Z = Series([0.0, 1.0])
