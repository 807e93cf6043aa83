"""Signs that the steps keep trajectories out of equilibrium, although nothing has overflowed.

Under the Gibbs density, ⟨(v·∇V)²⟩ = kT ⟨v·Hv⟩ for any direction v, even within a single well. The
ratio of the two averages is the *configurational temperature* (Rugh, 1997; Butler, Ayton, Jepps and
Evans, 1998). An unstable step heats it far above kT. A rare divergence does not show in it, so the
kernel counts *leaps*: steps that move far more than they can in equilibrium.
"""

import numpy as np

from ...methods.base import linear_form, traits
from ...model.curvature import curvatures
from ...model.potential import function_of, values_or_nan
from ...support.integers import arange
from ..engine.settings import Settings
from ..kernels.block import LAST_LEAP, LEAPS
from .step_size import smaller_step

_START = 1 / 8  # Leaps in this first share of a run may be the fall from a far start.
_HOT = 2.0  # A configurational temperature over this many kT is warned of.
_SURE = 4.0  # The excess must be this many standard errors.
# The force is renewed at each step if its correlation with the last one is below this. A force that
# lasts belongs to a slow mode or to a fall from the start, where the identity need not hold yet.
_RENEWED = 0.5
_FOLLOWED = 0.1  # X is stuck if it moves by less than this share of what such a force asks for.
_STILL = 1e-6  # A force that moves X by less than this share of a step's length is only rounding.


def diverged(settings: Settings, rows: np.ndarray, steps: int) -> np.ndarray:
    """The mask of trajectories that leapt in a run of so many steps, unless to fall from x0.

    Without noise, a step has no length by which to tell a leap.
    """
    count, last = rows[:, LEAPS] * bool(settings.sigma), rows[:, LAST_LEAP]
    return (count > 0) & (count <= last) & (last >= max(settings.burn_steps, _START * steps))


def divergence_warning(settings: Settings, rows: np.ndarray, mask: np.ndarray) -> str:
    """Of a run in which the trajectories of this mask have diverged."""
    count, leaps = np.count_nonzero(mask), int(rows[mask, LEAPS].sum())
    who = f"{count:,} of {len(rows):,} trajectories" if len(rows) > 1 else "the trajectory"
    return (
        f"{who} diverged without overflowing: h={settings.h:g} is unstable in places, and "
        f"{leaps:,} step{'s' * (leaps > 1)} moved far more than a step can in equilibrium. "
        f"{smaller_step(settings)}"
    )


def explosion_warnings(settings: Settings, ends: np.ndarray) -> list[str]:
    """Of a run whose pilot has exploded. That is no fault of h if V falls without end."""
    z = ends[abs(ends).max(axis=1).argmax()]
    limit = traits(settings.method).stability_limit
    if limit == np.inf or not settings.h * curvatures(settings.V, z, settings.length)[1] > limit:
        return []
    return [
        f"h={settings.h:g} is unstable where the run ends, and more steps would overflow. "
        f"{smaller_step(settings)}"
    ]


def _inflation(settings: Settings) -> float:
    """The most by which a stable step that passes over a stiff mode widens its variance."""
    method = traits(settings.method)
    added = 2 * method.stability_limit * linear_form(settings.method, 0.0).D2
    return 1.0 if method.must_resolve else 1 + float(added)


def _is_stuck(settings: Settings, z: np.ndarray, g: np.ndarray) -> bool:
    """Whether X does not follow a lasting force. The stages of an unstable step may cancel so."""
    force = -settings.h * g[:, :-1].sum(axis=1)
    followed = ((z[:, -1] - z[:, 0]) * force).sum() / (force * force).sum()
    return not traits(settings.method).must_resolve and bool(followed < _FOLLOWED)


def _heat(settings: Settings, z: np.ndarray, g: np.ndarray, v: np.ndarray, f: np.ndarray) -> float:
    """The configurational temperature if it is surely too high, and else 0.

    Args:
        settings: The run's.
        z: Consecutive draws, as [lane, step, i].
        g: Their gradients.
        v: The direction at each draw.
        f: The components of g whose squares add up to (v·g)², on average over the directions.
    """
    V, kT, h = settings.V, settings.kT, settings.h
    squares, size = (f * f).sum(axis=2).mean(axis=1), np.sqrt((f * f).mean())
    lasting = (f[:, 1:] * f[:, :-1]).sum(axis=2).mean() / squares.mean()
    if not (
        (lasting < _RENEWED or _is_stuck(settings, z, g)) and h * size > _STILL * settings.length
    ):
        return 0.0
    # The difference spans half of the thermal width, so that it feels a kink as a curvature.
    step = max(kT / size / 2, 1e-3 * h * size)
    # The arrays may be large, so one holds each result in turn.
    moved = np.multiply(step, v, out=np.empty_like(z))
    moved += z
    moved[:] = values_or_nan(function_of(V, "gradient"), V, moved)
    moved -= g
    bends = np.multiply(moved, v, out=moved).sum(axis=2).mean(axis=1) / step
    excess = squares - _HOT * _inflation(settings) * kT * bends
    # A few overlaps of particles can make up all of the mean, so the test is on typical lanes.
    typical = np.clip(excess, None, np.median(abs(excess)))
    if not typical.mean() > _SURE * typical.std(ddof=1) / np.sqrt(len(z)):
        return 0.0
    return float(squares.mean() / bends.mean()) if bends.mean() > 0 else np.inf


def _temperature(settings: Settings, z: np.ndarray) -> float:
    """In all directions together, or in the one along which the force alternates most."""
    g = values_or_nan(function_of(settings.V, "gradient"), settings.V, z)
    signs = arange(1, z.size + 1) ** 2.0
    signs = np.sign(np.sin(signs, out=signs), out=signs).astype(np.int8).reshape(z.shape)
    if found := _heat(settings, z, g, signs, g):
        return found
    if len(z) < 3:  # In a single direction, two lanes often agree by chance.
        return 0.0
    # The direction comes from other draws than those that test it.
    half = z.shape[1] // 2
    changes = np.diff(g[:, :half], axis=1).reshape(-1, z.shape[2])
    v = changes[abs(changes).sum(axis=1).argmax()]
    for _ in range(3):  # The power method.
        v = np.einsum("n,ni->i", np.einsum("ni,i->n", changes, v), changes)
        v /= np.sqrt((v * v).sum())
    z, g = z[:, half:], g[:, half:]
    return _heat(settings, z, g, v, (g * v).sum(axis=2, keepdims=True))


def heat_warnings(settings: Settings, z: np.ndarray) -> list[str]:
    """Of consecutive draws [lane, step, i]. A method that is exact or always stable is exempt."""
    method = traits(settings.method)
    if method.stability_limit == np.inf or method.is_exact or len(z) < 2:
        return []
    if not (temperature := _temperature(settings, z)):
        return []
    measured = f"{temperature / settings.kT:.3g} kT" if settings.kT else f"{temperature:.3g}"
    return [
        f"h={settings.h:g} is unstable or nearly so, although nothing has overflowed: the draws "
        f"are out of equilibrium, at a configurational temperature of {measured}. "
        f"{smaller_step(settings)}"
    ]
