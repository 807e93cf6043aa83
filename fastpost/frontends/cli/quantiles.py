"""Compute quantiles of an observable, to a tolerance."""

import argparse
from typing import Any

from ...estimator.quantiles import quantiles
from . import estimate, options, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "the probabilities; by default 0.05,0.5,0.95"
    parser.add_argument("--q", type=options.array, default=[0.05, 0.5, 0.95], help=about)
    estimate.add_tolerances(parser)
    tune.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Any:
    found = target.load(arguments, needs_observable=False)
    return estimate.to_tolerance(quantiles, arguments, found, found.observable, arguments.q)
