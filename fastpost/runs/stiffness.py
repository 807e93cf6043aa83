"""How stiff a problem is where trajectories go, from a short pilot run."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.block import ALIVE, STATUS
from ..model.curvature import curvatures, largest_curvatures
from ..model.methods import MAX_STAGES, PSKRock
from .cautions import stability_limit
from .driver import Run, drive
from .plan import plan_for
from .settings import Settings
from .sinks import Path

MARGIN = 1.5
_TRAJECTORIES, _STEPS = 8, 256


def at_start(settings: Settings) -> float:
    """The greatest curvature at x0, or at up to 8 of its rows."""
    rows = settings.x0[:: -(-len(settings.x0) // _TRAJECTORIES)]
    return float(np.nan_to_num([curvatures(settings.V, x, settings.length)[1] for x in rows]).max())


def along_pilot(settings: Settings) -> float:
    """The greatest curvature that a long run should expect, or NaN if every pilot explodes.

    The pilot's noise is fixed, so that the answer depends on neither the seed nor the run's size.
    """
    V, start = settings.V, at_start(settings)
    every = 2 if V.dim <= 64 else 64
    x0 = settings.x0[np.arange(_TRAJECTORIES) * len(settings.x0) // _TRAJECTORIES]
    stages = PSKRock()._stages_for(MARGIN * settings.h * start)
    for _ in range(7):
        if stages > MAX_STAGES:
            return start
        pilot = replace(
            settings, method=PSKRock(stages), x0=x0, steps=_STEPS, burn=0, seed=0,
            trajectories=_TRAJECTORIES, reject=False, radius=None, executor=None,
        )  # fmt: skip
        run = Run(plan_for([pilot], Path(V.dim, _STEPS // every + 1, every, raw=True)), [pilot])
        drive([run])
        end = run.closed()
        if (end.state[:, STATUS] == ALIVE).all():
            found = largest_curvatures(V, end.tally.x, 1e-5 * settings.length)
            late = found[:, found.shape[1] // 2 :]
            # A long run goes further into the tail: as far again, on a logarithmic scale.
            beyond = late.max() / max(np.median(late), late.max() / 30, 1e-300)
            expected = max(start, found.max(), late.max() * beyond)
            if settings.h * found.max() < PSKRock(stages)._coefficients.reach:
                return float(expected)
        stages *= 2
    return math.nan


def needs_stages(settings: Settings) -> bool:
    return isinstance(settings.method, PSKRock) and settings.method.stages is None


def with_stages(settings: Settings) -> Settings:
    """These settings, with the count of stages chosen if `psk-rock` was given none."""
    method: Any = settings.method
    if not needs_stages(settings):
        return settings
    key = (settings.h, settings.kT, settings.x0.tobytes())
    curvature = settings.V._remember("stiffness", key, lambda: along_pilot(settings))
    # If every pilot exploded, so will the run, and its error says where.
    curvature = at_start(settings) if math.isnan(curvature) else curvature
    stages = method._stages_for(MARGIN * settings.h * curvature)
    if stages > MAX_STAGES:
        raise ValueError(
            f"h={settings.h:g} needs {stages:,} stages of psk-rock, over the limit of "
            f"{MAX_STAGES:,}; give a smaller h, or use 'post-thermal'"
        )
    return replace(settings, method=replace(method, stages=stages))


def stability_advice(settings: Settings, thorough: bool) -> str:
    """For an explicit method that diverged: what would be stable. `thorough` allows a pilot."""
    method, h = settings.method, settings.h
    rock = isinstance(method, PSKRock)
    reach = stability_limit(method)
    curvature, place = at_start(settings), "at x0"
    if thorough and (rock or not h * curvature > reach):
        curvature, place = along_pilot(settings), "where trajectories go"
    if not h * curvature > reach / 2:
        return (
            f"h={h:g} seems stable {place}, so V may not confine them, or the gradient may have "
            "the wrong sign. If not, give a smaller h"
        )
    limit = f"The largest stable h is about {reach / curvature:.3g} {place}"
    if isinstance(method, PSKRock):
        stages = max(
            method._stages_for(MARGIN * h * curvature),
            2 * (method.stages or 1) * (h * curvature < reach),
        )
        return f"{limit}. Give PSKRock(stages={stages}), or a smaller h than {h:g}"
    return f"{limit}. Give a smaller h than {min(h, reach / curvature):.3g}"
