"""The integrand nearer to a bound than floats can tell, where a density may still have mass.

Near a bound, a density is a power of the distance. So in the free coordinate u, which is the
logarithm of that distance, the energy is a straight line, and can be extrapolated.
"""

from collections.abc import Callable

import numpy as np

from ..model.transforms.domain import Coordinates

HIGHEST = 1e12  # Rounding leaves an energy of more kT than this no slope that can be trusted.
_ROUNDED = 1e-11  # A point is corrected if rounding x to a float moves its u by more than this.
_LARGEST = 690.0  # A little beyond this u, x overflows. That end is a bound like any other.
_LONGER = 4.0  # A secant is so many times as long as the correction that it gives, up to a limit.
_NEAR = 8.0  # Only where |u| is above this is a point near a bound.


def extrapolated(
    f: Callable[[np.ndarray], np.ndarray], change: Coordinates, u: np.ndarray, length: float
) -> np.ndarray:
    """The columns of f, of which V/kT is the first, at the rows of u.

    Where x would be rounded, they come from a secant. It goes through the nearest point that floats
    hold exactly, and through one that lies further inside by a multiple of this length. Two lengths
    agree only if f is straight there.
    """

    def exact(u: np.ndarray, i: int) -> np.ndarray:
        moved = u.copy()
        moved[:, i] = change.to_free(change.to_user(u))[:, i]
        return moved

    def along(u: np.ndarray, axes: list[int]) -> np.ndarray:
        """A last column has V/kT uncorrected. Its slopes add up, with no noisy cross term."""
        if not axes:
            return np.column_stack([values := f(u), values[:, 0]])
        i, *others = axes
        near = u.copy()
        near[:, i] = np.minimum(u[:, i], _LARGEST)
        near = exact(near, i)
        rounded = (abs(near[:, i] - u[:, i]) > _ROUNDED) & np.isfinite(near[:, i])
        rounded &= abs(near[:, i]) > _NEAR
        values = along(np.where(rounded[:, None], near, u), others)
        rounded &= values[:, -1] < HIGHEST
        if rounded.any():
            near, far = near[rounded], near[rounded]
            x = change.to_user(near)
            rounding = abs(np.spacing(x) / change.slopes(x)[0])[:, i]
            # A short secant serves a small correction better, as f may be curved.
            short = _LONGER * np.maximum(rounding, abs(u[rounded, i] - near[:, i]))
            longest = np.maximum(1, abs(near[:, i]) / _NEAR**2)
            far[:, i] -= length * np.sign(near[:, i]) * np.minimum(short, longest)
            far = exact(far, i)
            reach = (u[rounded, i] - near[:, i]) / (near[:, i] - far[:, i])
            gain = (values[rounded] - along(far, others)) * reach[:, None]
            gain[:, 0], gain[:, -1] = gain[:, -1], 0.0
            values[rounded] += np.where(np.isfinite(gain), gain, 0.0)
        return values

    return along(u, [*change.rays, *change.boxes])[:, :-1]
