"""--drift and --diffusion: an SDE in the place of TARGET."""

import argparse
from typing import Any

import numpy as np

from ...model.sde.equation import SDE
from . import options
from .model_files import from_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "f of dX = f dt + g dW: a formula for each coordinate, as '-x+2*y,-y'; or model.py:name"
    add("--drift", type=options.coefficient, action="append", help=f"{about}. It may be repeated")
    about = "g: a number, a diagonal as 'x,1' or a matrix as '1,0;y,1'; or model.py:name"
    add("--diffusion", type=options.coefficient, action="append", help=about)
    add("--stratonovich", action="store_true", help="read the SDE in Stratonovich's sense")


def entries(given: Any) -> list[str]:
    """The texts in a coefficient, as `options.coefficient` has read it."""
    if isinstance(given, list):
        return [text for item in given for text in entries(item)]
    return [given] if isinstance(given, str) else []


def formulas(arguments: argparse.Namespace) -> list[str]:
    return entries([arguments.drift, arguments.diffusion])


def _coefficient(uses: list[Any]) -> Any:
    """One use of an option gives all of it, and several give a row each."""
    given = uses[0] if len(uses) == 1 else uses
    found = from_file(given) if isinstance(given, str) else None
    return given if found is None else found


def given_sde(arguments: argparse.Namespace, dim: Any, params: dict[str, Any]) -> SDE | None:
    """None, if there is a TARGET instead."""
    drift, diffusion = arguments.drift, arguments.diffusion
    if arguments.target is not None:
        if drift or diffusion or arguments.stratonovich:
            raise ValueError(
                "--drift, --diffusion and --stratonovich replace TARGET; give only one"
            )
        return None
    if not drift:
        raise ValueError("there is nothing to run; give TARGET, or --drift and --diffusion")
    if not diffusion:
        raise ValueError("--drift needs --diffusion, such as 1 for dX = f dt + dW")
    f = _coefficient(drift)
    dim = dim if callable(f) else arguments.dim
    f = f if callable(f) else [*np.ravel(np.array(f, dtype=object))]
    return SDE(
        f, _coefficient(diffusion), dim=dim, params=params, stratonovich=arguments.stratonovich
    )
