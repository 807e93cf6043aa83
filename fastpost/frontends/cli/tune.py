"""Choose the mobility, method, step size and control variates, and print them."""

import argparse
import sys
from typing import Any

from ...estimator.tune import tune
from ...support.seeds import check_seed
from . import options, target

_KEPT = ("trajectories", "method", "h", "mobility", "noise", "kT", "sigma")
_MACHINE = ("seed", "threads", "progress", "executor")


def add_control(parser: argparse.ArgumentParser) -> None:
    off = "fit no control variates"
    parser.add_argument("--no-control", dest="control", action="store_const", const=False, help=off)


def _add_umbrella(parser: argparse.ArgumentParser, more: str) -> None:
    about = f"a variable to flatten, as a formula or model.py:name, or V to temper; {more}"
    parser.add_argument("--umbrella", action="append", metavar="VARIABLE", help=about)


def _add_explain(parser: argparse.ArgumentParser) -> None:
    about = "also print each decision, its reason, and the time that each phase took"
    parser.add_argument("--explain", action="store_true", help=about)


def _add_unbiased(parser: argparse.ArgumentParser) -> None:
    about = "use HMC, which has no bias; the default only for `draw`"
    parser.add_argument("--unbiased", action=argparse.BooleanOptionalAction, help=about)


def add_arguments(
    parser: argparse.ArgumentParser, observable: bool = True, explains: bool = True
) -> None:
    target.add_target(parser, observable)
    parser.add_argument("--h", type=options.number, help="the step size; by default it is chosen")
    parser.add_argument("--trajectories", type=options.number, help="by default it is chosen")
    _add_umbrella(parser, "twice for two components; 'none' turns it off")
    if observable:
        add_control(parser)
    if explains:
        _add_explain(parser)
    _add_unbiased(parser)
    options.add_physics(parser, default="it is chosen")


def add_flags(parser: argparse.ArgumentParser, control: bool = True) -> None:
    """Those of a run that may be tuned first."""
    about = "first reach equilibrium, and choose whatever of --h, --method and --mobility is left"
    parser.add_argument("--tune", action="store_true", help=about)
    _add_umbrella(parser, "twice for two components. It implies --tune")
    _add_explain(parser)
    _add_unbiased(parser)
    if control:
        add_control(parser)


def untuned(
    found: target.Target, keywords: dict[str, Any], can_tune: bool = False
) -> dict[str, Any]:
    """A run's keywords with its start."""
    if found.x0 is None:
        numbers = f"{found.V.dim} numbers, split by commas{', or --tune' * can_tune}"
        raise ValueError(f"this target has no start; give --x0 with {numbers}")
    if "h" not in keywords:
        raise ValueError(
            f"there is no step size; give --h{', or --tune to have it chosen' * can_tune}"
        )
    return {**keywords, "x0": found.x0}


def tuned(
    arguments: argparse.Namespace, found: target.Target, keywords: dict[str, Any]
) -> dict[str, Any]:
    """A run's keywords with its start, and with what --tune chooses."""
    keywords = dict(keywords)
    unbiased = keywords.pop("unbiased", False)  # It implies --tune.
    if not ((umbrella := target.umbrella(arguments)) or arguments.tune or unbiased):
        if arguments.explain:
            raise ValueError(
                "a run that is not tuned decides nothing; give --tune, or drop --explain"
            )
        return untuned(found, keywords, can_tune=True)
    if "checkpoint" in keywords and "seed" not in keywords:
        raise ValueError("another seed would tune differently, and not resume; give --seed")
    if "T" not in keywords and "steps" not in keywords:
        raise ValueError("the run has no length; give --T or --steps")
    keywords = {**keywords, "seed": check_seed(keywords.get("seed"))}
    given = {name: keywords[name] for name in (*_KEPT, *_MACHINE) if name in keywords}
    if "reject_radius" in keywords:  # It is measured without a mobility.
        given.setdefault("mobility", 1)
        keywords.setdefault("mobility", 1)
    observable = found.observable if "control" in arguments else None
    control = vars(arguments).get("control")
    tuning = tune(
        found.V,
        observable,
        x0=found.x0,
        control=control,
        umbrella=umbrella,
        unbiased=unbiased,
        **given,
    )
    if arguments.explain:
        print(tuning.explain(), file=sys.stderr)  # At once, as the run may take long.
    chosen = {name: value for name, value in tuning.items() if name not in given}
    return keywords | {k: v for k, v in chosen.items() if k != "kT" or "sigma" not in given}


def run(arguments: argparse.Namespace) -> Any:
    found = target.load(arguments, needs_observable=False)
    with options.keywords(arguments) as keywords:
        keywords |= {"control": arguments.control, "umbrella": target.umbrella(arguments)}
        return tune(found.V, found.observable, x0=found.x0, **keywords)
