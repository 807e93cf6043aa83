"""Checks the keywords of a run against its dynamics: an SDE, a mobility that varies, a clock."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...methods.base import Method, traits
from ...methods.names import DEFAULT, NAMED, runnable
from ...methods.scheme import Scheme
from ...model.potential import Potential, remember
from ...model.sde.coefficients import is_function
from ...model.sde.dynamics import Dynamics, bounds_of, variances_at
from ...model.transforms.varying import VaryingMobility
from ..engine.settings import Settings

_FOR_ANY_NOISE = "post-midpoint", "euler"


def check_sde_keywords(V: Dynamics, x0: np.ndarray, options: Mapping[str, Any]) -> float:
    """Refuses all that would change the dynamics. Gives σ, which is 0 only if g is 0 everywhere."""
    for name in ("kT", "sigma"):
        if options.get(name) is not None:
            raise ValueError(f"an SDE has no {name}, since its diffusion sets the noise; drop it")
    mobility, umbrella = options.get("mobility"), options.get("umbrella")
    for name, is_given in (
        ("a mobility", not (mobility is None or (np.isscalar(mobility) and mobility == 1))),
        ("an umbrella", umbrella is not None and umbrella is not False),
    ):
        if is_given:
            raise ValueError(
                f"an SDE cannot take {name}, which would change its stationary state; drop it"
            )
    for i, (low, high) in bounds_of(V).items():
        for value in x0[(x0[:, i] < low) | (x0[:, i] > high), i][:1]:
            raise ValueError(
                f"x0 has x[{i}] = {value:g}, which is outside its bounds ({low:g}, {high:g}); "
                "start between them"
            )
    is_noiseless = V.noise.is_constant and not remember(
        V, "has noise", None, lambda: bool(variances_at(V, x0[0]).any())
    )
    return 0.0 if is_noiseless else 1.0


def varying_mobility(given: Any, V: Potential) -> VaryingMobility | None:
    """None, unless the `mobility` is a function or has formulas. Equal ones are made once."""
    if isinstance(given, VaryingMobility):
        given.check_for(V)
        return given
    if not is_function(given):
        return None
    if not callable(given):
        return remember(V, "mobility formulas", repr(given), lambda: VaryingMobility(given, V))
    found = VaryingMobility(given, V)
    return remember(V, "mobility function", found.digest, lambda: found)


def check_method(given: Any, V: Potential, has_varying_mobility: bool) -> Method:
    """The one that was given, or the default for these dynamics."""
    if not (has_varying_mobility or isinstance(V, Dynamics)):
        return runnable(DEFAULT if given is None else given)
    is_constant = isinstance(V, Dynamics) and V.noise.is_constant
    names = [*["pvd-2"] * has_varying_mobility, *_FOR_ANY_NOISE, *["trapezoid"] * is_constant]
    method = runnable(names[0] if given is None else given)
    if any(method == NAMED[name] for name in names) or (is_constant and isinstance(method, Scheme)):
        return method
    what = "a mobility that varies" if has_varying_mobility else "an SDE"
    if not has_varying_mobility and (method == NAMED["trapezoid"] or isinstance(method, Scheme)):
        what = "an SDE whose diffusion varies, or cannot be traced"
    listed = ", ".join(map(repr, names[:-1]))
    raise ValueError(f"method={method} does not serve {what}; give {listed} or {names[-1]!r}")


def check_clock(settings: Settings, name: str) -> None:
    """Refuses whatever makes the time of a run another than that of the user's dynamics."""
    problem, method, tuner = settings.problem, traits(settings.method), settings.given_to_tuner
    learned = problem.mobility and tuner is not None and "mobility" not in tuner
    as_sde = "For reflecting walls, give −∇V and the bounds to fp.SDE"
    for cause, remedy, applies in (
        ("bounds or constraints", as_sde, problem.given.bounds or problem.chart),
        ("an umbrella", "Give umbrella=None", problem.umbrella),
        ("a tuning's mobility", "Tune with mobility=1", learned or problem.rescaling),
        (
            f"method={settings.method}", "Leave the method out",
            method.persistence or method.is_exact,
        ),
    ):  # fmt: skip
        if applies:
            raise ValueError(f"{name} needs the true clock, which is lost with {cause}. {remedy}")
