"""--out and --plot: a result's table and its picture."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...support.files import check_writable, save_figure

_KINDS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="write the table as CSV")
    parser.add_argument("--plot", metavar="FILE", help="write a plot, as .png, .pdf or .svg")


def saver(arguments: argparse.Namespace, **plotting: Any) -> Callable[[Any], None]:
    """What saves the result. It raises now if that could not be done later."""
    out, plot = arguments.out, arguments.plot
    if out is not None:
        check_writable("--out", out)
    if plot is not None:
        if (kind := Path(plot).suffix[1:].lower()) not in _KINDS:
            raise ValueError(f"--plot={plot!r} will not do; end it in .png, .pdf or .svg")
        check_writable("--plot", plot)
        from matplotlib.figure import Figure

    def save(result: Any) -> None:
        if out is not None:
            result.to_csv(out)
        if plot is not None:
            figure = Figure(layout="constrained")
            result.plot(figure.subplots(), **plotting)
            save_figure(figure, plot, kind, 130)

    return save
