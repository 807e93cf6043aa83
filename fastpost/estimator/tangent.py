"""The linear part of a function of means, through which their errors pass (the delta method)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Tangent:
    """Near some means, the function is `offset` + `slopes` @ means. By default it is the identity.

    `slopes` is a sparse array [value, mean].
    """

    slopes: Any = None
    offset: np.ndarray | float = 0.0

    @classmethod
    def through(cls, means: np.ndarray, values: np.ndarray, slopes: Any) -> Tangent:
        """With these values at these means. A slope that is not finite counts as 0."""
        from scipy.sparse import csr_array

        slopes = csr_array(slopes)
        slopes.data = np.nan_to_num(slopes.data, posinf=0.0, neginf=0.0)
        return cls(slopes, values - slopes @ means)

    @property
    def is_identity(self) -> bool:
        return self.slopes is None

    def changes(self, moves: np.ndarray) -> np.ndarray:
        """Of the values, for moves of the means along a last axis."""
        if self.is_identity:
            return moves
        rows = moves.reshape(-1, moves.shape[-1])
        return (self.slopes @ rows.T).T.reshape(*moves.shape[:-1], self.slopes.shape[0])

    def __call__(self, means: np.ndarray) -> np.ndarray:
        return means if self.is_identity else self.offset + self.changes(means)

    def bound(self, sizes: Any) -> Any:
        """The most that each value changes, if each mean moves by its size in either direction."""
        if self.is_identity:
            return sizes
        return abs(self.slopes) @ np.broadcast_to(sizes, self.slopes.shape[1])
