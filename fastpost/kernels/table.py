"""The kernel of each kind of method."""

from collections.abc import Callable
from typing import Any

from ..methods.baoab import BAOAB
from ..methods.base import Method
from ..methods.corrected import LinearCorrected
from ..methods.rock import PSKRock
from ..methods.thermal import PostThermal
from ..methods.theta import Theta
from . import baoab, corrected, rock, thermal, theta
from .scheme import Scheme

_SCHEMES: dict[type[Method], Callable[[Any, float, int], Scheme]] = {
    Theta: theta.scheme,
    PostThermal: thermal.scheme,
    PSKRock: rock.scheme,
    BAOAB: baoab.scheme,
    LinearCorrected: corrected.scheme,
}


def scheme_for(method: Method, h: float, dim: int) -> Scheme:
    return _SCHEMES[type(method)](method, h, dim)
