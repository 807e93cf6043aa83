"""Options of the commands whose results lie in bins of a variable."""

import argparse
from typing import Any

from ...model.sde.equation import check_model
from . import options, saving, target


def add_arguments(parser: argparse.ArgumentParser, bins: int) -> None:
    add, twice = parser.add_argument, "twice for two components"
    about = f"a formula or model.py:name; {twice}. By default, the first coordinate"
    add("--along", action="append", metavar="VARIABLE", help=about)
    about = f"their number, or one for each component; by default {bins}"
    add("--bins", type=options.array, default=bins, help=about)
    about = f"as -2:2; {twice}. By default it is chosen"
    add("--range", type=target.span, action="append", metavar="LOW:HIGH", help=about)
    saving.add_arguments(parser)


def keywords(arguments: argparse.Namespace, V: Any) -> dict[str, Any]:
    ranges, first = arguments.range, "x1"
    for name, shape in [*check_model(V).variables.items()][:1]:
        first = f"{name}{[0] * len(shape) or ''}"
    return {
        "along": target.functions(arguments.along or [first]),
        "bins": arguments.bins,
        "range": ranges[0] if ranges and len(ranges) == 1 else ranges,
    }
