"""Average an observable to a tolerance, choosing the method, step size and length."""

import argparse
from typing import Any

from ..studies.estimate import estimate
from . import options, target


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser)
    add = parser.add_argument
    add("--tol", type=options.number, help="the absolute tolerance")
    add("--rtol", type=options.number, help="the relative tolerance")
    add("--max-seconds", type=options.number, help="compilation aside; by default up to an hour")
    options.add_physics(parser, default="it is chosen")


def run(arguments: argparse.Namespace) -> Any:
    found = target.load(arguments)
    with options.keywords(arguments) as keywords:
        keywords |= {name: getattr(arguments, name) for name in ("tol", "rtol", "max_seconds")}
        result = estimate(found.V, found.observable, x0=found.x0, **keywords)
    if not result.converged:
        raise options.Failed("the tolerance was not met", result)
    return result
