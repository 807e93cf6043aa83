"""The kernel of each kind of method."""

from collections.abc import Callable
from typing import Any

from ...methods.baoab import BAOAB
from ...methods.base import Method
from ...methods.corrected import LinearCorrected
from ...methods.rock import PSKRock
from ...methods.thermal import PostThermal
from ...methods.theta import Theta
from ...model.potential import Potential, third_of
from . import baoab, corrected, rock, thermal, theta
from .scheme import Scheme

_SCHEMES: dict[type[Method], Callable[[Any, float], Scheme]] = {
    Theta: theta.scheme,
    PostThermal: thermal.scheme,
    PSKRock: rock.scheme,
    BAOAB: baoab.scheme,
    LinearCorrected: corrected.scheme,
}


def scheme_for(method: Method, h: float, V: Potential, varying: tuple[str, ...]) -> Scheme:
    """For a run in which these parameters differ between lanes."""
    scheme = _SCHEMES[type(method)](method, h)
    if scheme.without_third and not ((third := third_of(V)) and third.can_vary(V.params, varying)):
        return scheme.without_third
    return scheme
