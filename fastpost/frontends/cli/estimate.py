"""Average an observable to a tolerance, choosing the method, step size and length."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler.tracing.formula import Formula
from ...compiler.tracing.function import Function
from ...compiler.tracing.parameters import NO_PARAMETERS
from ...compiler.tracing.traced import TracedFunction
from ...estimator.estimate import estimate
from ...support.names import Names
from . import options, target, tune
from .model_files import from_file

_LIMITS = ("tol", "rtol", "sd_tol", "max_seconds", "control")


def add_limits(parser: argparse.ArgumentParser) -> None:
    about = "compilation aside; by default up to an hour"
    parser.add_argument("--max-seconds", type=options.number, help=about)
    options.add_checkpoint(parser)


def add_tolerances(parser: argparse.ArgumentParser, in_sd: bool = True) -> None:
    add = parser.add_argument
    add("--tol", type=options.array, help="the absolute tolerance, or one for each value")
    add("--rtol", type=options.array, help="the same, relative to the value")
    if in_sd:
        add("--sd-tol", type=options.array, help="the same, in standard deviations")
    add_limits(parser)


def converged(result: Any) -> Any:
    if not result.converged:
        raise options.Failed("the tolerance was not met", result)
    return result


def to_tolerance(
    compute: Callable[..., Any], arguments: argparse.Namespace, found: target.Target, *given: Any
) -> Any:
    """Call `estimate`, or a function with its keywords, on the target and these arguments."""
    with options.keywords(arguments) as keywords:
        keywords |= {name: getattr(arguments, name) for name in _LIMITS if name in arguments}
        keywords["umbrella"] = target.umbrella(arguments)
        return converged(compute(found.V, *given, x0=found.x0, **keywords))


def _combine(text: str) -> Any:
    """A function in a file, or a formula in which the flat means are m[0], m[1] and so on."""
    if (found := from_file(text)) is not None:
        return found

    @functools.cache
    def compiled(size: int) -> Function:
        formula = Formula(text, {}, size, variables=Names({"m": (size,)}))
        return TracedFunction("observable", "--combine", formula, size, NO_PARAMETERS)

    def combine(means: Any) -> np.ndarray:
        function = compiled(np.size(means))
        return function.values(NO_PARAMETERS, np.reshape(means, (1, -1))).reshape(function.shape)

    return combine


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "a function of the observables' means: model.py:name, or a formula as 'm[1] - m[0]^2'"
    parser.add_argument("--combine", type=str.strip, help=about)
    add_tolerances(parser)
    tune.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Any:
    found, text = target.load(arguments, needs_observable=False), arguments.combine
    compute = functools.partial(estimate, combine=None if text is None else _combine(text))
    return to_tolerance(compute, arguments, found, found.observable)
