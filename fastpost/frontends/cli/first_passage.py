"""Time each trajectory until a function of it first reaches 0 from below."""

import argparse
from typing import Any

from ...sampling.runs.passages import first_passage
from . import options, saving, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser, observable=False)
    about = "a formula that is negative at the start, as 'x - 2'; or model.py:name"
    parser.add_argument("--until", type=str.strip, action="append", required=True, help=about)
    options.add_run(parser, usual="by default 10000")
    parser.set_defaults(trajectories=10_000)
    saving.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Any:
    save, found = saving.saver(arguments), target.load(arguments, needs_observable=False)
    until = target.functions(arguments.until)
    with options.keywords(arguments) as keywords:
        keywords = tune.untuned(found, keywords)
        return options.saving(lambda: first_passage(found.V, until, **keywords), save)
