"""TARGET: a problem's name, a formula, or model.py:name; or an SDE's drift and diffusion."""

import argparse
import contextlib
import difflib
import functools
import inspect
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.tracing.formula import Formula
from ...compiler.tracing.snapshot import python_function
from ...model.observable import formula_of
from ...model.potential import Potential, with_domain
from ...model.sde.equation import SDE, check_model, confined
from ...model.space import coordinate_name
from ...potentials import PROBLEMS, SDE_PROBLEMS, Problem
from ...support import checks
from . import equations, variables
from .model_files import from_file, users_code
from .options import number, numbers


@dataclass
class Target:
    """`exact` is the problem's own, if it is still its observable. `x0` may be None."""

    V: Any  # A potential or an SDE.
    observable: Any
    x0: Any
    exact: Any
    swept: dict[str, list[float]]


def assignment(text: str) -> tuple[str, list[float]]:
    name, equals, values = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"{checks.shown(text)} will not do; write NAME=VALUE")
    return name.strip(), numbers(values)


def _end(text: str) -> float | None:
    """A number or a formula such as 2*pi, or None for no end."""
    if text.strip().lower() in ("", "none"):
        return None
    with contextlib.suppress(argparse.ArgumentTypeError):
        return number(text)
    step = Formula(text, {}, None).steps[-1]
    if step[0] != "constant":
        raise ValueError(f"{checks.shown(text.strip())} is not a number")
    return step[1]


def _interval(text: str) -> tuple[int | None, tuple[float | None, ...]]:
    """The coordinate, or None for all, and its ends."""
    name, _, ends = text.rpartition("=")
    try:
        steps = Formula(name, {}, None).steps if name else [("x", None)]
        if len(steps) == 1 and steps[0][0] == "x" and ends.count(":") == 1:
            return steps[0][1], tuple(map(_end, ends.split(":")))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{checks.shown(text.strip())} will not do; write COORDINATE=LOW:HIGH, "
        "as x=0: or x2=-pi:pi, or LOW:HIGH for all coordinates"
    )


def span(text: str) -> tuple[float | None, ...]:
    """LOW:HIGH, or LOW,HIGH."""
    with contextlib.suppress(ValueError):
        ends = tuple(map(_end, re.split("[:,]", text.strip(" []"))))
        if len(ends) == 2 and None not in ends:
            return ends
    raise argparse.ArgumentTypeError(
        f"{checks.shown(text.strip())} will not do; write LOW:HIGH, as -2:2 or -pi:pi"
    )


def functions(texts: list[str]) -> Any:
    """What the uses of one option stand for: a formula or a function, or a list of them."""
    listed = [from_file(text) or text.strip() for text in texts]
    return listed if len(listed) > 1 else listed[0]


def umbrella(arguments: argparse.Namespace) -> Any:
    """As `tune` takes it."""
    if not arguments.umbrella:
        return None
    return False if arguments.umbrella == ["none"] else functions(arguments.umbrella)


def _restricted(V: Potential | SDE, arguments: argparse.Namespace) -> Potential | SDE:
    """What the options say of a coordinate replaces what the potential says of it."""
    bounds, periodic = (
        {i: ends for which, ends in listed for i in (range(V.dim) if which is None else [which])}
        for listed in (arguments.bounds, arguments.periodic)
    )
    if check_model(V).variables and (bounds or periodic):
        raise ValueError("this target's variables have their spaces; drop --bounds and --periodic")
    for i in {*bounds, *periodic} - set(range(V.dim)):
        raise ValueError(
            f"--bounds or --periodic names {coordinate_name(i)}, but the potential has dim={V.dim}"
        )
    if not bounds and not periodic:
        return V
    others = [
        {i: ends for i, ends in own.items() if i not in bounds and i not in periodic}
        for own in (V.bounds, V.periodic)
    ]
    ends = others[0] | bounds, others[1] | periodic
    return confined(V, *ends) if isinstance(V, SDE) else with_domain(V, *ends)


def add_target(parser: argparse.ArgumentParser, observable: bool = True) -> None:
    add = parser.add_argument
    kinds = "a problem's name, a formula for V, or model.py:name"
    add("target", type=str.strip, metavar="TARGET", nargs="?", help=f"{kinds}; or give --drift")
    equations.add_arguments(parser)
    if observable:
        add("--observable", action="append", help="a formula or model.py:name; may be repeated")
    add(
        "--x0",
        type=variables.start,
        help="the start, as 1,2 or 'mu=1 theta=2,3'; or one for each trajectory, as '1,2;3,4'",
    )
    add(
        "--variable", type=variables.declaration, action="append", default=[], metavar="NAME=SPACE",
        help="for an energy: as mu, tau=Positive or 'w=Simplex(3)'; may be repeated",
    )  # fmt: skip
    add("--param", type=assignment, action="append", default=[], metavar="NAME=VALUE")
    add("--dim", type=number, help="for an energy; by default, the highest coordinate used")
    for name, example in (("bounds", "x=0: or y=0:1"), ("periodic", "x=-pi:pi")):
        add(
            f"--{name}", type=_interval, action="append", default=[], metavar="X=LOW:HIGH",
            help=f"as {example}; may be repeated",
        )  # fmt: skip


def _model(text: str, dim: Any, params: dict[str, Any], declared: Any) -> Potential | SDE | Problem:
    name, known = text.strip().lower().replace("_", "-"), {**PROBLEMS, **SDE_PROBLEMS}
    if name in known:
        return known[name]
    found = from_file(text)
    if callable(found) and not _needs_arguments(found):
        with users_code(text):
            found = found()
    if (pymc := sys.modules.get("pymc")) and isinstance(found, pymc.Model):
        return Potential.from_pymc(found)
    if isinstance(found, Potential | SDE | Problem):
        return found
    try:
        return Potential.from_energy(
            text if found is None else found, dim=dim, params=params, variables=declared
        )
    except ValueError as error:
        if found is None and len(name) < 40 and difflib.get_close_matches(name, known):
            raise ValueError(
                f"{text!r} is no problem's name. {checks.nearest(name, known)}"
            ) from error
        raise


def _needs_arguments(function: Any) -> bool:
    listed = inspect.signature(python_function(function)).parameters.values()
    return any(parameter.default is parameter.empty for parameter in listed)


def load(
    arguments: argparse.Namespace, sweep: bool = False, needs_observable: bool = True
) -> Target:
    given = dict(arguments.param)
    dim, declared = arguments.dim, variables.declared(arguments.variable)
    if (
        dim is None
        and isinstance(arguments.x0, list)
        and not declared
        and (arguments.target is None or from_file(arguments.target))
    ):
        dim = len(arguments.x0[0] if isinstance(arguments.x0[0], list) else arguments.x0)
    first = {name: values[0] for name, values in given.items()}
    model = equations.given_sde(arguments, dim, first) or _model(
        arguments.target, dim, first, declared
    )
    V = model.potential if isinstance(model, Problem) else model
    if arguments.dim not in (None, V.dim):
        raise ValueError(f"--dim {arguments.dim} will not do; this potential has dim={V.dim}")
    if declared and list(check_model(V).variables) != list(declared):
        raise ValueError("--variable serves a formula or an energy function; drop it")
    fixed: dict[str, Any] = {}
    swept: dict[str, list[float]] = {}
    for name, values in given.items():
        if shape := np.shape(V.params.get(name, 0.0)):
            if len(values) != np.prod(shape):
                raise ValueError(f"--param {name} has shape {shape}; give {np.prod(shape)} values")
            fixed[name] = np.reshape(values, shape)
        elif len(values) > 1 and not sweep:
            raise ValueError(f"--param {name} has {len(values)} values; give one, or use `sweep`")
        else:
            fixed[name] = values[0]
            swept |= {name: values} if len(values) > 1 else {}
    V = _restricted(V.with_params(**fixed), arguments)

    observable, exact = getattr(model, "observable", None), getattr(model, "exact", None)
    if texts := vars(arguments).get("observable"):
        observable, exact = functions(texts), None
    if arguments.bounds or arguments.periodic:
        exact = None
    if observable is None and needs_observable:
        raise ValueError('this target has no observable; give one, as --observable "x^2"')
    along = [*(vars(arguments).get("along") or ()), *(vars(arguments).get("umbrella") or ())]
    own = [arguments.target] if arguments.target else equations.formulas(arguments)
    formulas = [*own, *(texts or ()), *(text for text in along if text != "none")]
    formulas += arguments.until if "until" in arguments else []
    formulas += equations.entries(arguments.mobility)
    from_formula = not arguments.target or (
        isinstance(model, Potential) and V.name == arguments.target
    )
    if (
        from_formula
        and not vars(arguments).get("relative_to")
        and not any(map(from_file, formulas))
    ):
        used = (formula_of(text, check_model(V)).names for text in formulas)
        for name in set(given).difference(*used):
            hint = f"give --{name}" if name in ("kT", "sigma", "h", "T") else "drop it"
            raise ValueError(f"no formula uses --param {name}; {hint}")
    x0 = (
        getattr(model, "x0", None)
        if arguments.x0 is None
        else variables.shaped(arguments.x0, check_model(V))
    )
    return Target(V, observable, x0, exact and functools.partial(exact, **fixed), swept)
