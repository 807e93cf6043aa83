"""Learns the mobility Q⁻¹ for a V whose Hessian is sparse, where Q is the mean of that Hessian.

In equilibrium the mean Hessian is positive definite, and its inverse is nowhere wider than the
covariance (Cramér and Rao). Until then, a share of the last Q is added, as Levenberg and Marquardt
damp Newton's method.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ...compiler.simd.layouts import Sparse
from ...compiler.sparse.colouring import symmetric_colouring
from ...compiler.sparse.factor import Indefinite
from ...compiler.sparse.factored import factored
from ...model.curvature import lanczos
from ...model.potential import declared_layout, function_of, values_or_nan
from ...model.transforms.inverse import InverseMobility, solve_work
from ...model.transforms.mobility import Mobility
from ...model.transforms.problem import Problem
from ...model.transforms.products import product_work
from ...support.integers import arange
from ..probing import Values, differences, find_pattern
from ..request import MAX_DENSE
from ..state import PLAIN, Sparsity, State, step_work
from ..window import Window

_CHEAPER = (
    2.0  # Where a full matrix can be learned, a sparse one must make a step this much cheaper.
)
_DEAREST = 8.0  # Its solves may take this many times the rest of a step.
_MOST_ENTRIES = 2**25  # Of the factor, which then takes about 0.5 GB with its lists.
_STEPS = 256  # Its factorisation may take as many operations as so many steps of all trajectories.
_PRODUCT_WORK = 2.0  # Each product of that takes this many.
_MOST_COLOURS = 512
# Differences span this share of a coordinate's width. They must be exact, since a long wave feels
# only the sum of a row of the Hessian, which may be a million times smaller than its entries.
_SHORT = 1e-4
_RAISE = 8.0  # While Q is not positive definite, the share of the last one grows by this factor.
_KINKED = 4.0  # If forces are this many times as large as curvatures explain, V has kinks there.
_ROUNDING = 1e-12  # This share of the diagonal is added, as differences cannot show a lower mode.


def _gradient(state: State) -> Values:
    """That in unbounded coordinates, without any umbrella, which would link them all."""
    V = Problem.of(state.problem.given, state.kT).V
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


def _pattern(state: State, window: Window) -> Sparse | None:
    """Rows that are too dense to be probed follow from their columns, and are linked together."""
    from scipy.sparse import csr_array

    if (declared := declared_layout(state.problem.given)) and declared.size <= _MOST_ENTRIES:
        return Sparse(declared.pattern())
    found = find_pattern(_gradient(state), state.u[0], _widths(window))
    if found is None or found.dense.sum() > _MOST_COLOURS:
        return None
    hubs = csr_array(1.0 * found.dense[:, None])
    return Sparse(found.entries + hubs @ hubs.T)


def find_sparsity(state: State, window: Window) -> tuple[State, str]:
    """It looks once, and only if a sparse matrix could be much cheaper than a full one."""
    dim, plain = state.u.shape[1], step_work(state.problem.unbounded, PLAIN)
    most = (plain + 2 * product_work(dim, dim**2)) / _CHEAPER - plain
    most = most if dim <= MAX_DENSE else _DEAREST * plain
    if state.windows or most <= 0 or not (state.learns_mobility and state.symmetry.is_linear):
        return state, ""
    if (pattern := _pattern(state, window)) is None or len(pattern.columns) == dim:
        return state, ""
    found = f"The Hessian is sparse, with {len(pattern.columns):,} entries"
    layout = factored(pattern, min(_MOST_ENTRIES, int(2 * most)))
    if layout and (solves := 2 * solve_work(layout)) <= most:
        affordable = _PRODUCT_WORK * layout.work <= _STEPS * len(state.u) * (plain + solves)
        if affordable and (colouring := symmetric_colouring(pattern)).turns <= _MOST_COLOURS:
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
    return lanczos(lambda z: mobility.to_slopes(Q @ mobility.to_user(z)), mobility.dim, 8)[1]


def learn_sparse(
    state: State, window: Window, forces: np.ndarray, growth: float
) -> tuple[Mobility, np.ndarray]:
    """The next mobility, and the least and the greatest factor by which it differs from the last.

    Args:
        state: It has a `sparsity`.
        window: The draws under the last mobility.
        forces: The variance of the gradient in each coordinate.
        growth: The mobility may grow by this factor in any direction.
    """
    from scipy.sparse import diags

    sparsity, before = state.sparsity, window.problem.mobility
    assert sparsity is not None and before is not None
    H, last = _mean_hessian(state, window, sparsity), _precision(before)
    H = H + diags(_diagonal_terms(state, H, np.nan_to_num(forces, posinf=0)))

    def damped(share: float) -> Mobility:
        return InverseMobility((H + share * last).tocsr(), sparsity.layout)

    share = 1 / growth
    while True:
        try:
            found = damped(share)
            break
        except Indefinite:
            share *= _RAISE
    if share > 1 / growth:  # It may only just be positive definite.
        found = damped(2 * share)
    return found, np.array([1 / _stiffest(_precision(found), before), _stiffest(last, found)])
