"""Finds an observable that is torn where periodic coordinates wrap round.

Observables see each such coordinate in [low, high). That suits a function of one angle. But a
function of differences, such as the size of a chain, jumps whenever one bead passes the end.
"""

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import function_of, known_functions, name_of, values_or_nan
from ...support.integers import spread
from ..engine.settings import Settings

_WRAPS = 512  # Up to this many wraps are looked at, each with the stretch up to the next one.
_MARGIN = 1e-6  # The observable is tried this share of a stretch from its ends.
_SAME = 1e-9  # Values are equal if they differ by less than this share.
_REACH = 20.0  # In kT above the point. A wrap that lies higher is never made.


def seam_warnings(settings: Settings, phi: Function, z: np.ndarray) -> list[str]:
    """From the point z, it shifts all periodic coordinates together through one period.

    A value is torn if it changes at the wraps, and nowhere between them.
    """
    problem, V = settings.problem, settings.V
    if len(periodic := problem.charted.periodic) < 2:
        return []
    chosen, (low, high) = list(periodic), np.array([*periodic.values()]).T
    wraps = (high - problem.to_charted(z)[chosen]) / (high - low)
    starts = np.sort(wraps)
    gaps = np.diff(starts, append=starts[0] + 1)
    tried = spread(len(gaps), min(_WRAPS, max(2, _WRAPS**2 // (V.dim + phi.size))))
    before = starts[tried] - _MARGIN * gaps[tried - 1]
    after = starts[tried, None] + gaps[tried, None] * np.array([_MARGIN, 0.5, 1 - _MARGIN])
    turns = np.column_stack([before, after])
    u = np.tile(problem.to_unbounded(z), (*turns.shape, 1))
    u[..., chosen] += turns[..., None] * (high - low)
    shifted = problem.from_unbounded(u)
    values = values_or_nan(phi, V, shifted)
    margin = _SAME * abs(values).max(axis=(0, 1))
    jumps = abs(values[:, 1] - values[:, 0]) > 1e3 * margin
    level = (np.ptp(values[:, 1:], axis=1) <= margin).all(axis=0)
    # A difference has two coordinates, and jumps when either wraps.
    torn = (jumps & level & (jumps.sum(axis=0) > 1)).any(axis=1)
    if torn.any() and "energy" in known_functions(V):
        energy = function_of(V, "energy")
        rise = values_or_nan(energy, V, shifted[:, 0]) - values_or_nan(energy, V, z)
        torn &= rise[:, 0] < _REACH * settings.kT
    if not torn.any():
        return []
    i = chosen[int(np.argsort(wraps)[tried[torn.argmax()]])]
    return [
        "the observable jumps at the period's end: it depends on differences of coordinates, and "
        f"sees each of them wrapped, as {name_of(problem.charted, i)} is into "
        f"[{periodic[i][0]:g}, {periodic[i][1]:g}). Take each difference d as d - L*round(d/L), "
        "for the period L, or leave out periodic= and give box= to the functions of `particles`"
    ]
