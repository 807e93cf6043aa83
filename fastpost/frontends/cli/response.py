"""Compute the derivative of an average by a parameter or by kT, to a tolerance."""

import argparse
from typing import Any

from ...estimator.response import response
from . import estimate, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "a parameter's name, or kT"
    parser.add_argument("--to", type=str.strip, required=True, metavar="NAME", help=about)
    estimate.add_tolerances(parser, in_sd=False)
    tune.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Any:
    found = target.load(arguments)
    return estimate.to_tolerance(response, arguments, found, found.observable, arguments.to)
