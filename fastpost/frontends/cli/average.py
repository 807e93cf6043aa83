"""Average an observable, with a given method, step size and length."""

import argparse
from typing import Any

from ...sampling.runs.averages import ensemble_average, time_average
from . import options, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser)
    options.add_run(parser)
    options.add_estimator(parser)
    tune.add_flags(parser)


def run(arguments: argparse.Namespace) -> Any:
    found = target.load(arguments)
    if arguments.ensemble and arguments.trajectories is None:
        raise ValueError("--ensemble needs many trajectories; give, say, --trajectories 10000")
    average: Any = ensemble_average if arguments.ensemble else time_average
    with options.keywords(arguments) as keywords:
        return average(found.V, found.observable, **tune.tuned(arguments, found, keywords))
