"""From the `variables` that a user declares to a space, and from a dict of them to a point."""

from __future__ import annotations

import keyword
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import spaces
from ..compiler.tracing.function import generic_point
from ..support import checks
from ..support.errors import quietly
from ..support.names import Names, Shape
from . import constraints
from .chart import Chart
from .domain import Domain
from .space import MAX_DIM, Space

_MOST_VARIABLES = 4096


class Entries(NamedTuple):
    """A variable whose entries each have their own ends, which are `joined` for an angle."""

    shape: Shape
    low: Any = -math.inf
    high: Any = math.inf
    joined: bool = False


Declaration = Entries | constraints.Constraint

_MEANINGS: dict[type, Any] = {
    spaces.Real: lambda s: Entries(s.shape),
    spaces.Positive: lambda s: Entries(s.shape, 0.0),
    spaces.Interval: lambda s: Entries(s.shape, s.low, s.high),
    spaces.Angle: lambda s: Entries(s.shape, -math.pi, math.pi, joined=True),
    spaces.Ordered: lambda s: constraints.Increasing(s.n, s.low),
    spaces.Simplex: lambda s: constraints.SumOfOne(s.n, s.shape),
    spaces.ZeroSum: lambda s: constraints.SumOfZero(s.n),
    spaces.Correlation: lambda s: constraints.Correlations(s.n),
    spaces.Covariance: lambda s: constraints.Covariances(s.n),
}


def _declaration(name: Any, space: Any, params: Mapping[str, Any]) -> Declaration:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise ValueError(
            f"variables has the key {checks.shown(name)}; give a name that a function's argument "
            "could have, such as 'log_rate'"
        )
    if name in params:
        raise ValueError(f"{name!r} is both in variables and in params; rename one of them")
    if type(space) not in _MEANINGS:
        is_class = isinstance(space, type) and space in _MEANINGS
        remedy = "give one of fastpost.spaces, such as spaces.Real(3) or spaces.Positive()"
        remedy = f"call it, as spaces.{space.__name__}(...)" if is_class else remedy
        raise checks.refusal(f"variables[{name!r}]", space, remedy, TypeError)
    return _MEANINGS[type(space)](space)


def check_variables(given: Any, params: Mapping[str, Any]) -> Space:
    """What the user gave as `variables`."""
    if not isinstance(given, Mapping) or not 0 < len(given) <= _MOST_VARIABLES:
        remedy = (
            f"give a dict from 1 to {_MOST_VARIABLES:,} names to their spaces, such as "
            "{'mu': spaces.Real(), 'sigma': spaces.Positive()}"
        )
        raise checks.refusal("variables", given, remedy, TypeError)
    return space_from({name: _declaration(name, space, params) for name, space in given.items()})


def space_from(declared: Mapping[str, Declaration], **labels: Any) -> Space:
    """`labels` are any `dims` and `coords` of the names."""
    names = Names({name: one.shape for name, one in declared.items()}, **labels)
    if names.size > MAX_DIM:
        raise ValueError(f"the variables have {names.size:,} entries; the limit is {MAX_DIM:,}")
    plain = [one if isinstance(one, Entries) else Entries(one.shape) for one in declared.values()]
    ends = Domain(
        *(
            np.concatenate([np.broadcast_to(getattr(one, end), one.shape).ravel() for one in plain])
            for end in ("low", "high", "joined")
        )
    )
    domain = ends if (ends.bounded | ends.joined).any() else None
    tied = {name: one for name, one in declared.items() if not isinstance(one, Entries)}
    return Space(
        names.size, domain, variables=names, chart=Chart(names, tied, domain) if tied else None
    )


def generic_points(space: Space) -> np.ndarray:
    """A few points of the space that have no symmetry, as rows."""
    chart, own = space.chart, space.charted
    signs = np.resize([1, -1], own.dim)
    y = generic_point(own.dim) * [signs**2, signs, -2 * signs]
    y = own.domain.near_middle(y) if own.domain else y
    return np.array([*map(chart.point, y)]) if chart else y


def _stacked(label: str, value: Any, shape: Shape) -> np.ndarray:
    """With any leading axes, and then one for the entries. A number stands for all of those."""
    array = checks.real_array(label, value)
    array = array if array.ndim else np.full(shape, array)
    if array.shape[array.ndim - len(shape) :] != shape:
        raise ValueError(f"{label} has shape {array.shape}; give shape {shape}, or a stack of such")
    return array.reshape(*array.shape[: array.ndim - len(shape)], math.prod(shape))


def point_from(space: Space, label: str, given: Mapping[Any, Any], is_start: bool) -> np.ndarray:
    """From a dict of variables. A start may leave some out, which go to their spaces' middles."""
    if (names := space.variables) is None:
        raise TypeError(f"{label} is a dict, but the potential has no variables; give an array")
    for name in given.keys() - names.shapes.keys():
        hint = checks.nearest(str(name), names.shapes)
        raise ValueError(f"{label} has {checks.shown(name)}, which is not a variable. {hint}")
    missing = [name for name in names.shapes if name not in given]
    if missing and not is_start:
        raise ValueError(f"{label} lacks {', '.join(missing)}; give a value for each variable")
    parts = {n: _stacked(f"{label}[{n!r}]", v, names.shapes[n]) for n, v in given.items()}
    stacks = {name: part.shape[:-1] for name, part in parts.items()}
    try:
        stack = np.broadcast_shapes(*stacks.values())
    except ValueError:
        raise ValueError(
            f"{label} has stacks of different shapes, {stacks}; give as many values of each"
        ) from None
    chart, own = space.chart, space.charted
    middle = own.domain.near_middle(np.zeros(own.dim)) if own.domain else np.zeros(own.dim)
    x = np.tile(chart.point(middle) if chart else middle, (*stack, 1))
    for name, part in parts.items():
        x[..., names.spans[name]] = part
    if chart and (tied := [name for name in missing if name in chart.constraints]):
        y = chart.to_free(x)  # Their constraints may depend on the variables that were given.
        for name in tied:
            y[..., chart.spans[name]] = 0
        with quietly():
            moved = np.apply_along_axis(chart.point, -1, y)
        for name in tied:
            x[..., names.spans[name]] = moved[..., names.spans[name]]
    return x
