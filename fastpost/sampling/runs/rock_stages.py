"""Chooses the stages of `psk-rock`, from the curvature that a pilot meets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...methods.base import traits
from ...methods.rock import MAX_STAGES, PSKRock, stages_for
from ...model.curvature import largest_curvatures
from ...model.potential import remember
from ..diagnostics.step_size import curvature_at_start
from ..engine.plan import alive
from ..engine.settings import Settings
from ..engine.sinks import PathSink
from .pilot import run_pilot

_TRAJECTORIES, _STEPS = 8, 256


def expected_curvature(settings: Settings) -> float:
    """The greatest curvature that a long run should expect, or NaN if every pilot explodes.

    The pilot's noise is fixed, so that the answer depends on neither the seed nor the run's size.
    """
    V, start = settings.V, curvature_at_start(settings)
    sink = PathSink(V.dim, _STEPS, every=2 if V.dim <= 64 else 64, raw=True)
    stages = stages_for(PSKRock(), settings.h * start)
    for _ in range(7):
        if stages > MAX_STAGES:
            return start
        _, end = run_pilot(
            settings, sink, method=PSKRock(stages), steps=_STEPS, burn_steps=0, seed=0,
            trajectories=_TRAJECTORIES, reject=False, radius=None, executor=None,
        )  # fmt: skip
        if alive(end.rows).all():
            found = largest_curvatures(V, end.tally.x, 1e-5 * settings.length)
            late = found[:, found.shape[1] // 2 :]
            # A long run goes further into the tail: as far again, on a logarithmic scale.
            beyond = late.max() / max(np.median(late), late.max() / 30, 1e-300)
            expected = max(start, found.max(), late.max() * beyond)
            if settings.h * found.max() < traits(PSKRock(stages)).stability_limit:
                return float(expected)
        stages *= 2
    return math.nan


def with_stages(settings: Settings) -> Settings:
    """These settings, with the count of stages chosen if `psk-rock` was given none."""
    method: Any = settings.method
    if not traits(method).needs_stages:
        return settings
    key = (settings.h, settings.kT, hash(settings.x0.tobytes()))
    curvature = remember(settings.V, "stiffness", key, lambda: expected_curvature(settings))
    # If every pilot exploded, so will the run, and its error says where.
    curvature = curvature_at_start(settings) if math.isnan(curvature) else curvature
    stages = stages_for(method, settings.h * curvature)
    if stages > MAX_STAGES:
        raise ValueError(
            f"h={settings.h:g} needs {stages:,} stages of psk-rock, over the limit of "
            f"{MAX_STAGES:,}; give a smaller h, or use 'post-thermal'"
        )
    return replace(settings, method=replace(method, stages=stages))
