"""Correlate an observable with its own later values, and integrate that over the lag."""

import argparse
from typing import Any

from ...sampling.runs.correlations import correlation
from . import options, saving, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser)
    add = parser.add_argument
    add("--max-lag", type=options.number, required=True, help="the longest lag, in time")
    add("--every", type=options.number, help="the steps from one lag to the next")
    options.add_run(parser, usual="by default 32")
    saving.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Any:
    save, found = saving.saver(arguments), target.load(arguments)
    with options.keywords(arguments) as keywords:
        keywords = tune.untuned(found, keywords) | {"max_lag": arguments.max_lag}
        return options.saving(lambda: correlation(found.V, found.observable, **keywords), save)
