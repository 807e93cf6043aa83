"""Signs that trajectories have not mixed, or that their start dominates what they saw."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...model.potential import name_of, space_of
from ...model.symmetry import particles_of
from ...support.integers import arange, spread
from ..engine.cells import Cells, cell_sizes, power_for
from ..engine.settings import Settings
from .error_bars import Summary, full_cells, summarise, summarise_weights, variance_of_mean

Namer = Callable[[int], str]
MIN_CORRELATION_TIMES = 50
MAX_RHAT = 1.1
# Of a sample, so many coordinates of so many trajectories are looked at, spread over all.
_COORDINATES, _TRAJECTORIES, _LINES = 1024, 256, 2**13
_NUMBERS = 2**19  # That are read from a long path.
_OF_PARTICLES, _PARTICLE_DRAWS = 32, 1024  # Trajectories and draws, which are read whole.
# A short sample may be wanted as a path, and need not stand for the density.
_PATH_STEPS, _PATH_TIMES = 10_000, 10
_WEIGHT_CELLS = 64
_FEW_DRAWS = 16  # Fewer say nothing of a correlation time.
_SURE = 5.0  # The start must shift a mean by this many standard errors,
_FEW_VALUES = 16  # or by more if there are over this many means.


def _for_many(freedom: np.ndarray) -> np.ndarray | float:
    """The factor on a limit by which all these values exceed it no more often than a few would."""
    if len(freedom) <= _FEW_VALUES:
        return 1.0
    from scipy.special import stdtr, stdtrit

    return stdtrit(freedom, stdtr(freedom, -_SURE) * _FEW_VALUES / len(freedom)) / -_SURE


def _transient(series: np.ndarray, margin: float) -> tuple[int, int] | None:
    """How many cells at the start shift some mean by more than noise can, and which mean."""
    cells = series.shape[1]
    if cells < 8:
        return None
    late = series[:, cells // 2 :]
    variance, freedom = variance_of_mean(late)
    noise = (margin * _for_many(freedom)) ** 2 * variance * late.shape[1] / cells
    profile = (series - late[:1, :1]).mean(axis=0)
    # A value that starts where it later stays has met a rare event, as in a bin of a g(r).
    noise[(variance == 0) & (profile[0] == 0)] = np.inf
    excess = np.cumsum(profile - profile[cells // 2 :].mean(axis=0), axis=0) / cells

    def biased(cut: int) -> np.ndarray:
        lengths = 2 ** arange((cells // 2 - cut).bit_length())
        shift = excess[cut + lengths - 1] - (excess[cut - 1] if cut else 0.0)
        share = lengths[:, None] / cells
        return (shift**2 > noise * np.maximum(1.0, _SURE**2 * share * (1 + 2 * share))).any(axis=0)

    if not biased(0).any():
        return None
    cut = 1
    while 2 * cut < cells // 2 and biased(cut).any():
        cut *= 2
    return 2 * cut, int(biased(0).argmax())


def _rounded_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit) * unit


def mixing_warnings(
    cells: Cells, summary: Summary, name: Namer, settings: Settings, every: int = 1,
    error_bar: bool = True, least_times: float = MIN_CORRELATION_TIMES,
) -> list[str]:  # fmt: skip
    """Of values that are known by this `name`, whose draws are `every` steps apart."""
    count, dt, found = len(cells.mean), every * settings.h, []
    times = summary.times
    wanders = not error_bar and count * times.min() < _PATH_TIMES  # As if from a far start.
    with np.errstate(all="ignore"):
        transient = _transient(full_cells(cells), 3.0 if wanders else 1.0)
    if transient:
        cut, k = transient
        burn_in = settings.burn_steps * settings.h + (cut << cells.power) * dt
        found.append(
            f"the start dominates the error in {name(k)}; give "
            f"burn_in={_rounded_up(burn_in):g} or more"
        )
    k, worst = int(times.argmin()), int(summary.rhat.argmax())
    enough = 2 * MIN_CORRELATION_TIMES * cells.last * dt / min(times[k], 1e9)
    longer = f"T={_rounded_up(enough):g} or more"
    most, short = MAX_RHAT, times[k] < least_times
    if not error_bar:  # A few independent draws are no fault, and their rhat is noisy.
        most = max(most, math.sqrt(1 + 24 / cells.last))
        short &= cells.last >= _FEW_DRAWS and times[k] < cells.last / 8
    if count > 1 and summary.rhat[worst] > most:
        found.append(
            f"the trajectories have not mixed: rhat is {summary.rhat[worst]:.3g} for "
            f"{name(worst)}. The run is too short, or they are trapped in different wells; "
            f"give {longer}"
        )
    elif short:
        found.append(
            f"the run is too short to {'trust its error bar' if error_bar else 'have mixed'}: it "
            f"spans about {times[k]:.2g} correlation times of {name(k)}, and needs "
            f"{MIN_CORRELATION_TIMES}; give {longer}"
        )
    return found


def weight_warnings(summary: Summary) -> list[str]:
    if not summary.few_weights:
        return []
    return [
        "a few huge weights dominate, so neither the result nor its error bar can be trusted: all "
        f"the draws are worth at most {summary.few_weights:,.0f} equal ones. Give a larger T or "
        "more trajectories, or tune the umbrella for this potential and this kT"
    ]


def _says_nothing(trajectories: int, draws: int, settings: Settings) -> bool:
    return not settings.sigma or draws < _FEW_DRAWS // 2 or trajectories * draws < _FEW_DRAWS


def _draw_warnings(
    cells: Cells, names: Sequence[str], settings: Settings, every: int = 1,
    least_times: float = MIN_CORRELATION_TIMES,
) -> list[str]:  # fmt: skip
    """For a sample or a histogram."""
    if _says_nothing(len(cells.mean), cells.last, settings):
        return []
    if not np.isfinite((summary := summarise(cells)).stderr).all():
        return []
    return mixing_warnings(cells, summary, names.__getitem__, settings, every, False, least_times)


def sample_weight_warnings(weights: np.ndarray) -> list[str]:
    """Of weights [trajectory, draw]. None is passed over, as a single one may dominate."""
    draws = weights.shape[1]
    starts, counts = cell_sizes(0, draws, power := power_for(draws, _WEIGHT_CELLS))
    mean, square = (np.add.reduceat(w, starts, axis=1) / counts for w in (weights, weights**2))
    squares = np.maximum(square - mean**2, 0) * counts
    cells = Cells(0, draws, power, mean[..., None], squares[..., None])
    return weight_warnings(summarise_weights(cells))


def histogram_warnings(
    cells: Cells, names: Sequence[str], coordinates: Sequence[int], settings: Settings,
    ends: np.ndarray,
) -> list[str]:  # fmt: skip
    """`ends` are where trajectories ended, in the user's coordinates."""
    V, weight = settings.problem.given, cells.of_values(slice(len(names), None))
    found = _draw_warnings(cells.of_values(slice(len(names))), names, settings)
    found += weight_warnings(summarise_weights(weight)) if weight.mean.size else []
    if found and (particles := particles_of(V, ends)):
        for i in set(coordinates).difference(V.periodic):
            if particles.drifts[i % particles.space]:
                return [
                    f"the trajectories have not mixed, and never will: the particles drift freely, "
                    f"so {name_of(V, i)} has no density. Use `sample`, and count "
                    "distances or angles"
                ]
    return found


def _cells_of(x: np.ndarray, m: np.ndarray, i: np.ndarray) -> Cells:
    """Of x[m, :, i]. A long cell is judged by a few draws, each for the stretch around it."""
    draws, lines = x.shape[1], len(m) * len(i)
    power = power_for(draws, max(16, min(256, 2**14 // lines)))
    starts, counts = cell_sizes(0, draws, power)
    each = min(1 << power, 1 << max(2, (_NUMBERS // (lines * len(starts))).bit_length() - 1))
    n = starts[:, None] + (2 * arange(each) + 1) * counts[:, None] // (2 * each)
    values = x[m[:, None, None, None], n[:, :, None], i]  # [trajectory, cell, draw, value]
    return Cells(0, draws, power, values.mean(axis=2), values.var(axis=2) * counts[:, None])


def sample_warnings(x: np.ndarray, alive: np.ndarray, settings: Settings, every: int) -> list[str]:
    """Of points `x` [trajectory, draw, i], at a cost that does not grow with their number."""
    if _says_nothing(len(x), x.shape[1], settings):
        return []
    kept, least_times = np.flatnonzero(alive), _PATH_TIMES if settings.steps > _PATH_STEPS else 0

    def judged(values: np.ndarray, rows: np.ndarray, name: Namer, apart: int) -> list[str]:
        chosen = spread(values.shape[2], _COORDINATES)
        rows = rows[spread(len(rows), min(_TRAJECTORIES, _LINES // len(chosen)))]
        cells, names = _cells_of(values, rows, chosen), [*map(name, chosen)]
        return _draw_warnings(cells, names, settings, apart, least_times)

    found = judged(x, kept, space_of(settings.problem.given).names.label, every)
    if found and (particles := particles_of(settings.problem.given, x[kept[:_TRAJECTORIES], -1])):
        # Their coordinates need not mix.
        rows, stride = kept[spread(len(kept), _OF_PARTICLES)], max(1, x.shape[1] // _PARTICLE_DRAWS)
        slow = np.stack([particles.slow_values(x[m, ::stride]) for m in rows])
        return judged(slow, arange(len(rows)), particles.slow_names.__getitem__, every * stride)
    return found
