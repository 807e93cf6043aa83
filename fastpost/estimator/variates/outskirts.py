"""Points beyond those that a pilot has reached, with their true weights.

A polynomial of high degree can cancel all the noise where it was fitted, and be huge just outside.
A run would then give a wrong mean with a tiny error bar. So draws are moved away from their centre,
and weighted by importance, to stand for what the pilot has not seen.
"""

import numpy as np

from ...model.potential import function_of, values_or_nan
from ...model.sde.dynamics import Dynamics
from ..symmetry import Symmetry, widths_of
from ..window import Window

# Draws are moved, in turn, this many times as far from their centre. Twice as far is enough in a
# normal tail. In an exponential one, a polynomial of high degree has its weight further out.
_DILATIONS = 2.0, 4.0
# A dilated point is used only if its importance weight is below this. Such points lie in about the
# outer 1% of the mass.
_RARE = 0.05


def _exponential_fall(moves: np.ndarray, dilation: np.ndarray) -> np.ndarray:
    """An SDE's density is not known, and is taken to go on falling as in the draws' outer tenth."""
    lengths = np.linalg.norm(moves, axis=2)
    radii = lengths / (dilation - 1)
    edge = np.quantile(radii, 0.9)
    return lengths / max(float((radii[radii >= edge] - edge).mean()), 1e-9)


def outskirts(
    window: Window, symmetry: Symmetry, draws: slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For these draws of each trajectory: a point, ∇V there, and its weight, which may be 0.

    The rise of V is found from its gradient by Simpson's rule, as there may be no energy.
    """
    V, circles = window.problem.unbounded, np.flatnonzero(symmetry.closed)
    u, confined = window.u[:, draws], symmetry.confined(window.u)
    dilation = np.resize(_DILATIONS, u.shape[1])
    move = (dilation[:, None] - 1) * (confined[:, draws] - confined.mean(axis=(0, 1)))
    move[..., circles] = 0
    halfway, g = values_or_nan(function_of(V, "gradient"), V, np.stack([u + move / 2, u + move]))
    if isinstance(V, Dynamics):
        rise = window.kT * _exponential_fall(move / widths_of(confined), dilation)
    else:
        rise = np.einsum("mni,mni->mn", window.u_gradient[:, draws] + 4 * halfway + g, move) / 6
    dilated = V.dim - len(circles) - symmetry.flat.shape[1]
    weight = np.exp(dilated * np.log(dilation) - rise / window.kT)
    return u + move, g, np.where((weight < _RARE) & symmetry.holds(u + move), weight, 0.0)
