"""The tolerances of an estimate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support import checks


def require_one(**tolerances: Any) -> None:
    if all(value is None for value in tolerances.values()):
        *others, last = tolerances
        raise ValueError(f"give a tolerance: {', '.join(others)} or {last}")


@dataclass(frozen=True)
class Tolerance:
    """Each has an entry for each value of the observable, which is 0 where it was not given."""

    absolute: np.ndarray
    relative: np.ndarray
    in_sd: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, ...], **given: Any) -> Tolerance:
        found = []
        for name, value in given.items():
            if value is None or np.isscalar(value):
                value = 0.0 if value is None else checks.real(name, value, above=0)
            array = checks.real_array(name, value)
            try:
                found.append(np.broadcast_to(array, shape or (1,)).ravel())
            except ValueError:
                raise ValueError(
                    f"{name} has shape {array.shape}, and the result {shape}; give one "
                    "number, or one for each of its values"
                ) from None
            if not (array >= 0).all():
                raise checks.refusal(name, value, "give numbers above 0")
        if not (met := np.any(found, axis=0)).all():
            raise ValueError(
                f"value {met.argmin()} of the result has no tolerance above 0; give one"
            )
        return cls(*found)

    def goal(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        scaled = np.fmax(self.relative * abs(mean), self.in_sd * sd)
        return np.fmax(self.absolute, scaled)

    @property
    def least(self) -> float:
        """The least that any value has been given, of whichever kind."""
        return float(np.max([self.absolute, self.relative, self.in_sd], axis=0).min())

    @property
    def only_relative(self) -> np.ndarray:
        return (self.absolute == 0) & (self.in_sd == 0)
