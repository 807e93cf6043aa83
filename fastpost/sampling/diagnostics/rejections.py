"""Signs that an exact method has rejected too many steps, or could not enter some region.

Rejections leave its draws exact in the long run. But where its steps diverge, as in the neck of a
funnel, trajectories seldom enter and then stay for long, so a run of any usual length is biased.
"""

import math

import numpy as np

from ..engine.settings import Settings
from ..kernels.block import ACCEPTED, DIVERGENCES

_FEW_ACCEPTED = 0.1  # A trajectory that accepts a smaller share of its steps hardly moves.
_FEW_STEPS = 32  # Fewer say nothing of that share.
# The region that a run cannot enter may hold this many times its share of divergent steps.
_HIDDEN = 10.0


def hidden_share(rows: np.ndarray, steps: int, surely: bool = False) -> float:
    """Roughly the most of the density that divergent steps have kept these trajectories from.

    With `surely`, it counts only as many of those as chance cannot explain.
    """
    count = float(rows[:, DIVERGENCES].sum())
    return _HIDDEN * max(0.0, count - 2 * surely * math.sqrt(count)) / max(len(rows) * steps, 1)


def rejection_warnings(settings: Settings, rows: np.ndarray, steps: int) -> list[str]:
    """Of trajectories with so many steps after their burn-in."""
    smaller = f"Give h={settings.h / 4:.3g} or less, or let `tune` choose with unbiased=True"
    if steps >= _FEW_STEPS and (least := rows[:, ACCEPTED].min() / steps) < _FEW_ACCEPTED:
        who = "a trajectory" if len(rows) > 1 else "the trajectory"
        return [f"{who} accepted only {least:.1%} of its steps at h={settings.h:g}. {smaller}"]
    if hidden_share(rows, steps) * math.sqrt(len(rows) * steps) > 1:  # It is more than the noise.
        return [
            f"{int(rows[:, DIVERGENCES].sum()):,} of {len(rows) * steps:,} steps diverged and were "
            f"rejected, so the draws may lack a region where h={settings.h:g} is unstable or V is "
            f"undefined. {smaller}"
        ]
    return []
