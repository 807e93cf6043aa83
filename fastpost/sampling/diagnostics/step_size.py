"""Signs, in trajectories that survived, that h is too large for the potential."""

import math
import statistics

import numpy as np

from ...compiler.tracing.function import generic_point
from ...methods.base import StiffModes, linear_form, traits
from ...methods.names import METHODS
from ...model.curvature import anharmonic_curvature, curvatures, is_quadratic
from ...model.geometry import full_space
from ...model.potential import remember
from ..engine.plan import Plan
from ..engine.settings import Settings
from ..kernels.block import NEAR_SINGULAR

CHEAP = 32  # Dimensions up to which a curvature costs next to nothing.
FROZEN = 10.0  # hλ beyond which a mode counts as frozen.
DOMAIN_ADVICE = (
    "A step can jump over a barrier such as −log x. Give the potential bounds= that keep x where "
    "V is defined, or give a smaller h or the method 'implicit-euler'"
)


def step_size_warnings(plan: Plan, settings: Settings, rows: np.ndarray, steps: int) -> list[str]:
    found, method = _unstable_at_x0(settings), traits(settings.method)
    if method.theta:
        found += _near_singular(settings, rows[:, NEAR_SINGULAR].mean() / max(steps, 1))
    if settings.sigma and not method.must_resolve:
        found += _STIFF_MODES[method.stiff_modes](settings, plan.positions(rows))
    return found


def _at_x0(settings: Settings) -> tuple[float, float]:
    """The least and greatest curvature at the first row of x0."""
    V, x0, length = settings.V, settings.x0[0], settings.length
    return remember(
        V, "curvatures", (settings.start_key, length), lambda: curvatures(V, x0, length)
    )


def curvature_at_start(settings: Settings) -> float:
    """The greatest curvature at x0, or at up to 8 of its rows."""
    others = settings.x0[:: -(-len(settings.x0) // 8)][1:]
    found = [_at_x0(settings), *(curvatures(settings.V, x, settings.length) for x in others)]
    return float(np.nan_to_num(found)[:, 1].max())


def suits_implicit(settings: Settings) -> bool:
    """Many particles have a dense Hessian, which is too large for 'post-thermal'."""
    V = settings.problem.given
    return V.dim <= traits(METHODS["post-thermal"]).max_dim or not full_space(V).axes


def smaller_step(settings: Settings) -> str:
    """The remedy for an explicit step that has turned out unstable."""
    limit, curvature = traits(settings.method).stability_limit, curvature_at_start(settings)
    other = ", or use 'post-thermal'" * suits_implicit(settings)
    if settings.h * curvature > limit:
        return f"Give h below {limit / curvature:.3g}{other}"
    return f"Give h={settings.h / 2:.3g} or less{other}"


def _unstable_at_x0(settings: Settings) -> list[str]:
    """A first step may throw X out of its well onto flatter ground, and leave no other trace."""
    h, limit = settings.h, traits(settings.method).stability_limit
    if limit == math.inf or settings.V.dim > CHEAP:
        return []
    if not h * _at_x0(settings)[1] > 5 * limit:  # A start that is a little too steep does no harm.
        return []
    beside = settings.x0[0] + 1e-3 * settings.length * generic_point(settings.V.dim)
    if not h * curvatures(settings.V, beside, settings.length)[1] > limit:  # x0 lies on a kink.
        return []
    return [f"h={h:g} is unstable at x0, although nothing has overflowed. {smaller_step(settings)}"]


def _inflated(settings: Settings, x: np.ndarray) -> list[str]:
    at_end = curvatures(settings.V, x[0], settings.length)[1]
    stiffness = settings.h * max(_at_x0(settings)[1], at_end)
    excess = 2 * stiffness * linear_form(settings.method, 0.0).D2
    if not (excess > 2 and stiffness > FROZEN):
        return []
    return [
        f"stiff modes are distorted: h λ_max reaches {stiffness:.3g}, where psk-rock is stable but "
        f"gives them over {excess:.2g} times their variance. Averages of stiff coordinates are "
        "wrong, and so are those of slow ones wherever the stiffness varies. Compare with a "
        "smaller h, or use 'post-thermal'"
    ]


def _near_singular(settings: Settings, share: float) -> list[str]:
    method = traits(settings.method)
    t, least_at_x0 = settings.h * method.theta, _at_x0(settings)[0]
    if share > method.singular_share:
        where = f"in {100 * share:.2g}% of the steps"
    elif 1 + t * least_at_x0 < 0.1:
        where = f"at x0, where h must be well below {-settings.h / (t * least_at_x0):.3g}"
    else:
        return []
    return [
        f"h={settings.h:g} is too large for the negative curvature of V: the implicit equation "
        f"was singular, or nearly, {where}. Give a smaller h"
    ]


def _anharmonic(settings: Settings, y: np.ndarray) -> list[str]:
    if not anharmonic_curvature(settings.V, y[0], settings.kT, FROZEN / settings.h):
        return []
    return [
        f"stiff modes are not harmonic, and {settings.method} restores them as if they were. "
        "Averages that depend on them are wrong until h λ_max is near 1"
    ]


def _frozen(settings: Settings, y: np.ndarray) -> list[str]:
    V, harmless = settings.V, traits(settings.method).quadratic_limit
    stiffness = settings.h * statistics.median(curvatures(V, x, settings.length)[1] for x in y[:3])
    if not stiffness > FROZEN or (stiffness < harmless and is_quadratic(V, y[0], settings.length)):
        return []
    return [
        f"stiff modes are frozen: h λ_max is {stiffness:.3g}, far above 1, and {settings.method} "
        "loses their thermal motion. Averages of stiff coordinates are wrong, and so are those "
        "of slow ones wherever the stiffness varies. Use 'post-thermal'"
    ]


_STIFF_MODES = {
    StiffModes.FROZEN: _frozen,
    StiffModes.INFLATED: _inflated,
    StiffModes.RESTORED: _anharmonic,
}
