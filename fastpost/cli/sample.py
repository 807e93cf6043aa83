"""Keep the points of trajectories, and write them to a file."""

import argparse
from typing import Any

from ..files import check_writable
from ..results.sample_files import check_format
from ..runs.sampling import sample
from . import options, target


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser, observable=False)
    options.add_run(parser)
    add = parser.add_argument
    add("--out", metavar="FILE", help="a .npz, .csv or .nc file")
    add("--every", type=options.number, default=1, help="keep one point in this many")
    add("--postprocess", action=argparse.BooleanOptionalAction, default=True)


def run(arguments: argparse.Namespace) -> Any:
    if arguments.out is not None:
        check_format("--out", arguments.out)
        check_writable("--out", arguments.out)
    elif not arguments.json:
        raise ValueError("the points would go nowhere; give --out FILE, or --json")
    found = target.load(arguments)
    with options.keywords(arguments) as keywords:
        keywords |= {"every": arguments.every, "postprocess": arguments.postprocess}
        return options.saving(
            lambda: sample(found.V, x0=found.x0, **keywords),
            lambda samples: samples.save(arguments.out) if arguments.out else None,
        )
