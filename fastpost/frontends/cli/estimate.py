"""Average an observable to a tolerance, choosing the method, step size and length."""

import argparse
from typing import Any

from ...estimator.estimate import estimate
from . import options, target, tune

_LIMITS = ("tol", "rtol", "sd_tol", "max_seconds", "control")


def add_limits(parser: argparse.ArgumentParser) -> None:
    about = "compilation aside; by default up to an hour"
    parser.add_argument("--max-seconds", type=options.number, help=about)
    options.add_checkpoint(parser)


def converged(result: Any) -> Any:
    if not result.converged:
        raise options.Failed("the tolerance was not met", result)
    return result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--tol", type=options.array, help="the absolute tolerance, or one for each observable")
    add("--rtol", type=options.array, help="the same, relative to the mean")
    add("--sd-tol", type=options.array, help="the same, in standard deviations")
    add_limits(parser)
    tune.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Any:
    found = target.load(arguments, needs_observable=False)
    with options.keywords(arguments) as keywords:
        keywords |= {name: getattr(arguments, name) for name in _LIMITS}
        keywords["umbrella"] = target.umbrella(arguments)
        return converged(estimate(found.V, found.observable, x0=found.x0, **keywords))
