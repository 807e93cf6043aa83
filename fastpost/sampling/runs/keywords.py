"""A run's keywords, checked once into one frozen object."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ...compiler.simd.noise import PERIODS
from ...methods.base import Method, traits
from ...model.potential import (
    Potential,
    known_functions,
    points_of,
    space_of,
    temperature_of,
)
from ...model.sde.dynamics import Dynamics
from ...model.sde.equation import check_model
from ...model.transforms.control import check_control
from ...model.transforms.inverse import Inverse
from ...model.transforms.mobilities import check_mobility
from ...model.transforms.problem import Problem
from ...model.transforms.rescaled import check_rescaling, parts_of
from ...model.transforms.umbrella import check_umbrella
from ...results.tuning import origin_of
from ...support import checks
from ...support.seeds import Seed, check_seed
from ..engine.settings import Settings
from .dynamics import check_method, check_sde_keywords, varying_mobility

MAX_STEPS = 2**52  # Steps are counted in doubles.
MAX_TRAJECTORIES = 2**40  # The noise counts them in 40 bits.
MAX_THREADS = 4096
GivenMobility = ArrayLike | Inverse | Callable[..., Any] | None


class Options(TypedDict, total=False):
    """The keywords that all runs share. `time_average` describes them."""

    T: float | None
    steps: int | float | None
    method: str | Method
    kT: float | None
    sigma: float | None
    burn_in: float
    seed: Seed | None
    threads: int | None
    on_failure: Literal["raise", "reject"] | None
    reject_radius: float | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None
    executor: Any
    mobility: GivenMobility
    noise: Literal["double", "single"] | None
    control: Any
    umbrella: Any


def steps_in(name: str, time: float, h: float) -> int:
    """time / h: the nearest integer if that is within 1e-9, relatively, and else rounded up."""
    ratio = time / h
    if ratio > MAX_STEPS:
        raise ValueError(
            f"{name}={time:g} at h={h:g} takes {ratio:.3g} steps, over the limit of "
            f"{MAX_STEPS:.3g}; give a smaller {name} or a larger h"
        )
    nearest = round(ratio)
    return max(time > 0, nearest if abs(ratio - nearest) <= 1e-9 * ratio else math.ceil(ratio))


def rows_in(V: Potential, x0: Any) -> int:
    """The number of starts that it holds."""
    rows = points_of(V, "x0", x0)
    if rows.size == V.dim > 1:
        return 1
    return max(1, len(rows)) if rows.ndim == 2 or (rows.ndim == 1 and V.dim == 1) else 1


def check_x0(V: Potential, x0: Any, trajectories: int) -> np.ndarray:
    start, dim = points_of(V, "x0", x0), V.dim
    shape = start.shape
    if start.ndim < 2:
        start = start.reshape((-1, 1) if dim == 1 else (1, -1))
    if start.shape not in ((1, dim), (trajectories, dim)):
        raise ValueError(
            f"x0={checks.shown(x0)} has shape {shape}; with dim={dim} and "
            f"trajectories={trajectories} give shape ({dim},) or ({trajectories}, {dim})"
            + ". Is a .ravel() missing?"
            * (start.size == dim)
        )
    if not (abs(start) < 1e145).all():
        raise checks.refusal("x0", x0, "give finite numbers below 1e145")
    return start


def _choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise checks.refusal(name, value, f"give one of {listed}")
    return value


def check_noise(noise: Any) -> str:
    return "double" if noise is None else _choice("noise", noise, tuple(PERIODS))


def check_exact(V: Potential, kT: float, what: str) -> None:
    """Raises unless Metropolis's rule can be applied. `what` is the keyword that asks for it."""
    if "energy" not in known_functions(V):
        raise ValueError(
            f"{what} accepts or rejects steps by their energy, which this potential lacks; give "
            "Potential(..., energy=...), or use Potential.from_energy"
        )
    if kT == 0:
        raise ValueError(f"{what} needs a density, which kT=0 has not; give a kT above 0")


def check_keywords(
    V: Any, x0: Any, h: Any, trajectories: Any, options: Any, *, reject: bool = False,
    usual: int | None = None,
) -> Settings:  # fmt: skip
    """If there is a `usual` number of trajectories, None stands for that or for the rows of x0."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(
            f"{name!r} is not a keyword. {checks.nearest(name, Options.__annotations__)}"
        )
    V, get = check_model(V), options.get
    h = checks.real("h", h, above=0)
    if (get("T") is None) == (get("steps") is None):
        raise ValueError(
            f"give exactly one of T and steps, not T={get('T')} and steps={get('steps')}"
        )
    T = None if get("T") is None else checks.real("T", get("T"), above=0)
    steps = checks.whole("steps", get("steps"), 1, MAX_STEPS) if T is None else steps_in("T", T, h)
    burn_in = checks.real("burn_in", get("burn_in", 0), least=0)
    if trajectories is None and usual:
        trajectories = count if (count := rows_in(V, x0)) > 1 else usual
    trajectories = checks.whole("trajectories", trajectories, 1, MAX_TRAJECTORIES)
    start = check_x0(V, x0, trajectories)
    if isinstance(V, Dynamics):
        sigma = check_sde_keywords(V, start, options)
        kT = sigma * sigma / 2
    else:
        kT, sigma = temperature_of(V, get("kT"), get("sigma"))
    radius, threads, executor = get("reject_radius"), get("threads"), get("executor")
    space_of(V).check_inside("x0", start)
    free = space_of(V).charted
    varying = varying_mobility(get("mobility"), V)
    rescaling, mobility = parts_of(None if varying else get("mobility"))
    if rescaling:
        check_rescaling(rescaling, free)
    mobility = check_mobility(mobility, free.dim)
    if radius is not None:
        if free.domain or space_of(V).chart or mobility or rescaling:
            raise ValueError(
                "reject_radius cannot be used with bounds or periodic, with variables that have "
                "constraints, or with a mobility, as trajectories then move in other coordinates; "
                "drop it. Those that explode are still found"
            )
        radius = checks.real("reject_radius", radius, above=0)
        if (farthest := np.linalg.norm(start, axis=1).max()) > radius:
            raise ValueError(f"reject_radius={radius:g} excludes x0; give more than {farthest:g}")
    if executor is not None and not hasattr(executor, "submit"):
        remedy = "give a dask.distributed.Client or a concurrent.futures.Executor"
        raise checks.refusal("executor", executor, remedy, TypeError)
    if not isinstance(get("checkpoint"), str | os.PathLike | None):
        raise checks.refusal("checkpoint", get("checkpoint"), "give a path", TypeError)
    on_failure = _choice("on_failure", get("on_failure"), ("raise", "reject", None))
    if (umbrella := check_umbrella(get("umbrella"), V)) and kT == 0:
        raise ValueError("an umbrella needs a density, which kT=0 has not; give umbrella=None")
    method = check_method(get("method"), V, varying is not None)
    if traits(method).is_exact:
        check_exact(V, kT, f"method={method}")
    problem, tuned = Problem.of(V, kT, mobility, umbrella, rescaling), origin_of(x0)
    free_start = problem.to_free(start)
    if varying:
        varying.check_at(problem, free_start[0])
    return Settings(
        problem=problem,
        method=method,
        x0=free_start,
        given_x0=start,
        h=h,
        steps=steps,
        burn_steps=steps_in("burn_in", burn_in, h),
        trajectories=trajectories,
        kT=kT,
        sigma=sigma,
        noise=check_noise(get("noise")),
        seed=check_seed(get("seed")),
        seed_drawn=get("seed") is None,
        threads=None if threads is None else checks.whole("threads", threads, 1, MAX_THREADS),
        reject=reject if on_failure is None else on_failure == "reject",
        radius=radius,
        progress=_choice("progress", get("progress"), (True, False, None)),
        checkpoint=None if get("checkpoint") is None else Path(get("checkpoint")).expanduser(),
        executor=executor,
        control=check_control(get("control"), problem.charted),
        T=T,
        burn_in=burn_in,
        given_to_tuner=tuned.given if tuned else None,
        trusted_steps=tuned.trusted_steps if tuned and tuned.h == h else math.inf,
        varying=varying,
    )
