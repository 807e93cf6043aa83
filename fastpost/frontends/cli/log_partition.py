"""Compute log Z, a model's evidence, or the logarithm of a ratio of two Z, to a tolerance."""

import argparse
from typing import Any

from ...estimator.log_partition import log_partition
from ...model.potential import Potential
from . import estimate, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "another target, which also gets --param, --variable, --bounds and --periodic"
    add("--relative-to", type=str.strip, metavar="TARGET", help=about)
    add(
        "--relative-param", type=target.assignment, action="append", default=[],
        metavar="NAME=VALUE", help="a value for the other target, which by default is TARGET",
    )  # fmt: skip
    estimate.add_tolerances(parser, in_sd=False)
    tune.add_arguments(parser, observable=False)
    tune.add_control(parser)


def _other(arguments: argparse.Namespace, V: Potential) -> Potential | None:
    if arguments.relative_to is None and not arguments.relative_param:
        return None
    changes = {
        "target": arguments.relative_to or arguments.target, "dim": V.dim,
        "param": [*arguments.param, *arguments.relative_param],
    }  # fmt: skip
    return target.load(argparse.Namespace(**vars(arguments) | changes), needs_observable=False).V


def run(arguments: argparse.Namespace) -> Any:
    found = target.load(arguments, needs_observable=False)
    return estimate.to_tolerance(log_partition, arguments, found, _other(arguments, found.V))
