"""Chooses the step size. Nothing here has a unit: every length and time comes from V and kT."""

import math

import numpy as np

from ..methods.base import stability_limit
from ..methods.corrected import theta_of
from ..methods.rock import PSKRock
from ..methods.thermal import PostThermal
from ..model.curvature import anharmonic_curvature, curvatures, is_quadratic, largest_curvatures
from ..model.potential import Potential
from ..sampling.diagnostics.step_size import FROZEN
from ..support.integers import arange
from .choices import Choices
from .pilots import Pilots
from .window import Window, advance

SHARE = 1 / 3  # Of the limit of stability, at the greatest curvature met. An estimate tries 1/2.
STRETCH = 1.5  # So much larger is the largest step that an estimate tries.
_SHORTEST, _LONGEST, _STRIDE = 1e-30, 1e30, 4.0  # Lengths to try. They span all usual units.
_MOST_HURRY = 4096.0  # It may overshoot by as much, where V is flat and then very steep.
_FLATTEST = 1e-200  # Of curvatures. It keeps h finite where V is linear.
_DIGITS = 1e-9  # A smaller relative change may be lost in rounding.
_POWER_STEPS = 6  # They find a curvature to about 20%, which `SHARE` leaves room for.
_STEEP = 32  # Pairs of draws at which the curvature is measured: as many as the trajectories.
_RESOLVED = 2.0  # hλ up to which an implicit method does not freeze a mode.
_ROCK_RESOLVED = 40.0  # hλ up to which the error of psk-rock in stiff modes still follows h.
_ROCK_QUADRATIC = 1e6  # And where V is quadratic: about 700 stages.
_RAISES, _RAISE_STEPS = 40, 256  # They span any stiffness, and measure a share of 1%.
_MOVING = 0.05  # The share of its variance by which the slowest coordinate should move in a step.
_SLOW_SHARE = 0.1  # The hλ at which the slowest mode moves about so much.
_NEAR_SINGULAR = 0.01  # A larger share of such steps shows that negative curvature tells.


def first_curvature(V: Potential, x: np.ndarray, kT: float, longest: float) -> float:
    """The secant curvature over the distance at which it stores kT, which suits x⁴ at 0 too.

    A gas may store nothing at any distance, so the search ends at about `longest`.
    """
    direction, g = np.sin(1.0 + arange(V.dim) ** 2), V.gradient(x)
    direction /= np.linalg.norm(direction)
    length = max(_DIGITS * abs(x).max(), _SHORTEST)
    while length < min(longest, _LONGEST):
        change = abs(V.gradient(x + np.outer([length, -length], direction)) - g).max()
        if not change * length < kT:
            break
        # Far below that distance the search can hurry, as change × length grows like its square.
        hurry = (kT / (change * length)) ** 0.25 if change else _STRIDE**2
        if not change and (_DIGITS * kT > length * abs(g).max() > 0):  # The move was rounded away.
            hurry = math.inf
        length *= min(max(_STRIDE, hurry), _MOST_HURRY)
    length /= _STRIDE
    return float(np.fmax(kT / length**2, curvatures(V, x, length)[1]))


def _steep_points(window: Window) -> np.ndarray:
    """Unbounded coordinates: the last draws, and late ones beside the greatest secants."""
    late = window.secants.shape[1] // 2
    order = np.argsort(-window.secants[:, late:], axis=None, kind="stable")[:_STEEP]
    m, n = np.unravel_index(order, window.secants[:, late:].shape)
    return np.concatenate([window.u[:, -1], window.u[m, late + n], window.u[m, late + n + 1]])


def least_curvature(choices: Choices, kT: float) -> float:
    """However flat V is, a step must be well short of a period."""
    M = mobility.given if (mobility := choices.problem.mobility) else np.ones(1)
    radians = 2 * math.pi / choices.periods
    return max(_FLATTEST, kT * float(((M.diagonal() if M.ndim == 2 else M) * radians**2).max()))


def measure_curvature(choices: Choices, window: Window, length: float) -> float:
    """Set the greatest curvature that the window has met. Gives the usual one."""
    problem, u = choices.problem, _steep_points(window)
    found = largest_curvatures(problem.V, problem.from_unbounded(u), length, _POWER_STEPS)
    choices.curvature = max(float(found.max()), least_curvature(choices, window.settings.kT))
    return float(np.median(found[: len(choices.u)]))


def stable_step(choices: Choices) -> float:
    """For a method that must resolve every mode."""
    limit = min(stability_limit(choices.method), _RESOLVED)
    return SHARE * limit / (choices.curvature * choices.margin)


def is_resolved(choices: Choices) -> bool:
    return choices.h * choices.curvature <= _RESOLVED


def _raise_step(pilots: Pilots, choices: Choices) -> None:
    """Raise h until the slowest coordinate moves, or V's negative curvature begins to tell."""
    for _ in range(_RAISES):
        window = advance(pilots, choices, _RAISE_STEPS, 1 if choices.u.shape[1] <= 64 else None)
        if window is None or window.near_singular > _NEAR_SINGULAR:
            choices.h /= 2
            return
        path = window.confined_in(choices.problem)[:, 1:]
        jumps = (np.diff(path, axis=1) ** 2).mean(axis=(0, 1)) / (2 * window.every)
        moving = np.nanmin(jumps / path.var(axis=1).mean(axis=0))
        if not moving < _MOVING:
            return
        choices.h *= 2 if moving > _MOVING / 2 else 4


def _frozen_from(choices: Choices, kT: float) -> float:
    """The hλ beyond which the method freezes stiff modes, or is unstable.

    Frozen modes have the same wrong value at every h, so comparing step sizes does not show it.
    """
    method, z = choices.method, choices.problem.from_unbounded(choices.u[0])
    limit, theta = stability_limit(method) / 2, theta_of(method)
    quadratic = is_quadratic(choices.problem.V, z, math.sqrt(kT / choices.curvature))
    if isinstance(method, PSKRock):
        most = _ROCK_QUADRATIC if quadratic else _ROCK_RESOLVED
        return min(math.inf if method.stages is None else limit, most)
    if theta and not (theta.theta == 0.5 and quadratic):
        return min(limit, _RESOLVED)
    return limit


def _anharmonic(choices: Choices, stiff: float, kT: float, points: int) -> float:
    """The greatest curvature above `stiff` of a mode that is not harmonic, or else 0."""
    z = choices.problem.from_unbounded(choices.u[:points])
    return max(anharmonic_curvature(choices.problem.V, point, kT, stiff) for point in z)


def _is_distorted(choices: Choices, h: float, kT: float) -> bool:
    """Whether post-thermal would pass over stiff modes that are not harmonic."""
    passes_over = isinstance(choices.method, PostThermal) and h * choices.curvature > _RESOLVED
    return passes_over and _anharmonic(choices, FROZEN / h, kT, 2) > 0


def _resolve_anharmonic(pilots: Pilots, choices: Choices, h: float) -> float:
    """A shorter h that resolves those modes, and harmonic ones too if that costs little more.

    A frozen mode hides much of its curvature, so it is measured again after each cut.
    """
    shortest = _RESOLVED / choices.curvature
    while curvature := _anharmonic(choices, 2 * _RESOLVED / h, pilots.base.kT, _STEEP):
        if (h := _RESOLVED / curvature) < choices.gradients * shortest:
            return shortest
        choices.h = h / STRETCH
        advance(pilots, choices, _RAISE_STEPS)
    return h


def stiff_step(pilots: Pilots, choices: Choices) -> str:
    """Set h for a method that need not resolve every mode. Gives a note, if it must anyway."""
    limit = _frozen_from(choices, pilots.base.kT)
    if choices.control:  # They magnify any error in the forces of stiff modes.
        limit = min(limit, _RESOLVED)
    largest, note = limit / choices.curvature, ""
    if limit > _ROCK_RESOLVED:
        _raise_step(pilots, choices)
        largest = min(2 * choices.h, largest)
    else:
        note = f"{choices.method} had to resolve the stiff modes; 'post-thermal' need not"
    if _is_distorted(choices, largest, pilots.base.kT):
        largest = _resolve_anharmonic(pilots, choices, largest)
        note = "stiff modes are not harmonic, so h had to resolve them"
    choices.h = largest / STRETCH
    return note


def shorten_for_slowest(choices: Choices, softest: float) -> bool:
    """Whether h had to be lowered, since it passed over even the mode of this least curvature.

    Such steps see only the parabola at V's minimum, and so do all steps of about that size.
    """
    if overshot := choices.h * softest * STRETCH > _RESOLVED:
        choices.h = _SLOW_SHARE / softest
    return overshot


def shorten_if_singular(choices: Choices, window: Window) -> bool:
    """Whether h had to be lowered, since an umbrella made implicit steps nearly singular."""
    if singular := window.near_singular > _NEAR_SINGULAR / 16:
        choices.h /= 2
    return singular


def given_step_warnings(choices: Choices, h: float, kT: float, softest: float) -> list[str]:
    """Of a step size that the user has fixed."""
    limit, fault = stability_limit(choices.method), "is unstable where trajectories go"
    if not choices.is_plain and h * choices.curvature <= limit:
        limit = _RESOLVED if _is_distorted(choices, h, kT) else 2 * _frozen_from(choices, kT)
        if softest:
            limit = min(limit, _RESOLVED * choices.curvature / softest)
        fault = "gives stiff modes a wrong variance, which comparing step sizes cannot show"
    remedy = f"give h below {limit / choices.curvature:.3g}, or leave it out"
    return [f"h={h:g} {fault}; {remedy}"] * (h * choices.curvature > limit)
