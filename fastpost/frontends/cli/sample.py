"""Keep the points of trajectories, and write them to a file."""

import argparse
from typing import Any

from ...results.sample_files import check_format
from ...sampling.runs.sampling import sample
from ...support.files import check_writable
from . import options, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser, observable=False)
    options.add_run(parser)
    tune.add_flags(parser, control=False)
    add = parser.add_argument
    add("--out", metavar="FILE", help="a .npz, .csv or .nc file")
    add("--every", type=options.number, help="keep one point in this many")
    add("--postprocess", action=argparse.BooleanOptionalAction, default=True)


def run(arguments: argparse.Namespace) -> Any:
    if arguments.out is not None:
        check_format("--out", arguments.out)
        check_writable("--out", arguments.out)
    elif not arguments.json:
        raise ValueError("the points would go nowhere; give --out FILE, or --json")
    found = target.load(arguments, needs_observable=False)
    with options.keywords(arguments) as keywords:
        keywords = tune.tuned(arguments, found, keywords)
        return options.saving(
            lambda: sample(found.V, postprocess=arguments.postprocess, **keywords),
            lambda samples: samples.save(arguments.out) if arguments.out else None,
        )
