"""Functions that take variables by name, or return a dict, as functions from x to an array."""

import inspect
import types
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..compiler.tracing.callables import as_function
from ..compiler.tracing.snapshot import python_function
from ..compiler.tracing.source import generated
from ..support import checks
from ..support.names import Names


def wanted_by(
    label: str, function: Any, variables: Collection[str], others: Collection[str]
) -> Any:
    """The arguments of a function that it must be passed, by name. `**` takes all variables."""
    found: dict[str, inspect.Parameter] = {}
    for name, p in inspect.signature(python_function(function)).parameters.items():
        if p.kind is p.VAR_KEYWORD:
            found |= {other: p for other in variables if other not in found}
        elif name in variables or name in others:
            found[name] = p
        elif p.kind is not p.VAR_POSITIONAL and p.default is p.empty:
            hint = checks.nearest(name, [*variables, *others])
            raise ValueError(
                f"{label} takes `{name}`, which is neither a variable nor a parameter. A column of "
                f"text is none, so number its labels, as pandas.factorize does. {hint}"
            )
    return found


def _wrapper(target: Any, takes: list[str], body: str, **scope: Any) -> Any:
    source = f"def f({', '.join(['_x_', *takes])}):\n {body}"
    function = generated(source, _target_=target, **scope)
    function.__name__ = python_function(target).__name__
    return function


def by_name(role: str, given: Any, names: Names, params: Collection[str]) -> Any:
    """A function of x and of parameters, which passes the given one its variables."""
    target = as_function(given)
    if not isinstance(python_function(target), types.FunctionType):
        return given  # `UserFunction` refuses it.
    name = python_function(target).__name__
    label = f"the {role}" + f" `{name}`" * (name != "<lambda>")
    wanted = wanted_by(label, target, names.shapes, params)
    passes, rest = [], []
    for name, p in wanted.items():
        value = name
        if span := names.spans.get(name):
            shape = names.shapes[name]
            value = f"_x_[{span.start}:{span.stop}]" if shape else f"_x_[{span.start}]"
            value += f".reshape({shape})" * (len(shape) > 1)
        if p.kind is p.VAR_KEYWORD:  # Its name may be any text.
            rest.append(f"_names_[{list(wanted).index(name)}]: {value}")
        else:
            passes.append(value if p.kind is p.POSITIONAL_ONLY else f"{name}={value}")
    passes += [f"**{{{', '.join(rest)}}}"] * bool(rest)
    takes = [name for name in wanted if name not in names.shapes]
    return _wrapper(target, takes, f"return _target_({', '.join(passes)})", _names_=tuple(wanted))


def names_in(label: str, value: Mapping[Any, Any]) -> Names:
    """Those of a dict that a function has returned."""
    if not value or not all(isinstance(key, str) and key for key in value):
        raise ValueError(f"{label} returns {checks.shown(value)}; give the dict names as its keys")
    arrays = {key: checks.real_array(f"{key!r} of {label}", item) for key, item in value.items()}
    return Names({key: array.shape for key, array in arrays.items()})


def flattened(function: Any, takes: list[str], names: Names) -> Any:
    """From a function of x and of the parameters that it `takes`, which returns a dict."""
    target = as_function(function)
    positional = python_function(target).__code__.co_posonlyargcount - 1
    passes = [
        "_x_",
        *(name if k < positional else f"{name}={name}" for k, name in enumerate(takes)),
    ]
    body = (
        f"_found_ = _target_({', '.join(passes)})\n "
        "return _np_.concatenate([_np_.ravel(_found_[key]) for key in _keys_])"
    )
    return _wrapper(target, takes, body, _np_=np, _keys_=tuple(names.shapes))
