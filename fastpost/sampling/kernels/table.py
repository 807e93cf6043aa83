"""The kernel of each kind of method."""

from collections.abc import Callable
from typing import Any

from ...methods.baoab import BAOAB
from ...methods.base import Method, traits
from ...methods.corrected import LinearCorrected
from ...methods.hmc import HMC
from ...methods.midpoint import PVD2, PostMidpoint
from ...methods.names import METHODS
from ...methods.rock import PSKRock
from ...methods.scheme import Scheme, step_function
from ...methods.thermal import PostThermal
from ...methods.theta import Theta
from ...model.potential import Potential, function_of, remember, third_of, with_function
from ...model.sde.dynamics import Dynamics
from . import baoab, corrected, hmc, maruyama, midpoint, own, pvd, rock, thermal, theta, trapezoid
from .matrix import laid_out
from .recipe import Recipe

# These have the noise of Brownian dynamics built in.
_FOR_POTENTIALS: dict[type[Method], Callable[[Any, float], Recipe]] = {
    Theta: theta.recipe,
    PostThermal: thermal.recipe,
    PSKRock: rock.recipe,
    BAOAB: baoab.recipe,
    HMC: hmc.recipe,
    LinearCorrected: corrected.recipe,
}
# These take any diffusion. Two members of the θ family have such a kernel, for an SDE.
_FOR_ANY: dict[type[Method] | Method, Callable[[Any, float, Potential], Recipe]] = {
    PostMidpoint: midpoint.recipe,
    PVD2: pvd.recipe,
    Scheme: own.recipe,
    METHODS["euler"]: maruyama.recipe,
    METHODS["trapezoid"]: trapezoid.recipe,
}


def as_stepped(V: Potential, method: Method) -> Potential:
    """V as this method's kernels see it, with any function that only they need. It may raise."""
    if isinstance(method, Scheme):
        gradient = function_of(V, "gradient")
        return remember(
            V, "scheme", method, lambda: with_function(V, "step", step_function(method, gradient))
        )
    if method.implicit and isinstance(V, Dynamics):
        return remember(V, "jacobian", None, lambda: with_function(V, "jacobian", V.jacobian()))
    return laid_out(V, method) if method.implicit else V


def recipe_for(method: Method, h: float, V: Potential, varying: tuple[str, ...]) -> Recipe:
    """For V `as_stepped`, in a run in which these parameters differ between lanes."""
    if type(method) in _FOR_ANY or isinstance(V, Dynamics):
        return _FOR_ANY[method if method in _FOR_ANY else type(method)](method, h, V)
    recipe = _FOR_POTENTIALS[type(method)](method, h)
    if recipe.without_third and not ((third := third_of(V)) and third.can_vary(V.params, varying)):
        if V.dim > (most := traits(method).max_dim):
            raise ValueError(
                f"{method} takes dim Hessians a step where the Hessian cannot be traced, and "
                f"dim={V.dim} is over its limit of {most}; leave hessian= out, or use 'psk-rock'"
            )
        return recipe.without_third
    return recipe
