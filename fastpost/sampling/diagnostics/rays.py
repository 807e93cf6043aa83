"""The density along rays from points in equilibrium, and how long a run takes to get along them.

A line through a draw, or a ray from the centre through it, carries a conditional density of
exp(−V/kT). Averaged over the draws, integrals along them are therefore integrals over the whole
density, as in the generalised Gibbs sampler (Liu and Sabatti, 2000). Unlike a run, they reach the
far tails at once.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...compiler.tracing.function import Function
from ...methods.base import traits
from ...model.geometry import full_space
from ...model.potential import function_of, known_functions, values_or_nan
from ...support.integers import arange, spread
from ..engine.settings import Settings

# Node k lies 3 sinh(0.35 k) thermal widths from its draw: about one width apart near it, and then
# √2 times as far each. The last lies 2⁴⁸ widths away.
_NEAR, _SPACING, _NODES = 3.0, 0.35, 96
_BLOCK = 12  # Nodes are evaluated so many at a time, which is enough for a normal density.
USUAL_NODES = 3 * _BLOCK  # Those of a usual line, on both sides.
_HIGHEST = 700.0  # In kT. The density there is below the inverse of any float.
_AXES = 32  # Lines run along up to this many coordinates.
_AIMED = 2  # An aim gets one more line for every so many others.
_PROBED = 1024  # They are those that change the observable most, out of up to this many.
_PROBE = 30.0  # That change is measured so many thermal widths away.
_OPEN = 1e-6  # A ray has no finite mass if its last node holds more than this share.
_FAR_NODE = 40  # It lies about a million widths away.
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Rays:
    """Each line has two rays, one to each side of its draw. Arrays are [line, side, node].

    Attributes:
        family: For each line, the number of its direction among those chosen, or −1 if it is
            radial. The lines of each family make one estimate of any integral.
        origin: The draw that each line passes through, in free coordinates.
        direction: The direction of each line, with a length of 1.
        offset: The position of each node along its line.
        width: The length of line that each node stands for.
        mass: The conditional probability of each node. It is 0 beyond the end of a ray, and on a
            line whose mass is not finite.
        is_closed: For each line, whether it ends after half a period, and so has no tail.
    """

    family: np.ndarray
    origin: np.ndarray
    direction: np.ndarray
    offset: np.ndarray
    width: np.ndarray
    mass: np.ndarray
    is_closed: np.ndarray

    def points(self, chosen: np.ndarray) -> np.ndarray:
        """The free coordinates of the nodes in this mask."""
        line = chosen.nonzero()[0]
        return self.origin[line] + self.offset[chosen][:, None] * self.direction[line]

    def steps_to_reach(self, settings: Settings, draws: float, starts: float = 0.0) -> np.ndarray:
        """The steps after which a run has drawn one point beyond each node, on average.

        It must diffuse there, which takes the mean time of first passage, ∫ dr / (kT p(r)). A
        barrier on the ray does not count, since the run may find a way round it.

        Args:
            settings: The run's.
            draws: The number that it takes for each step.
            starts: The number of its trajectories that start in equilibrium, for each step.
        """
        c, leapfrogs = traits(settings.method).persistence, traits(settings.method).leapfrogs
        # It is half the variance.
        spread_per_step = (
            settings.noise_size**2 / 2 * settings.h * max(1, leapfrogs) ** 2 * (1 + c) / (1 - c)
        )
        density = np.maximum.accumulate((self.mass / self.width)[..., ::-1], axis=2)[..., ::-1]
        rise = np.diff(-np.log(density), axis=2, prepend=-np.log(density[..., :1]))
        lengths = abs(np.diff(self.offset, axis=2, prepend=0.0))
        # Between two nodes the density is taken to fall exponentially.
        mean_inverse = np.where(rise > 1e-9, -np.expm1(-rise) / rise, 1.0) / density
        passage = np.cumsum(lengths * mean_inverse, axis=2) / spread_per_step
        beyond = np.cumsum(self.mass[..., ::-1], axis=2)[..., ::-1]
        return np.fmin(np.fmax(passage, 1 / (draws * beyond)), 1 / (starts * beyond))


def _periods(settings: Settings) -> np.ndarray:
    """Those of the unbounded coordinates, or inf. In a box, they are its side."""
    V = settings.problem.charted
    sides = () if V.periodic else full_space(V).sides
    periods = np.full(V.dim, max(sides, default=np.inf))
    for i, (low, high) in V.periodic.items():
        periods[i] = high - low
    return periods


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))


def _axes(settings: Settings, chosen: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """For each chosen coordinate, the direction in which the mobility moves it."""
    problem, moves = settings.problem, 1.0 * (chosen[:, None] == arange(len(periods)))
    if (mobility := problem.mobility) and not mobility.is_diagonal:
        straight = np.isinf(periods)  # A line that winds round several circles would never close.
        columns = mobility.of_window(mobility.of_window(moves, slopes=True)) * straight
        moves = np.where(straight[chosen, None], columns, moves)
    return _unit(problem.from_unbounded(moves))


def _thermal_widths(settings: Settings, g: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For a normal density, kT over the spread of the force along a line is the sd along it."""
    forces = np.einsum("ni,li->ln", g, directions)
    return np.minimum(settings.kT / np.sqrt((forces**2).mean(axis=1)), 1e3 * settings.length)


def _chosen_axes(
    settings: Settings, phi: Function, z: np.ndarray, g: np.ndarray, periods: np.ndarray, most: int
) -> np.ndarray:
    dim = settings.V.dim
    if dim <= most:
        return _axes(settings, arange(dim), periods)
    axes = _axes(settings, spread(dim, max(most, min(_PROBED, _PROBED**2 // 4 // dim))), periods)
    moves = _PROBE * _thermal_widths(settings, g, axes)[:, None] * axes
    here, there = (values_or_nan(phi, settings.V, x) for x in (z[0], z[0] + [moves, -moves]))
    change = np.nan_to_num(abs(there - here)).max(axis=0)
    shares = (change / np.maximum(change.max(axis=0), 1e-300)).max(axis=1)
    return axes[np.argsort(-shares, kind="stable")[:most]]


def _log_densities(
    settings: Settings, z: np.ndarray, directions: np.ndarray, offset: np.ndarray, shell: np.ndarray
) -> np.ndarray:
    """shell − V/kT, relative to each ray's draw, as [ray, node]. It is −inf once a ray has ended.

    It is NaN where V falls without end. Without an energy, the gradient is integrated.
    """
    V, found = settings.V, np.full(offset.shape, -np.inf)
    by_gradient = "energy" not in known_functions(V)
    function = function_of(V, "gradient" if by_gradient else "energy")
    going, values = arange(len(z)), np.zeros((len(z), _NODES + 1))  # The draw itself is in front.
    offset = np.concatenate([np.zeros((len(z), 1)), offset], axis=1)
    for stop in range(_BLOCK, _NODES + 1, _BLOCK):
        new, ways = slice(stop - _BLOCK + (stop > _BLOCK), stop + 1), directions[going, None]
        block = values_or_nan(function, V, z[going, None] + offset[going, new, None] * ways)
        values[going, new] = (block * ways).sum(axis=2) if by_gradient else block[..., 0]
        known = values[going, : stop + 1] / settings.kT
        rise = known[:, 1:] - known[:, :1]
        if by_gradient:
            work = np.diff(offset[going, : stop + 1]) * (known[:, 1:] + known[:, :-1]) / 2
            rise = np.cumsum(work, axis=1)
        logarithm = shell[going, :stop] - rise
        on = np.logical_and.accumulate(abs(logarithm) < _HIGHEST, axis=1)
        found[going, :stop] = np.where(on, logarithm, np.where(logarithm > 0, np.nan, -np.inf))
        if not len(going := going[on[:, -1]]):
            break
    return found


def rays_from(
    settings: Settings, phi: Function, z: np.ndarray, lines: int, aims: Iterable[np.ndarray] = ()
) -> Rays:
    """About so many lines through these draws: along coordinates, and from their centre.

    Each of the `aims` is a direction that gets a further family of lines.
    """
    problem, V, periods = settings.problem, settings.V, _periods(settings)
    g = np.nan_to_num(values_or_nan(function_of(V, "gradient"), V, z))
    u, straight = problem.to_unbounded(z), np.isinf(periods)
    spokes = problem.from_unbounded((u - u.mean(axis=0)) * straight)
    radii = np.sqrt((spokes * spokes).sum(axis=1))
    radial = spread(len(z), lines // 2) if straight.sum() > 1 and radii.all() else arange(0)
    axes = _chosen_axes(settings, phi, z, g, periods, min(_AXES, lines - len(radial)))
    family = arange(lines - len(radial)) % len(axes)
    draws = np.concatenate([arange(len(family)) * len(z) // len(family), radial])
    directions = np.concatenate([axes[family], _unit(spokes[radial])])
    family = np.concatenate([family, np.full(len(radial), -1)])
    for aim in aims:
        if (aim := problem.from_unbounded(problem.to_unbounded(aim) * straight)).any():
            aimed = spread(len(z), lines // _AIMED)
            draws = np.concatenate([draws, aimed])
            directions = np.concatenate([directions, np.tile(_unit(aim), (len(aimed), 1))])
            family = np.concatenate([family, np.full(len(aimed), family.max() + 1)])
    lines = len(family)

    # Each line has its nodes shifted by another fraction, so together they resolve narrow events.
    shifts = (0.5 + _GOLDEN * arange(lines)) % 1
    k = _SPACING * (arange(_NODES) + np.stack([shifts, 1 - shifts], axis=1)[..., None])
    scale = _NEAR * _thermal_widths(settings, g, directions)[:, None, None]
    reach = (periods / 2 / abs(problem.to_unbounded(directions))).min(axis=1)[:, None, None]
    scale = np.minimum(scale, reach / 2)
    offset, width = np.array([[1], [-1]]) * scale * np.sinh(k), _SPACING * scale * np.cosh(k)
    # This is the logarithm of the area that a node stands for. A line ends after half a period.
    shell = np.where(abs(offset) < reach, 0.0, -np.inf)
    if len(radial):
        # The inward ray nears the centre as the outward one leaves it, by a factor a node.
        own, r = family < 0, radii[radial, None]
        factor = 1 + offset[own, 0] / r, 1 / (1 - offset[own, 1] / r)
        offset[own, 1], width[own, 1] = r * (factor[1] - 1), width[own, 1] * factor[1] ** 2
        shell[own] = (straight.sum() - 1) * np.log(np.stack(factor, axis=1))

    flat = (a.reshape(2 * lines, _NODES) for a in (offset, shell))
    both = (np.repeat(a, 2, axis=0) for a in (z[draws], directions))
    logarithm = np.log(width) + _log_densities(settings, *both, *flat).reshape(offset.shape)
    mass = np.exp(logarithm - logarithm.max(axis=(1, 2), keepdims=True))
    mass /= mass.sum(axis=(1, 2), keepdims=True)
    # Far out, V may have no value, as where particles count as flown off. A ray ends there too.
    last = _NODES - 1 - (mass[..., ::-1] > 0).argmax(axis=2, keepdims=True)
    ends = np.take_along_axis(mass, np.where(last > _FAR_NODE, last, _NODES - 1), axis=2)
    finite = (ends < _OPEN).all(axis=(1, 2))  # It is false for NaN too.
    mass[~finite] = 0
    used = 1 + int(np.flatnonzero(mass.any(axis=(0, 1))).max(initial=0))
    is_closed = np.isinf(shell[:, 0, -1])
    offset, width, mass = (a[..., :used] for a in (offset, width, mass))
    return Rays(family, z[draws], directions, offset, width, mass, is_closed)
