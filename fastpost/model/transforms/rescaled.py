"""A mobility that comes with the rescaling of a funnel, as a tuning hands it to users."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..space import Space
from .mobility import ArrayMobility, Mobility
from .operator import Operator, floor_of, numbers_of
from .rescaling import Rescaling

_MAX_DENSE = 512  # With more coordinates, it is seen as a diagonal matrix.
_NUDGE = 1e-5  # The map's slopes are differences over this distance.


class Rescaled(Operator):
    """A rescaling, and the mobility that acts on the rescaled coordinates. Pickles hold both.

    A run that is given it uses both. To NumPy it is the constant mobility that they amount to at
    the centre of the density, which lacks the rescaling.
    """

    def __init__(self, rescaling: Rescaling, mobility: Any) -> None:
        self.parts, self._dim = (rescaling, mobility), len(rescaling.centre)

    def _as_mobility(self) -> Mobility:
        rescaling, M = self.parts
        if self._dim > _MAX_DENSE:
            return ArrayMobility.of_factor(np.sqrt(self._floor()))
        z, moves = rescaling.middle, _NUDGE * np.eye(self._dim)
        J = (rescaling.to_user(z + moves) - rescaling.to_user(z - moves)).T / (2 * _NUDGE)
        root = np.linalg.cholesky(np.asarray(M)) if np.ndim(M) == 2 else np.sqrt(M) * np.eye(len(J))
        return ArrayMobility.of_root(J @ root)

    def _scaled(self, factor: float) -> Rescaled:
        return Rescaled(self.parts[0], self.parts[1] * factor)

    def _numbers(self) -> dict[str, np.ndarray]:
        rescaling, M = self.parts
        own = numbers_of(M) if isinstance(M, Operator) else {"matrix": np.asarray(M)}
        return own | rescaling.arrays

    def _floor(self) -> np.ndarray:
        """At the centre, Q is at most the diagonal of its rows' absolute sums."""
        rescaling, M = self.parts
        M = floor_of(M) if isinstance(M, Operator) else np.asarray(M)
        least = np.linalg.eigvalsh(M)[0] if M.ndim == 2 else M.min()
        return least / rescaling.row_sums

    def __str__(self) -> str:
        return str(self.parts[0])


def check_rescaling(rescaling: Rescaling, space: Space) -> None:
    if len(rescaling.centre) != space.dim or (space.domain and space.domain.joined.any()):
        raise ValueError(
            f"mobility rescales {len(rescaling.centre)} coordinates, none of them periodic, which "
            "this potential does not have; tune again for it, or give mobility=None"
        )


def parts_of(mobility: Any) -> tuple[Rescaling | None, Any]:
    """Any rescaling in what the user gave as `mobility`, and the rest."""
    return mobility.parts if isinstance(mobility, Rescaled) else (None, mobility)


def with_rescaling(rescaling: Rescaling | None, mobility: Any) -> Any:
    """The value of `mobility` that has these parts."""
    return Rescaled(rescaling, mobility) if rescaling else mobility
