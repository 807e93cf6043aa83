"""Bridge sampling (Meng and Wong, 1996), where a potential and its reference overlap well.

For two rungs with the shares w_A and w_B, ⟨w_A⟩_B Z_B exp(g_B) = ⟨w_B⟩_A Z_A exp(g_A). The
reference B has exact draws, which cost one energy each. So the runs can stay on A, as it has been
tuned, and those draws do most of the work.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import values_or_nan
from ...support import clock
from ...support.seeds import Seed, generator
from ..search.measurement import Measurement
from .reference import Reference

LEAST_OVERLAP = math.log(0.05)  # With less, a run on rungs between the two is cheaper.
# The logarithm of the weight of B, over that of A: about its draws for each effective one of a run.
ADVANTAGE = math.log(8.0)
_BLOCK_NUMBERS, _BLOCK = 2**18, (16, 1024)  # A block has about so many numbers, and so many draws.
_BOUND = 1.96  # Standard errors, for 95%.
_SHARE = 0.6  # The exact draws' noise may be this share of the tolerance.
_MOST_FOR_A_STEP = 16  # They grow with the runs, so that the search can forecast its time.


class ExactDraws:
    """The mean of the first of some `shares`, over the reference's draws.

    Each block of them follows from the seed and its own number, so a resumed search has the same.
    """

    def __init__(self, reference: Reference, shares: Function, seed: Seed) -> None:
        self._reference, self._shares, self._seed = reference, shares, seed
        self._size = int(np.clip(_BLOCK_NUMBERS // shares.dim, *_BLOCK))
        self._count, self._total, self._squares = 0, 0.0, 0.0
        self._centre = math.nan  # The sums are of differences from this, which keeps their digits.
        self._draw_block()

    def _draw_block(self) -> None:
        clock.tick()
        rng = generator(self._seed, 3, self._count // self._size)
        z = self._reference.draws((self._size,), rng)
        shares = values_or_nan(self._shares, self._reference.problem.V, z)[:, 0]
        self._centre = self._centre if self._count else float(shares.mean())
        self._total += float((shares - self._centre).sum())
        self._squares += float(((shares - self._centre) ** 2).sum())
        self._count += self._size

    @property
    def mean(self) -> float:
        return self._centre + self._total / self._count

    @property
    def _stderr(self) -> float:
        """That of the mean's logarithm."""
        variance = max(self._squares / self._count - (self._total / self._count) ** 2, 0.0)
        return math.sqrt(variance / self._count) / self.mean if self.mean > 0 else math.inf

    def extend(self, found: Measurement, goal: float, steps: int) -> None:
        """Until its noise is within its share of the goal, or below that of runs of these steps."""
        enough = max(_SHARE * goal, float(found.parts["noise"][0])) / _BOUND
        while self._stderr > enough and self._count < _MOST_FOR_A_STEP * steps:
            self._draw_block()

    def with_noise(self, found: Measurement) -> Measurement:
        """For a value that has the mean's logarithm as a term. The two noises are independent."""
        noise = np.hypot(found.parts["noise"], _BOUND * min(self._stderr, 1.0))
        stderr = np.hypot(found.stderr, self._stderr)
        return replace(found, stderr=stderr, parts={**found.parts, "noise": noise})
