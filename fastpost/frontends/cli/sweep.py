"""Average over a grid: give lists, split by commas, to --method, --h, --kT, --sigma or --param."""

import argparse
from typing import Any

from ...model.potential import known_functions
from ...model.sde.equation import check_model
from ...model.variable import ENERGY
from ...studies.sweep import KEYWORDS, sweep
from ...theory.gibbs import MAX_DIM, quadrature
from . import options, saving, target, tune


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
    saving.add_arguments(parser)


def _exact(arguments: argparse.Namespace, found: target.Target, h_swept: bool) -> Any:
    if arguments.exact not in (None, "auto"):
        return None if arguments.exact == "none" else arguments.exact
    V, asked = found.V, arguments.exact == "auto"
    possible = found.exact or (V.dim <= MAX_DIM and "energy" in known_functions(check_model(V)))
    if not asked and not (h_swept and possible):
        return None

    def exact(kT: float = 1.0, **params: Any) -> Any:
        try:
            if found.exact:
                return found.exact(kT=kT, **params)
            return quadrature(V.with_params(**params), found.observable, kT=kT)
        except ValueError as error:
            raise ValueError(f"there is no exact value: {error}; or give --exact none") from error

    return exact


def run(arguments: argparse.Namespace) -> Any:
    save, found = saving.saver(arguments), target.load(arguments, sweep=True)
    tempered = target.umbrella(arguments) == ENERGY
    with options.keywords(arguments) as keywords:
        lists = {name: keywords.pop(name) for name in KEYWORDS if name in keywords}
        over = {name: values for name, values in lists.items() if len(values) > 1} | found.swept
        first = {
            name: values[0] if name == "method" else max(values) for name, values in lists.items()
        }
        if set(over) - {"method", "h"}:  # Fitted to one density, they may add noise at another.
            arguments.control = False
        if tempered and arguments.explain:
            raise ValueError(
                "a tempered sweep tunes each of its runs; drop --explain, or give it to "
                "`fastpost tune --umbrella V`"
            )
        if tempered and keywords.pop("unbiased", False):
            raise ValueError("a tempered sweep takes no --unbiased; give --method 'HMC()'")
        if tempered:
            keywords |= {**first, "x0": found.x0, "umbrella": ENERGY}
        else:
            keywords = tune.tuned(arguments, found, keywords | first)
        keywords["exact"] = _exact(arguments, found, "h" in over)
        only = "h" if "h" in keywords else "sigma" if "sigma" in keywords else "kT"
        over = over or {only: [keywords.get(only, 1.0)]}
        for name in over.keys() & KEYWORDS:  # Any other axis is a parameter, even "T" or "seed".
            keywords.pop(name, None)
        keywords["estimator"] = "ensemble" if arguments.ensemble else "time"
        table = options.saving(lambda: sweep(found.V, found.observable, over, **keywords), save)
    if not (table.status == "ok").any():
        raise options.Failed("every point failed", table)
    return table
