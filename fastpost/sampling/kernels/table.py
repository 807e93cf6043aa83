"""The kernel of each kind of method."""

from collections.abc import Callable
from typing import Any

from ...methods.baoab import BAOAB
from ...methods.base import Method, traits
from ...methods.corrected import LinearCorrected
from ...methods.hmc import HMC
from ...methods.rock import PSKRock
from ...methods.thermal import PostThermal
from ...methods.theta import Theta
from ...model.potential import Potential, third_of
from . import baoab, corrected, hmc, rock, thermal, theta
from .recipe import Recipe

_RECIPES: dict[type[Method], Callable[[Any, float], Recipe]] = {
    Theta: theta.recipe,
    PostThermal: thermal.recipe,
    PSKRock: rock.recipe,
    BAOAB: baoab.recipe,
    HMC: hmc.recipe,
    LinearCorrected: corrected.recipe,
}


def recipe_for(method: Method, h: float, V: Potential, varying: tuple[str, ...]) -> Recipe:
    """For a run in which these parameters differ between lanes."""
    recipe = _RECIPES[type(method)](method, h)
    if recipe.without_third and not ((third := third_of(V)) and third.can_vary(V.params, varying)):
        if V.dim > (most := traits(method).max_dim):
            raise ValueError(
                f"{method} takes dim Hessians a step where the Hessian cannot be traced, and "
                f"dim={V.dim} is over its limit of {most}; leave hessian= out, or use 'psk-rock'"
            )
        return recipe.without_third
    return recipe
