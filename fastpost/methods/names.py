"""The methods that have names."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from ..support import checks
from .baoab import BAOAB
from .base import NAMES, Method, as_built_in
from .hmc import HMC
from .midpoint import PVD2, PostMidpoint
from .rock import PSKRock
from .thermal import PostThermal
from .theta import POST_IMPLICIT, POST_NOISE, Theta

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "euler": Theta(0),
        "leimkuhler-matthews": Theta(0, a=0.5, c=0.5),
        "post-drift": Theta(0, a=0.5, b=-0.25),
        "trapezoid": Theta(0.5),
        "implicit-euler": Theta(1),
        "post-noise": POST_NOISE,
        "post-jacobian": replace(POST_NOISE, jacobian=True),
        "post-implicit": POST_IMPLICIT,
        "post-thermal": PostThermal(),
        "psk-rock": PSKRock(),
        "baoab": BAOAB(),
        "post-midpoint": PostMidpoint(),
    }
)
"""The named methods that take any potential, as a read-only mapping from name to method.

The name "mala" is not among them, since that method needs V's energy. Nor is "pvd-2", which is
"leimkuhler-matthews" unless the mobility varies.
"""
NAMED: Mapping[str, Method] = {**METHODS, "mala": HMC(leapfrogs=1), "pvd-2": PVD2()}
NAMES.update({method: name for name, method in NAMED.items()})
DEFAULT = "leimkuhler-matthews"


def resolve(method: Any) -> Method:
    """A method from its name, in any letter case and with `_` or `-`, or from itself."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        remedy = "give a name, or a method such as fp.HMC() or fp.Scheme(step)"
        raise checks.refusal("method", method, remedy, TypeError)
    name = method.strip().lower().replace("_", "-")
    if name not in NAMED:
        hint = "Give fp.HMC(), or 'mala'" if name == "hmc" else checks.nearest(name, NAMED)
        raise ValueError(f"method={checks.shown(method)} is unknown. {hint}")
    return NAMED[name]


def runnable(given: Any) -> Method:
    """As `resolve`, for a run."""
    if (method := as_built_in(resolve(given))) is None:
        raise TypeError(
            f"the method's class {type(given).__name__} has code of its own, which no kernel would "
            "run; write a step of your own as fp.Scheme(step), or give a subclass of fp.Theta, "
            "fp.BAOAB, fp.HMC, fp.PSKRock or fp.LinearCorrected that only sets its coefficients"
        )
    return method


def name_or_method(method: Method) -> str | Method:
    """As results give it: its name, or itself if it has none. Either will do as `method=`."""
    return NAMES.get(method, method)
