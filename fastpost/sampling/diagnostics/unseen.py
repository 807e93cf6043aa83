"""What an average owes to regions that its run was too short to reach, from integrals along rays.

A rare large term, an event that was never seen, a wide component and a heavy tail all show there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.geometry import full_space
from ...model.potential import function_of, space_of, values_or_nan
from ...model.space import Space
from ...support import checks
from ...support.integers import arange
from ..engine.settings import Settings
from ..engine.sinks import SumSink
from .aims import aims_of
from .effort import SHARE, affordable, run_steps
from .error_bars import Summary
from .poles import pole_warning
from .rays import USUAL_NODES, Rays, rays_from

_LINES = 2, 96  # With fewer lines there is no survey, and more would add little.
_LINES_EACH = 24  # It takes at most this many for each coordinate.
_CORRECTED = 1e-20  # Control variates are costly, and are left out at nodes of less mass.
_NUMBERS = 2**22  # The nodes' coordinates and values may take this many numbers.
_SEEN = 30.0  # A node that is reached this many times in the run is left out, but for one.
_SURELY = 10.0  # A run may have taken up to this many times the steps that it is judged by.
_TREND = 5  # Whether an integral diverges is judged by this many last nodes of a ray.
_LEVEL = 0.99  # It does if each of their terms is at least this share of the one before.
_SLIGHT = 1e-3  # The last term must also be over this share of the observable's own scale.
_GROWING = 1.02  # The observable is unbounded if it grows by this factor from node to node.


@dataclass(frozen=True)
class Survey:
    """The nodes of rays that a run has seldom reached, if ever.

    Attributes:
        steps: For each node, those after which a run has reached it once, on average.
        mass: Its probability, among all the nodes of its family of lines.
        values: What the run would add up there, as [node, value].
        plain: The same without control variates.
        weights: The weight that it would give that, which is 1 without an umbrella.
        heads: The first node of each family.
        points: The nodes, in the user's coordinates.
        space: That of those coordinates.
        too_heavy: A warning that a tail or a pole leaves the average or its variance infinite.
    """

    steps: np.ndarray
    mass: np.ndarray
    values: np.ndarray
    plain: np.ndarray
    weights: np.ndarray
    heads: np.ndarray
    points: np.ndarray
    space: Space
    too_heavy: str = ""

    def _missed(self, found: Summary, steps: float) -> np.ndarray:
        # The chance that a node was not reached is Poisson's. It is 1 if a single draw there would
        # have made the run's sum of squares far larger than it is.
        squares = (self.plain - found.mean * self.weights) ** 2 / self.weights / found.weight
        surely = squares > _SURELY * steps * found.sd**2
        chance = np.where(surely, 1.0, np.exp(-steps / self.steps)[:, None])
        residuals = abs(self.values - found.mean * self.weights) / found.weight
        return np.nan_to_num(self.mass[:, None] * chance * residuals, posinf=0.0)

    def beyond(self, found: Summary, steps: float) -> np.ndarray:
        """What each mean owes to the regions that so many steps of all trajectories miss."""
        return np.add.reduceat(self._missed(found, steps), self.heads).max(axis=0)

    def place(self, found: Summary, steps: float, k: int) -> str:
        """Where mean k owes the most."""
        return self.space.place(
            self.points[self._missed(found, steps)[:, k].argmax()], checks.roughly
        )


def _weighted(settings: Settings, sink: SumSink, z: np.ndarray, j: int) -> tuple[np.ndarray, ...]:
    """wφ and w, which is the weight j under an umbrella, and else 1."""
    values = values_or_nan(sink.weighted or sink.observable, settings.V, z)
    if not sink.weighted:
        return values, np.ones((len(z), 1))
    products, _, weights = sink.weighted.columns(j)
    return values[:, products], values[:, weights]


def _corrected(settings: Settings, sink: SumSink, z: np.ndarray) -> np.ndarray:
    """wφ with its control variates."""
    V = settings.V
    if sink.applied.dim > V.dim:
        z = np.concatenate([z, values_or_nan(function_of(V, "gradient"), V, z)], axis=1)
    return values_or_nan(sink.applied, V, z)[:, : sink.observable.size]


def _rising(terms: np.ndarray, factor: float, least: np.ndarray | float = 0.0) -> np.ndarray:
    """Where the last terms [ray, node, value] each grow by this factor, to beyond the `least`."""
    known = np.isfinite(terms) & (terms > 0)
    last = terms.shape[1] - 1 - known[:, ::-1].argmax(axis=1)
    end = np.take_along_axis(terms, np.maximum(last[:, None] - arange(_TREND)[:, None], 0), axis=1)
    rising = (end[:, :-1] > factor * end[:, 1:]).all(axis=1) & (end > 0).all(axis=1)
    return rising & (end[:, 0] > least) & (last >= _TREND)


def _too_heavy(settings: Settings, rays: Rays, sizes: np.ndarray, sd: np.ndarray) -> str:
    """`sizes` are those of the residuals, as [line, side, node, value]."""
    sizes = np.where(rays.is_closed[:, None, None, None], 0.0, sizes).reshape(-1, *sizes.shape[2:])
    mass, width = (a.reshape(len(sizes), -1, 1) for a in (rays.mass, rays.width))

    def way(chosen: np.ndarray) -> str:
        line, side = divmod(int(chosen.any(axis=1).argmax()), 2)
        move = settings.problem.to_unbounded(rays.direction[line]) * (1 - 2 * side)
        return f"in the direction {checks.shown((move / abs(move).max()).round(3) + 0.0)}"

    if (infinite := _rising(mass * sizes, _LEVEL, _SLIGHT * sd)).any():
        return (
            f"the average does not exist: {way(infinite)}, the density's tail is too heavy for the "
            "observable. Average a bounded function of it, or make V grow faster"
        )
    # An excursion to a distance r lasts for a time r², so the variance weighs φ² r². A bounded
    # φ is spared, since the error of its average still falls as its error bar does.
    variances = mass * (sizes * width / width[:, :1]) ** 2
    if (infinite := _rising(variances, _LEVEL, _SLIGHT * sd**2) & _rising(sizes, _GROWING)).any():
        return (
            f"no error bar can be trusted: {way(infinite)}, the density's tail is too heavy for a "
            "time average of the observable to have a finite variance. Average a bounded function "
            "of it"
        )
    return ""


def draws_of(settings: Settings, sink: SumSink) -> int:
    """The number that each trajectory gives."""
    return 1 if sink.last_only else settings.steps // sink.every + 1


def survey(
    settings: Settings, sink: SumSink, z: np.ndarray, found: Summary, j: int = 0,
    share: float = SHARE, in_equilibrium: bool = False,
) -> Survey | None:  # fmt: skip
    """From draws z of a run with this summary. None if it would cost too much, or has no mass.

    It is of the run's weight j, and may take this share of its work. If its trajectories start
    `in_equilibrium`, each is a draw from all of the density, however short it is.
    """
    V, size, count = settings.V, sink.observable.size, sink.applied.size
    nodes = affordable(settings, share, count)
    nodes = min(nodes, _NUMBERS // (V.dim + 4 * count))
    lines = min(_LINES[1], _LINES_EACH * V.dim, nodes // USUAL_NODES)
    if lines < _LINES[0] or not len(z):
        return None
    aims = aims_of(settings, sink.observable, z, found, nodes)
    rays = rays_from(settings, sink.observable, z, lines, aims)
    steps, draws = settings.burn_steps + settings.steps, draws_of(settings, sink)
    needed = rays.steps_to_reach(settings, draws / steps, in_equilibrium / steps)
    if not (held := rays.mass > 0).any():
        return None
    chosen = held & (needed >= min(run_steps(settings) / _SEEN, np.nanmax(needed[held])))
    points = rays.points(chosen)
    plain, w = _weighted(settings, sink, points, j)
    if full_space(settings.problem.given).axes and rays.is_closed.any():
        # A particle need not cross its box, since others stand in for it. So only what its move
        # changes counts, and not how far its draw happens to lie from the mean.
        offsets = np.divide(*_weighted(settings, sink, rays.origin, j)) - found.mean
        plain = plain - w * (offsets * rays.is_closed[:, None])[chosen.nonzero()[0]]
    sizes, values = np.zeros((*chosen.shape, size)), plain.copy()
    sizes[chosen] = abs(plain - found.mean * w) / found.weight
    if sink.corrected and (near := rays.mass[chosen] > _CORRECTED).any():
        corrected = _corrected(settings, sink, points[near])
        values[near] = np.where(found.controlled, corrected, values[near])
    family = rays.family[chosen.nonzero()[0]]
    mass = rays.mass[chosen] / np.bincount(rays.family[rays.mass.any(axis=(1, 2))] + 1)[family + 1]
    order = np.argsort(family, kind="stable")
    return Survey(
        needed[chosen][order], mass[order], values[order], plain[order], w[order],
        np.unique(family[order], return_index=True)[1], settings.problem.to_user(points[order]),
        space_of(settings.problem.given),
        pole_warning(settings, sink.observable, rays, settings.trajectories * draws)
        or _too_heavy(settings, rays, sizes, found.sd),
    )  # fmt: skip
