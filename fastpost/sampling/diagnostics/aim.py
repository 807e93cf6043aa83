"""The direction in which an observable has a huge term, for lines that are aimed at it.

In more than a few dimensions, neither an axis nor a random ray passes where such a term has its
mass. Parallel lines in its *important direction* do, as in line sampling (Koutsourelakis,
Pradlwarter and Schuëller, 2004). That direction is the mean of a wide cloud of points, over those
that have the term. Each further cloud is shifted towards the last mean, as in the cross-entropy
method (Rubinstein, 1997). A poor direction only makes the lines find less.
"""

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import values_or_nan
from ..engine.settings import Settings
from .error_bars import Summary

_POINTS = 2048, 16  # A cloud has the first number of points, and the second for each coordinate.
_FEWEST = 8  # With fewer points than this for each coordinate, no direction would stand out.
_DILATIONS = 2.0, 5.0  # The points are between so many times as widely spread as the draws.
_HUGE = 1e3  # A term that is too rare to be seen can matter only if it is over this many sd.
_SHIFTED = 3  # So many shifted clouds follow the first.
_SHIFT = 1.5  # Their centre lies this many of their own sd away.


def important_directions(
    settings: Settings, phi: Function, z: np.ndarray, found: Summary, most: int
) -> list[np.ndarray]:
    """One in free coordinates, or none. A cloud around the draws z has at `most` so many points."""
    dim, rng = settings.V.dim, np.random.default_rng(0)
    count = min(_POINTS[0] + _POINTS[1] * dim, most)
    if dim == 1 or count < _FEWEST * dim:
        return []
    centre, widths, dilations = z.mean(axis=0), z.std(axis=0), np.geomspace(*_DILATIONS, count)

    def sizes_at(noise: np.ndarray) -> np.ndarray:
        values = values_or_nan(phi, settings.V, centre + dilations[:, None] * widths * noise)
        return np.nan_to_num(abs(values - found.mean), posinf=0.0)

    sizes = sizes_at(noise := rng.standard_normal((count, dim)))
    ratios = np.nan_to_num(sizes.max(axis=0) / found.sd)
    if not ratios[k := ratios.argmax()] > _HUGE:
        return []
    # A point has the term if its size is over halfway from the sd to the greatest, in ratio.
    least = np.sqrt(sizes[:, k].max()) * np.sqrt(found.sd[k])
    mean = ((sizes[:, k] > least) / dilations**2) @ noise
    for _ in range(_SHIFTED):
        shift = _SHIFT * mean / np.linalg.norm(mean)
        noise = shift + rng.standard_normal((count, dim))
        along = noise @ shift  # A term that lies on both sides counts only on that of the shift.
        weights = (sizes_at(noise)[:, k] > least) * (along > 0) * np.exp(-along) / dilations**2
        mean = weights @ noise if weights.any() else mean
    return [widths * mean]
