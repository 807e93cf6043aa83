"""Draw points with no bias until there are enough, and write them to a file."""

import argparse
from typing import Any

from ...estimator.draw import draw
from . import estimate, options, sample, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "the effective sample size of every coordinate; by default 1000"
    parser.add_argument("--ess", type=options.number, default=1000, help=about)
    sample.add_out(parser)
    estimate.add_limits(parser)
    tune.add_arguments(parser, observable=False, explains=False)


def run(arguments: argparse.Namespace) -> Any:
    sample.check_out(arguments)
    found = target.load(arguments, needs_observable=False)
    with options.keywords(arguments) as keywords:
        keywords |= {"ess": arguments.ess, "max_seconds": arguments.max_seconds, "x0": found.x0}
        keywords["umbrella"] = target.umbrella(arguments)
        return sample.saved(arguments, lambda: draw(found.V, **keywords))
