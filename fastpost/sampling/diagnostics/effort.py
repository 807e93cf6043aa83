"""How much work a check may take. It is counted in operations, so the clock changes no verdict."""

from ...methods.base import step_cost, traits
from ...model.potential import function_of, hessian_layout, known_functions
from ..engine.settings import Settings
from ..kernels.matrix import factor_work
from ..kernels.table import as_stepped

_FLOOR = 1e8  # A check may always take this many operations, which is about 10 ms.
SHARE = 0.002  # It may take this share of its run's.
_CALL_WORK = 100  # From Python, each number that goes into a function or comes out costs this much.


def run_steps(settings: Settings) -> int:
    """Those of all trajectories, with the burn-in."""
    return settings.trajectories * (settings.burn_steps + settings.steps)


def _step_work(settings: Settings) -> float:
    """An implicit step also takes the Hessian, and factors it."""
    V, method = settings.V, settings.method
    work = function_of(V, "gradient").work(V.params)
    if settings.takes_hessian:
        matrix = hessian_layout(as_stepped(V, method))
        work += function_of(V, "hessian").work(V.params) + factor_work(matrix) / 2
    return work * max(step_cost(method, V.dim), traits(method).stages or 0)


def _operations(settings: Settings, share: float) -> float:
    return max(_FLOOR, share * run_steps(settings) * _step_work(settings))


def affordable(settings: Settings, share: float = SHARE, values: int = 0) -> int:
    """The points at which a check may evaluate V and its gradient, and so many more values."""
    V = settings.V
    work = sum(f.work(V.params) for role, f in known_functions(V).items() if role != "hessian")
    return int(_operations(settings, share) / (work + _CALL_WORK * (V.dim + values)))


def affordable_steps(settings: Settings) -> int:
    """Those that a check's pilot may take, in all its lanes."""
    return int(_operations(settings, SHARE) / (_step_work(settings) + _CALL_WORK * settings.V.dim))
