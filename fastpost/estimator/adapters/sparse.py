"""Learns the mobility Q⁻¹ for a V whose Hessian is sparse, where Q is the mean of that Hessian.

In equilibrium the mean Hessian is positive definite, and its inverse is nowhere wider than the
covariance (Cramér and Rao). Until then, a share of the last Q is added, as Levenberg and Marquardt
damp Newton's method.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...compiler.sparse.colouring import symmetric_colouring
from ...compiler.sparse.factor import Indefinite
from ...compiler.sparse.factored import Factored, factored
from ...model.curvature import lanczos, largest_curvatures
from ...model.potential import function_of, values_or_nan
from ...model.transforms.inverse import InverseMobility, solve_work
from ...model.transforms.mobility import ArrayMobility, Mobility
from ...model.transforms.products import product_work
from ...support.integers import arange
from ..probing import MOST_COLOURS, MOST_ENTRIES, Values, differences, hessian_pattern
from ..request import MAX_DENSE
from ..rivals import Rival, cheapest
from ..state import PLAIN, Sparsity, State, step_work
from ..symmetry import centred
from ..window import Window
from .curvature import usable_stiffness
from .method import explicit_rivals

_CHEAPER = (
    2.0  # Where a full matrix can be learned, a sparse one must make a step this much cheaper.
)
_DEAREST = 12.0  # Its solves may take this many times the rest of a step.
_STEPS = 128  # Its factorisation may take as many operations as so many steps of all trajectories.
_PRODUCT_WORK = 10.0  # Each product of that takes this many.
# Differences span this share of a coordinate's width. They must be exact, since a long wave feels
# only the sum of a row of the Hessian, which may be a million times smaller than its entries.
_SHORT = 1e-4
_RAISE = 8.0  # While Q is not positive definite, the share of the last one grows by this factor.
_LAST_DRAWS = 16  # Of each trajectory. They tell the forces well enough to show a kink.
_TRIED_POINTS, _POWER_STEPS = 8, 6  # These give a mobility's greatest curvature to about 20%.
_RADIANS = 1.0  # The mobility gives no angle a larger sd than this.
_KINKED = 4.0  # If forces are this many times as large as curvatures explain, V has kinks there.
_ROUNDING = 1e-12  # This share of the diagonal is added, as differences cannot show a lower mode.


def _gradient(state: State) -> Values:
    """That in unbounded coordinates, without any umbrella, which would link them all."""
    V = state.problem.moving(None).under(None, state.kT).V
    return functools.partial(values_or_nan, function_of(V, "gradient"), V)


def _precision(mobility: Mobility) -> Any:
    from scipy.sparse import csr_array

    if isinstance(mobility, InverseMobility):
        return mobility.Q
    return csr_array((1 / mobility.variances, (arange(mobility.dim),) * 2))


def _widths(window: Window) -> np.ndarray:
    """About how far each coordinate can move while all others stand still."""
    assert window.problem.mobility is not None
    return np.sqrt(window.kT / _precision(window.problem.mobility).diagonal())


def find_sparsity(state: State, window: Window) -> tuple[State, str]:
    """It looks once, and only if a sparse matrix could be much cheaper than a full one."""
    dim, plain = state.u.shape[1], step_work(state.problem.unbounded, PLAIN)
    most = (plain + 2 * product_work(dim, dim**2)) / _CHEAPER - plain
    most = most if dim <= MAX_DENSE else _DEAREST * plain
    if state.windows or most <= 0 or not (state.learns_mobility and state.symmetry.is_linear):
        return state, ""
    declared = state.problem.declared_layout
    pattern = hessian_pattern(_gradient(state), declared, state.u[0], _widths(window))
    if pattern is None or len(pattern.columns) == dim:
        return state, ""
    found = f"The Hessian is sparse, with {len(pattern.columns):,} entries"
    layout = factored(pattern, min(MOST_ENTRIES, int(most)))
    if layout and (solves := 2 * solve_work(layout)) <= most:
        affordable = _PRODUCT_WORK * layout.work <= _STEPS * len(state.u) * (plain + solves)
        if affordable and (colouring := symmetric_colouring(pattern)).turns <= MOST_COLOURS:
            note = f"{found}, and its factor has {layout.size:,}."
            return replace(state, sparsity=Sparsity(layout, colouring)), note
    return state, f"{found}, but its factor would be too large to pay."


def _mean_hessian(state: State, window: Window, sparsity: Sparsity) -> Any:
    from scipy.sparse import csr_array

    (colours, passes, rows), (i, j, _) = sparsity.colouring, sparsity.layout.matrix.entries
    moves = _SHORT * _widths(window)
    slopes = differences(_gradient(state), window.some_points(), moves, colours)[0]
    H = csr_array((np.nan_to_num(slopes[passes, rows] / moves[i + j - rows], posinf=0), (i, j)))
    return H / 2 + H.T / 2


def _forces(window: Window) -> np.ndarray:
    """The variance of the gradient in each coordinate."""
    g = centred(window.u_gradient[:, -_LAST_DRAWS:])
    return np.nan_to_num(np.mean(g * g, axis=0), posinf=0)


def _diagonal_terms(state: State, H: Any, forces: np.ndarray) -> np.ndarray:
    """What short differences miss: kinks, and the few coordinates that pin flat directions."""
    from scipy.linalg import qr

    own, flat = abs(H.diagonal()), state.symmetry.flat
    added = np.maximum(forces / state.kT / _KINKED - own, _ROUNDING * own)
    if flat.size:
        pinned = qr(flat.T, mode="r", pivoting=True)[1][: flat.shape[1]]
        added[pinned] += np.where(own[pinned] > 0, own[pinned], np.median(own))
    return added


def _stiffest(Q: Any, mobility: Mobility) -> float:
    """The greatest curvature of the matrix Q under this mobility."""
    return lanczos(
        lambda z: mobility.to_slopes(Q @ mobility.to_user(z)), mobility.dim, _POWER_STEPS
    )[1]


def _definite(H: Any, last: Any, share: float, layout: Factored) -> InverseMobility:
    """That of H + share × last, with a larger share if that is not positive definite."""
    margin = 1.0
    while True:
        try:
            found = InverseMobility((H + share * last).tocsr(), layout)
        except Indefinite:
            share, margin = _RAISE * share, 2.0  # What then succeeds may only just be definite.
        else:
            return found if margin == 1 else _definite(H, last, margin * share, layout)


def _within_periods(state: State, mobility: InverseMobility) -> InverseMobility:
    """No step may move an angle by much over a radian, however freely all of them turn together."""
    from scipy.sparse import diags

    floors = state.kT * (2 * np.pi / state.symmetry.periods) ** 2
    Q, share = mobility.Q, 1 / mobility.dim
    while floors.any() and share < 1 and (floors * mobility.variances).max() > _RADIANS**2:
        share = min(1.0, _RAISE * share)
        mobility = InverseMobility((Q + diags(share * floors)).tocsr(), mobility.factor.layout)
    return mobility


def _cost(state: State, mobility: Mobility, widest: float) -> float:
    """That of an effective draw, if the mobility's `widest` mode has this variance over kT."""
    V, length = state.problem.moving(mobility).V, math.sqrt(state.kT * usable_stiffness(PLAIN))
    z = mobility.to_free(state.u[:_TRIED_POINTS])
    greatest = largest_curvatures(V, z, _SHORT * length, _POWER_STEPS).max()
    rate = usable_stiffness(PLAIN) / max(greatest * widest, 1.0)
    return min(rival.cost for rival in explicit_rivals(V, rate))


def _or_diagonal(state: State, full: InverseMobility) -> Mobility:
    """The solves must pay for themselves, as far as the Hessian shows."""
    roots = np.sqrt(full.Q.diagonal())
    widest = lanczos(
        lambda v: roots * (full.to_user(full.to_slopes(roots * v))), full.dim, _POWER_STEPS
    )[1]
    rivals = ("a diagonal", ArrayMobility.of_factor(1 / roots), widest), ("sparse", full, 1.0)
    return cheapest(Rival(name, _cost(state, M, w), M) for name, M, w in rivals)[0].choice


def give_up_on_kinks(state: State, window: Window) -> tuple[State, str]:
    """No Hessian describes a V whose forces mostly come from kinks, as those of Σ|x_i − x_j| do."""
    if not (state.sparsity and state.learns_mobility and window.problem.mobility):
        return state, ""
    expected = state.kT * _precision(window.problem.mobility).diagonal()
    if not np.mean(_forces(window) > _KINKED / 2 * expected) > 0.5:
        return state, ""
    return replace(state, sparsity=None), "V has kinks, so its sparse Hessian is of no use."


def learn_sparse(
    state: State, window: Window, last: Mobility, bounds: tuple[float, float]
) -> tuple[Mobility, np.ndarray]:
    """The next mobility, and the least and the greatest factor by which it differs from the last.

    It may grow by the upper bound in any direction.
    """
    from scipy.sparse import diags

    sparsity, before = state.sparsity, _precision(last)
    assert sparsity is not None
    H = _mean_hessian(state, window, sparsity)
    H = H + diags(_diagonal_terms(state, H, _forces(window)))
    full = _within_periods(state, _definite(H, before, 1 / bounds[1], sparsity.layout))
    found = _or_diagonal(state, full)
    return found, np.array([1 / _stiffest(_precision(found), last), _stiffest(before, found)])
