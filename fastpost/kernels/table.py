"""The kernel of each kind of method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..model.methods import Method, Theta
from . import theta
from .scheme import Scheme

_SCHEMES: dict[type[Method], Callable[[Any, float, int], Scheme]] = {
    Theta: theta.scheme,
}


def scheme_for(method: Method, h: float, dim: int) -> Scheme:
    return _SCHEMES[type(method)](method, h, dim)
