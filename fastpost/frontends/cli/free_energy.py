"""Compute the free energy along a variable to a tolerance, across barriers."""

import argparse
from typing import Any

from ...estimator.free_energy import free_energy
from . import bins, estimate, options, saving, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    bins.add_arguments(parser, 50)
    parser.add_argument("--tol", type=options.number, default=0.1, help="in kT; by default 0.1")
    estimate.add_limits(parser)
    tune.add_arguments(parser, observable=False)


def run(arguments: argparse.Namespace) -> Any:
    save, found = saving.saver(arguments), target.load(arguments, needs_observable=False)
    with options.keywords(arguments) as keywords:
        keywords |= {"tol": arguments.tol, "max_seconds": arguments.max_seconds, "x0": found.x0}
        keywords |= {**bins.keywords(arguments, found.V), "umbrella": target.umbrella(arguments)}
        return estimate.converged(options.saving(lambda: free_energy(found.V, **keywords), save))
