"""Make every experiment of Vilmart (2014), as figures and CSV tables."""

import argparse
import sys
from pathlib import Path

from ... import potentials  # type: ignore[attr-defined]
from ...compiler.simd.cache import interactive
from ...studies.paper import Experiments
from ...support.files import check_writable
from . import options
from .output import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", required=True, help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="with runs 100 times shorter")
    options.add_machine(parser)
    parser.set_defaults(seed=0)


def run(arguments: argparse.Namespace) -> Report:
    out = Path(arguments.out).expanduser()
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"--out={arguments.out!r} cannot be made: {error.strerror}; give a folder"
        ) from error
    check_writable("--out", out / "linear.png")
    with options.keywords(arguments) as keywords:
        experiments = Experiments(potentials, out, arguments.quick, **keywords)
        for k, name in enumerate(experiments.run(), 1):
            if interactive() if arguments.progress is None else arguments.progress:
                print(f"experiment {k} of 4: {name}", file=sys.stderr)
    files = list(map(str, experiments.written))
    return Report("\n".join(files), {"files": files, "seed": arguments.seed})
