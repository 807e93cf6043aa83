"""How much work a check may take. It is counted in operations, so the clock changes no verdict."""

from ...model.potential import function_of
from ..engine.settings import Settings

_FLOOR = 1e8  # A check may always take this many operations, which is about 10 ms.
SHARE = 0.002  # It may take this share of its run's.
_CALL_WORK = 100  # From Python, each number that goes into a function or comes out costs this much.


def run_steps(settings: Settings) -> int:
    """Those of all trajectories, with the burn-in."""
    return settings.trajectories * (settings.burn_steps + settings.steps)


def affordable(settings: Settings, share: float = SHARE, values: int = 0) -> int:
    """The points at which a check may evaluate V or its gradient, and so many more values."""
    V = settings.V
    work = function_of(V, "gradient").work(V.params)
    operations = max(_FLOOR, share * run_steps(settings) * work)
    return int(operations / (work + _CALL_WORK * (V.dim + values)))
