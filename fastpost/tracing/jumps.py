"""Finds where a traced energy jumps, from where its comparisons and roundings change."""

import itertools
import math

import numpy as np

from ..graph.buffers import scatter
from ..graph.nodes import ACTIVE
from ..graph.values import STEPWISE, ZERO, total
from .parameters import Parameters
from .traced import Compiled, TracedFunction, derived


def find_jump(
    energy: TracedFunction, params: Parameters, line: np.ndarray, kT: float
) -> tuple[np.ndarray, float] | None:
    """The first place, along these points, where the energy jumps within reach of kT."""
    recording = energy.recording(params)
    steps = [n for n in recording.nodes if n.op in STEPWISE and n.flags & ACTIVE]
    steps = [n for n in steps if not any(loop.is_steps for loop in n.loops)]
    if not steps:
        return None

    def derive() -> Compiled:
        weighted = (math.sqrt(2 + k) * total(n, n.loops) for k, n in enumerate(steps))  # type: ignore[arg-type]
        out = scatter(1, [(0, sum(weighted, ZERO))])
        return Compiled(recording, out, f"{recording.digest} sides")

    sides, words = derived(recording, "sides", derive), recording.words(params)

    def side(x: np.ndarray) -> bytes:
        return sides.values(energy.label, words, x[None]).tobytes()

    start = energy.interpret(line[0], params)[0]
    for a, b in itertools.pairwise(line):
        if side(b) != (first := side(a)):
            for _ in range(48):
                a, b = ((a + b) / 2, b) if side((a + b) / 2) == first else (a, (a + b) / 2)
            low, high = sorted(energy.values(params, np.stack([a, b]))[:, 0].tolist())
            if high - low > 0.05 * kT + 1e-9 * abs(low) and low < start + 30 * kT:
                return a, high - low
    return None
