"""Heats trajectories, to find other wells and ways out of this one."""

import math
from dataclasses import replace

import numpy as np

from ..model.curvature import largest_curvatures
from ..model.potential import function_of, known_functions, values_or_nan
from ..model.transforms.problem import Problem
from ..sampling.engine.plan import alive
from ..sampling.engine.sinks import PathSink
from ..support.integers import arange
from .choices import Choices
from .pilots import Pilots
from .window import Window, advance

_HEAT = 8.0  # Times kT. A barrier of 50 kT is then crossed within a few hundred tries.
_STEPS = 512, 8192  # The least and most. The barrier that is found grows only with their logarithm.
_WORK = 4e7  # Within those, as many as this buys.
_SMALLER = 8.0  # Than h. Hot trajectories meet greater curvatures.
_TRIES, _SMALLER_AGAIN = 3, 4.0  # If they fail all the same. Still smaller steps go nowhere.
_COOLING = 4  # Heating takes so many times as long, as sliding down is quicker than climbing.
_MORE = 3  # Draws that are cooled for each hot trajectory, as a narrow well is seldom its last.
_POWER_STEPS = 3
_THROW = 16.0  # Times as far as heating took a trajectory, to pass what it had begun to climb.
_HIGH = 16.0  # In kT. Each coordinate adds 1, as a well may make up for its height by its width.
_NEGLIGIBLE = 1e-3  # Of a move. What remains of it after sliding is only rounding.
_AXES = 32  # Along which V must confine. More would cost more than the heating.


def _steps(choices: Choices) -> int:
    affordable = _WORK / (choices.step_work * len(choices.u))
    return int(np.clip(2 ** int(math.log2(max(1, affordable))), *_STEPS))


def _stranded(choices: Choices, u: np.ndarray, kT: float) -> np.ndarray:
    """The mask of points so high above all the cold ones that no well there can have any weight."""
    V = choices.problem.unbounded
    if "energy" not in known_functions(V):
        return np.zeros(len(u), dtype=bool)
    cold, cooled = (values_or_nan(function_of(V, "energy"), V, points) for points in (choices.u, u))
    return cooled[:, 0] > cold.max() + (_HIGH + V.dim) * kT


def _far_apart(choices: Choices, u: np.ndarray, count: int) -> np.ndarray:
    """So many of these points, each the furthest from those before it. Every well gets one."""
    periodic = np.isfinite(periods := choices.periods)
    nearest, chosen = np.full(len(u), np.inf), [0]
    while len(chosen) < count:
        moves = u - u[chosen[-1]]
        moves[:, periodic] -= (periods * np.rint(moves / periods))[:, periodic]
        nearest = np.minimum(nearest, (choices.problem.from_unbounded(moves) ** 2).sum(axis=1))
        chosen.append(int(nearest.argmax()))
    return u[chosen]


def _stable_step(choices: Choices, kT: float) -> float:
    """Where the trajectories are. A narrow well would throw them out again, and leave no trace."""
    if not choices.is_plain:
        return choices.h
    z, length = choices.problem.from_unbounded(choices.u), math.sqrt(kT * choices.h) / _SMALLER
    return min(choices.h, 1 / largest_curvatures(choices.problem.V, z, length, _POWER_STEPS).max())


def _cooled(pilots: Pilots, hot: Choices, window: Window) -> np.ndarray | None:
    """Where hot trajectories come to rest. If steps are cheap, so do some earlier draws."""
    cooling, steps = replace(hot), window.steps // _COOLING
    if window.steps < _STEPS[1] or hot.particles:
        return cooling.u if advance(pilots, cooling, steps) else None
    draws = _far_apart(hot, window.u.reshape(-1, hot.u.shape[1]), _MORE * len(hot.u))
    cooling.u = np.concatenate([hot.u, draws])
    for _ in range(2):  # The first takes them down any steep walls.
        cooling = cooling.at(_stable_step(replace(cooling, h=hot.h), pilots.base.kT))
        if not advance(pilots, cooling, steps // 2):
            return None
    return cooling.u


def heat_half(pilots: Pilots, choices: Choices) -> np.ndarray:
    """Heat half of the trajectories and cool them again, so that some start in any other wells.

    It gives where they were when they were hot.
    """
    kT, (cold, heated) = pilots.base.kT, np.split(choices.u, [len(choices.u) // 2])
    problem, h = choices.problem, choices.h / _SMALLER
    # The bounds are heated too, or trajectories would gather there. Some then never return.
    hotter = Problem.of(problem.given, _HEAT * kT, None, problem.umbrella).moving(problem.mobility)
    for tried in range(_TRIES):
        hot = replace(choices.at(h), u=heated, problem=problem if tried else hotter)
        window = advance(pilots, hot, _steps(hot), kT=_HEAT * kT, sigma=math.sqrt(2 * _HEAT * kT))
        hot.problem = problem
        if window and (u := _cooled(pilots, hot, window)) is not None:
            found = np.concatenate([u[~_stranded(choices, u, kT)], heated])
            if len(u) == len(heated):
                choices.u = np.concatenate([cold, found[: len(heated)]])
            else:
                choices.u = np.concatenate([cold, _far_apart(choices, found, len(heated))])
                choices.h = _stable_step(choices, kT)
            break
        h /= _SMALLER_AGAIN
    return hot.u


def exits(pilots: Pilots, choices: Choices, hot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bottom of a well, and small moves that may lead out of it, in unbounded coordinates.

    They go along axes, and the ways that heated trajectories took. Those are thrown further and
    left to slide, so that nothing but the way out remains of them.
    """
    problem, cold, dim = choices.problem, choices.u[0], choices.u.shape[1]
    thrown = replace(choices, u=np.vstack([cold, cold + _THROW * (hot[1:] - cold)]))
    steps = _steps(thrown) // _COOLING
    try:
        run = pilots.run(
            thrown, PathSink(dim, steps, steps), steps, kT=0.0, sigma=0.0, reject=True,
            method=pilots.settings(choices).method, executor=None,
        )  # fmt: skip
        kept = alive(run.state.rows) | (arange(len(hot)) == 0)
        z = run.plan.positions(run.state.rows)[kept]
    except ValueError:  # A user's function refuses to be thrown so far.
        z = problem.from_unbounded(cold[None])
    length = math.sqrt(2 * pilots.base.kT * choices.h)
    axes = 1.0 * (np.unique(arange(_AXES) * dim // _AXES)[:, None] == arange(dim))
    slid = z[1:] - z[0]
    slid[abs(slid) < _NEGLIGIBLE * np.maximum(abs(slid).max(axis=1, keepdims=True), length)] = 0
    ways = np.concatenate([axes, -axes, problem.to_unbounded(slid[slid.any(axis=1)])])
    sizes = abs(problem.from_unbounded(ways)).max(axis=1, keepdims=True)
    return problem.to_unbounded(z[0]), length * ways / sizes
