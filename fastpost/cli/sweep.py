"""Average over a grid: give lists, split by commas, to --method, --h, --kT, --sigma or --param."""

import argparse
from pathlib import Path
from typing import Any

from ..files import check_writable, replacing
from ..model.potential import known_functions
from ..results.sweep import Sweep
from ..studies.sweep import KEYWORDS, sweep
from ..theory.gibbs import MAX_DIM, quadrature
from . import options, target, tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_target(parser)
    options.add_run(parser, lists=True)
    options.add_estimator(parser)
    tune.add_flags(parser)
    add = parser.add_argument
    add(
        "--exact",
        type=lambda text: text if text in ("auto", "none") else options.number(text),
        help="the true average: a number, 'auto' to compute it, or 'none'. "
        "By default it is computed where h is swept and there is a way to",
    )
    add("--out", metavar="FILE", help="write the table as CSV")
    add("--plot", metavar="FILE", help="write a plot, as .png, .pdf or .svg")


def _exact(arguments: argparse.Namespace, found: target.Target, h_swept: bool) -> Any:
    if arguments.exact not in (None, "auto"):
        return None if arguments.exact == "none" else arguments.exact
    V, asked = found.V, arguments.exact == "auto"
    possible = found.exact or (V.dim <= MAX_DIM and "energy" in known_functions(V))
    if not asked and not (h_swept and possible):
        return None

    def exact(kT: float, **params: Any) -> Any:
        try:
            if found.exact:
                return found.exact(kT=kT, **params)
            return quadrature(V.with_params(**params), found.observable, kT=kT)
        except ValueError as error:
            raise ValueError(f"there is no exact value: {error}; or give --exact none") from error

    return exact


def _figure(path: str) -> tuple[Any, str]:
    from matplotlib.figure import Figure

    figure, kind = Figure(layout="constrained"), Path(path).suffix[1:].lower()
    if kind not in ("png", "pdf", "svg", "eps", "jpg", "jpeg"):
        raise ValueError(f"--plot={path!r} will not do; end it in .png, .pdf or .svg")
    check_writable("--plot", path)
    return figure, kind


def run(arguments: argparse.Namespace) -> Any:
    if arguments.out is not None:
        check_writable("--out", arguments.out)
    figure, kind = (None, "") if arguments.plot is None else _figure(arguments.plot)
    found = target.load(arguments, sweep=True)

    def save(table: Sweep) -> None:
        if arguments.out is not None:
            table.to_csv(arguments.out)
        if figure is not None:
            table.plot(figure.subplots())
            with replacing(arguments.plot) as new:
                figure.savefig(new, format=kind, dpi=130)

    with options.keywords(arguments) as keywords:
        lists = {name: keywords.pop(name) for name in KEYWORDS if name in keywords}
        over = {name: values for name, values in lists.items() if len(values) > 1} | found.swept
        first = {
            name: values[0] if name == "method" else max(values) for name, values in lists.items()
        }
        if set(over) - {"method", "h"}:  # Fitted to one density, they may add noise at another.
            arguments.control = False
        keywords = tune.tuned(arguments, found, keywords | first)
        keywords["exact"] = _exact(arguments, found, "h" in over)
        over = over or {"h": [keywords["h"]]}
        keywords = {name: value for name, value in keywords.items() if name not in over}
        keywords["estimator"] = "ensemble" if arguments.ensemble else "time"
        table = options.saving(lambda: sweep(found.V, found.observable, over, **keywords), save)
    if not (table.status == "ok").any():
        raise options.Failed("every point failed", table)
    return table
