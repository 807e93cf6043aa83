"""Keep the points of trajectories, and write them to a file."""

import argparse
from collections.abc import Callable
from typing import Any

from ...results.sample_files import check_format
from ...results.samples import Samples
from ...sampling.runs.sampling import sample
from ...support.files import check_writable
from . import options, target, tune


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="a .npz, .csv or .nc file")


def check_out(arguments: argparse.Namespace) -> None:
    if arguments.out is not None:
        check_format("--out", arguments.out)
        check_writable("--out", arguments.out)
    elif not arguments.json:
        raise ValueError("the points would go nowhere; give --out FILE, or --json")


def saved(arguments: argparse.Namespace, run: Callable[[], Samples]) -> Samples:
    return options.saving(run, lambda found: found.save(arguments.out) if arguments.out else None)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser, observable=False)
    options.add_run(parser)
    tune.add_flags(parser, control=False)
    add_out(parser)
    add = parser.add_argument
    add("--every", type=options.number, help="keep one point in this many")
    add("--postprocess", action=argparse.BooleanOptionalAction, default=True)


def run(arguments: argparse.Namespace) -> Any:
    check_out(arguments)
    found = target.load(arguments, needs_observable=False)
    with options.keywords(arguments) as keywords:
        keywords = tune.tuned(arguments, found, keywords)
        keywords["postprocess"] = arguments.postprocess
        return saved(arguments, lambda: sample(found.V, **keywords))
