"""Methods, partials and callable objects, as the plain functions that a snapshot can copy."""

import functools
import inspect
import types
from typing import Any

from .snapshot import python_function
from .source import generated


def as_function(given: Any) -> Any:
    """A function of the arguments that are still free. Anything else comes back as it is."""
    target: Any = given
    fixed: list[Any] = []
    named: dict[str, Any] = {}
    while not isinstance(python_function(target), types.FunctionType):
        if isinstance(target, functools.partial):
            fixed, named = [*target.args, *fixed], {**target.keywords, **named}
            target = target.func
        elif isinstance(target, types.MethodType):
            fixed, target = [target.__self__, *fixed], target.__func__
        elif callable(target) and isinstance(
            inspect.getattr_static(type(target), "__call__", None), types.FunctionType
        ):
            target = target.__call__
        else:
            return given
    if target is given:
        return given
    listed = list(inspect.signature(python_function(target)).parameters.values())
    if any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in listed):
        return given
    scope = {f"_{p.name}_": p.default for p in listed if p.default is not p.empty}
    bound = {**dict(zip((p.name for p in listed), fixed, strict=False)), **named}
    scope |= {f"_{name}_": value for name, value in bound.items()}
    free = sorted(
        (p for p in listed if p.name not in bound), key=lambda p: p.default is not p.empty
    )
    takes = ", ".join(p.name + f"=_{p.name}_" * (p.default is not p.empty) for p in free)
    passes = ", ".join(
        f"{p.name}=" * (p.kind is p.KEYWORD_ONLY) + (f"_{p.name}_" if p.name in bound else p.name)
        for p in listed
    )
    function = generated(f"def f({takes}):\n return _target({passes})", _target=target, **scope)
    function.__name__ = target.__name__
    return function
