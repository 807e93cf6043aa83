"""The schedule of tuning, as data. docs/tuning.md describes each stage."""

from dataclasses import replace

from .adapters import (
    control,
    exact,
    flat,
    given,
    method,
    mixing,
    scales,
    sparse,
    stiff,
    umbrella,
    wells,
)
from .adapters.curvature import allow_for_tail, measure_curvature
from .adapters.forms import choose_form
from .adapters.funnel import race_rescaling, rescale_funnel
from .heating import heat_and_cool
from .request import Request
from .schedule import Stage
from .sde.stages import SDE_WARM_UP

_SCALES = scales.forget_divergence, scales.learn_scales, measure_curvature

# It takes the trajectories from their start to equilibrium.
WARM_UP = (
    Stage(
        "first scales", scales.short_window, (flat.find_symmetry, sparse.find_sparsity, *_SCALES),
        scales.settled,
    ),
    Stage(
        "scales", scales.longer_window, (sparse.give_up_on_kinks, *_SCALES, rescale_funnel),
        scales.settled,
        final=(flat.refuse_drifting_observable, method.choose_method),
    ),
    Stage("checks", adapters=(given.check_derivatives,)),
    Stage(
        "long steps", stiff.window, (stiff.avoid_singularity, stiff.lengthen_step), stiff.settled,
        wanted=stiff.applies,
    ),
    Stage(
        "stiff modes", stiff.window, (stiff.resolve_anharmonic,), stiff.settled,
        final=(method.reconsider_implicit,), wanted=stiff.restores,
    ),
    Stage(
        "other wells", heat_and_cool,
        (wells.start_in_other_wells, wells.leave_high_wells, wells.look_for_exits),
    ),
    Stage(
        "equilibrium", mixing.window,
        (
            mixing.judge_mixing,
            umbrella.learn_umbrella,
            wells.leave_traps,
            race_rescaling,
            rescale_funnel,
            choose_form,
            scales.learn_scales,
            measure_curvature,
            umbrella.resolve_umbrella,
            stiff.avoid_singularity,
            stiff.resolve_slowest_mode,
            method.choose_method,
            mixing.lengthen_window,
        ),
        mixing.is_over,
        final=(umbrella.check_deepest_well, allow_for_tail, method.choose_method),
    ),
)  # fmt: skip


def warm_up_for(request: Request) -> tuple[Stage, ...]:
    return SDE_WARM_UP if request.keeps_dynamics else WARM_UP


_EXACT = Stage(
    "exact steps", exact.window, (exact.limit_rejections, exact.choose_leapfrogs), exact.is_over,
    final=(exact.race_exact,), wanted=exact.is_wanted,
)  # fmt: skip
# A tuning serves runs that measure no bias, so it gets an exact method only if that is asked for.
EXACT_IF_ASKED = replace(_EXACT, wanted=exact.is_asked_for)

# At most one of these applies.
CONTROL = (
    Stage(
        "control variates", control.window, (control.fit_control,), control.is_over,
        wanted=control.may_pay,
    ),
    Stage(
        "sparse control variates", control.sparse_window, (control.fit_sparse_control,),
        wanted=control.sparse_may_pay,
    ),
)  # fmt: skip

AS_GIVEN = (
    Stage("trajectories", given.fill, wanted=given.needs_filling),
    Stage("given step", adapters=(given.keep_given_step,), wanted=given.step_is_fixed),
)

# It makes the choices that need equilibrium.
FINISH = (_EXACT, *CONTROL, *AS_GIVEN)
