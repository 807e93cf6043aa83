"""Count the points of trajectories in bins of a variable."""

import argparse
from typing import Any

from ...sampling.runs.histograms import histogram
from . import bins, options, saving, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser, observable=False)
    bins.add_arguments(parser, 100)
    about = "plot the free energy in place of the density"
    parser.add_argument("--free-energy", action="store_true", help=about)
    options.add_run(parser)
    tune.add_flags(parser, control=False)


def run(arguments: argparse.Namespace) -> Any:
    save = saving.saver(arguments, free_energy=arguments.free_energy)
    found = target.load(arguments, needs_observable=False)
    with options.keywords(arguments) as keywords:
        keywords = bins.keywords(arguments, found.V) | tune.tuned(arguments, found, keywords)
        return options.saving(lambda: histogram(found.V, **keywords), save)
