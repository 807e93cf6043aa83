"""Signs that the energy and its gradient disagree, on paths where trajectories go or could go."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...compiler.tracing.function import Function, generic_point
from ...methods.base import traits
from ...model.geometry import highest_step
from ...model.potential import function_of, has_energy_by_hand, known_functions, remember
from ...support import clock
from ...support.errors import quietly
from ...support.integers import arange
from ..engine.settings import Settings
from ..engine.walk import HUGE_DIM, Walk
from .effort import SHARE, run_steps
from .fidelity import later_differences
from .jumps import LEAST_JUMP, energies, find_jump, outward
from .step_size import CHEAP, DOMAIN_ADVICE

_REACH = 20.0  # In kT above the usual energy. What lies higher has no weight.
_DISTANCES = np.append(0.0, 3.0 ** arange(-1, 10))[:, None]  # Along a ray, in lengths of a step.
_AXES = 64
_LEAST_STEP = 1e-4  # In kT, at a cutoff. It is small, since very many pairs may be there.
_SECONDS = 0.03  # After this long, and `SHARE` of its run's time, a check tries no more paths.
_LONG = 2**18  # Steps of all trajectories. A shorter run of a heavy model is checked only after it.
_STOPS = 4  # Of the pilot, on each of its paths.
_UNDEFINED = f"trajectories go where the energy is undefined. {DOMAIN_ADVICE}"


def _rays(settings: Settings, x: np.ndarray) -> Iterator[np.ndarray]:
    """From beside x, both ways: along a slant, and then along a few axes at a time."""
    dim, slant = settings.V.dim, generic_point(settings.V.dim)
    axes = np.unique(arange(_AXES) * dim // _AXES) if dim > 1 else arange(0)
    each = max(1, min(8, 2**13 // dim))
    groups = (axes[k : k + each, None] == arange(dim) for k in range(0, len(axes), each))
    distances = _DISTANCES[:: 4 if dim >= HUGE_DIM else 2 if _is_heavy(settings) else 1]
    for directions in itertools.chain([slant[None]], groups):
        both = np.concatenate([1.0 * directions, -1.0 * directions])[:, None]
        points = distances * both
        points += 1e-3 * slant
        points *= settings.length
        yield np.add(points, x, out=points)


def _along_rays(settings: Settings, rays: np.ndarray) -> np.ndarray:
    """A traced energy is safe anywhere, and fastest at all points at once."""
    if has_energy_by_hand(settings.problem.given):
        return outward(settings.V, rays, 10 * _REACH * settings.kT)
    return energies(settings, rays)


def _has_energy(settings: Settings) -> bool:
    """An exact method weighs each step by the energy itself, so a jump does it no harm."""
    exact = traits(settings.method).is_exact
    return settings.kT > 0 and "energy" in known_functions(settings.V) and not exact


def _is_heavy(settings: Settings) -> bool:
    return function_of(settings.V, "gradient").is_heavy(settings.V.params)


def step_warnings(settings: Settings) -> list[str]:
    """A sum over pairs says how high its function is at the cutoff, so no path need find that."""
    step = highest_step(settings.problem.given)
    if not (_has_energy(settings) and step.height > _LEAST_STEP * settings.kT):
        return []
    return [
        f"the energy jumps by {step.height:.3g} where a pair passes cutoff={step.cutoff:g}. "
        "Trajectories feel only its gradient, and ignore that; in pair_sum, take u(cutoff) off u"
    ]


def jumps_near_start(settings: Settings) -> list[str]:
    """Before a long run is spent on it. x0 may be far up, so the lowest energy seen counts."""
    if found := step_warnings(settings):
        return found
    if not _has_energy(settings) or (_is_heavy(settings) and run_steps(settings) < _LONG):
        return []
    deadline, lowest = clock.now() + _SECONDS / 4, np.inf
    for paths in _rays(settings, settings.x0[0]):
        energy = _along_rays(settings, paths)
        lowest = min(lowest, energy.min(where=np.isfinite(energy), initial=np.inf))
        if text := find_jump(settings, paths, energy, lowest + _REACH * settings.kT):
            return [text]
        if clock.now() > deadline:
            break
    return []


def _pilot_paths(settings: Settings, walk: Walk) -> Iterator[np.ndarray]:
    """It goes on from where the run ended, for longer after a longer run."""
    stride = min(1024, run_steps(settings) >> 14)
    for _ in range(min(16, run_steps(settings) >> 12)):
        paths = walk.onward(_STOPS, max(1, stride), _SECONDS / 8)
        yield paths[abs(paths).max(axis=(1, 2)) < settings.far]


def _search(
    settings: Settings, ends: np.ndarray, walk: Walk, share: float, jump: float
) -> list[str]:
    deadline = clock.now() + share * (_SECONDS + SHARE * walk.run_seconds)
    # Two ends that lie on two sides of a jump show it, however far apart they are.
    tour = np.concatenate([settings.x0[:1] + 1e-3 * (ends[:1] - settings.x0[:1]), ends])[None]
    usual = (energy := energies(settings, tour))[0, 1:]
    known = usual[np.isfinite(usual)]
    ceiling = (np.median(known) if len(known) else np.inf) + _REACH * settings.kT
    if text := find_jump(settings, tour, energy, ceiling, jump):
        return [text]
    rays = ((paths, False) for paths in _rays(settings, ends[0]))
    pilot = ((paths, True) for paths in _pilot_paths(settings, walk))
    undefined = len(known) < len(usual)
    # Some batches are tried however long they take, so that a busy machine finds the same.
    least = 1 if _is_heavy(settings) or not share else 3 if share == 1 else 2
    for count, (paths, visited) in enumerate(_in_turns(rays, pilot), 1):
        energy = (energies if visited else _along_rays)(settings, paths)
        if text := find_jump(settings, paths, energy, ceiling, jump):
            return [text]
        undefined |= visited and bool(np.isnan(energy).any())
        if count >= least and clock.now() > deadline:
            break
    return [_UNDEFINED] * undefined


def _in_turns(*sources: Iterator[tuple[np.ndarray, bool]]) -> Iterator[tuple[np.ndarray, bool]]:
    waiting = list(sources)
    while waiting:
        if (item := next(source := waiting.pop(0), None)) is not None:
            waiting.append(source)
            yield item


def path_warnings(
    settings: Settings,
    phi: Function | None,
    walk: Walk,
    share: float = 1.0,
    jump: float = LEAST_JUMP,
) -> list[str]:
    """After a run. A repeated call, with any seed, gets the same answer at no cost.

    The points of a sweep each get a `share` of the time. With none, a point still gets a few
    chords. `jump` is the least that counts, in kT.
    """
    ends = walk.positions[abs(walk.positions).max(axis=1) < settings.far]
    if not len(ends):
        return []

    def examine() -> list[str]:
        with quietly():
            found = step_warnings(settings)
            found = found or (later_differences(settings, phi, ends[:3]) if share else [])
            return found or (
                _search(settings, ends, walk, share, jump) if _has_energy(settings) else []
            )

    size = run_steps(settings).bit_length()
    code = tuple(part.sources()[0].snapshot.digest for part in (phi.written() if phi else ()))
    key = (settings.start_key, settings.h, settings.kT, settings.method, size, code, jump)
    return list(remember(settings.V, "path", key, examine)) or undefined_warnings(settings, ends)


def undefined_warnings(settings: Settings, ends: np.ndarray) -> list[str]:
    """A gradient that was written by hand may be finite where V is not, with one seed in many."""
    if not has_energy_by_hand(settings.problem.given) or settings.V.dim > CHEAP:
        return []
    return [_UNDEFINED] * bool(np.isnan(energies(settings, ends[:15])).any())
