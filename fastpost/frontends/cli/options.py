"""Options that several commands share, and their way to a run's keywords."""

import argparse
import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from ...compiler.simd.noise import PERIODS
from ...methods.base import Method
from ...methods.names import DEFAULT
from ...methods.parse import parse
from ...methods.scheme import Scheme
from ...support import checks
from ...support.errors import Interrupted
from .model_files import from_file

R = TypeVar("R")
_KEYWORDS = (
    "h", "T", "steps", "method", "kT", "sigma", "trajectories", "burn_in", "seed", "threads",
    "on_failure", "reject_radius", "progress", "checkpoint", "mobility", "noise", "every",
    "unbiased",
)  # fmt: skip


class Failed(Exception):
    """The command has failed, but has a `result` to print."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result


def shield_minus_signs(argv: Sequence[str]) -> list[str]:
    """argparse takes -3,-3 and -x^2 for options, unless a space comes first."""
    shielded: list[str] = []
    for word in argv:
        if re.match(r"-(?!-|h$).", word) is None:
            shielded.append(word)
        elif shielded and re.fullmatch("--(out|plot|checkpoint)", shielded[-1]):
            shielded[-1] += f"={word}"
        else:
            shielded.append(f" {word}")
    return shielded


def number(text: str) -> int | float:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text.replace("−", "-"))
    raise argparse.ArgumentTypeError(f"{checks.shown(text.strip())} is not a number")


def method(text: str) -> Any:
    """A name, a repr, or a `Scheme` or its step in a file."""
    try:
        if ".py" in text.lower() and (found := from_file(text.strip())) is not None:
            return found if isinstance(found, Method) else Scheme(found)
        return parse(text)
    except (ValueError, TypeError, OSError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def list_of(item: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """Splits at the commas that are outside brackets."""

    def split(text: str) -> list[Any]:
        items, depth, start = [], 0, 0
        for i, character in enumerate(f"{text},"):
            depth += (character == "(") - (character == ")")
            if character == "," and (depth <= 0 or i == len(text)):
                items.append(item(text[start:i]))
                start = i + 1
        return items

    return split


def numbers(text: str) -> list[int | float]:
    """Split by commas or by spaces, and perhaps in brackets. With both, 0,5 could be ½."""
    inner = re.fullmatch(r"\s*(?:\[(.*)\]|\((.*)\)|(.*?))\s*", text, re.DOTALL)
    listed = "".join(inner.groups("") if inner else text).strip().removesuffix(",")
    return [number(item) for item in listed.split("," if "," in listed else None) or [""]]


def rows(text: str) -> Any:
    """As people type them, and as Python, NumPy and MATLAB print them."""
    parts = re.split(r"[\])]\s*[,;]?\s*[\[(]|;", text.strip())
    if any(text.count(a) != text.count(b) for a, b in ("[]", "()")):
        raise argparse.ArgumentTypeError(f"{checks.shown(text.strip())} has an unmatched bracket")
    found = [numbers(part.strip("[]() \t\n")) for part in parts if part.strip() or len(parts) == 1]
    return found if len(found) != 1 else found[0]


def array(text: str) -> Any:
    """A number, a vector or a matrix."""
    found = rows(text)
    return found[0] if len(found) == 1 else found


def coefficient(text: str) -> Any:
    """Numbers or formulas. The name of an object in a file stays text, until that file is run."""
    if ".py" in text.lower():
        return text
    with contextlib.suppress(argparse.ArgumentTypeError):
        return array(text)
    # Brackets group a formula's terms, so only square ones mark a list, as ; marks a matrix's rows.
    inner = re.fullmatch(r"\s*\[\s*(\[.*\])\s*\]\s*|\s*\[(.*)\]\s*", text, re.DOTALL)
    listed = inner[2] or re.sub(r"\]\s*,\s*\[", ";", inner[1][1:-1]) if inner else text
    found = [list_of(str.strip)(row) for row in listed.split(";")]
    if not all(map(all, found)):
        raise argparse.ArgumentTypeError(f"{checks.shown(text.strip())} has an empty entry")
    return found if len(found) > 1 else found[0] if len(found[0]) > 1 else found[0][0]


def add_machine(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=int, help="a whole number; by default one is drawn and printed")
    add("--threads", type=number, help="by default, all cores")
    add("--progress", action=argparse.BooleanOptionalAction, help="by default, in a terminal")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def add_physics(
    parser: argparse.ArgumentParser, lists: bool = False, default: str = DEFAULT
) -> None:
    values, methods = (numbers, list_of(method)) if lists else (number, method)
    add = parser.add_argument
    add("--kT", type=values, help="the temperature; by default 1. An SDE has none")
    add("--sigma", type=values, help="the noise, in place of --kT: sigma^2 = 2 kT")
    add(
        "--method",
        type=methods,
        help=f"a name from `fastpost list`, or model.py:step; by default {default}",
    )
    forms = (
        "a number, a diagonal as 1,2 or a matrix as '2,1;1,2', with any formulas; or model.py:name"
    )
    add("--mobility", type=coefficient, help=forms)
    add("--noise", choices=PERIODS, help="its precision; by default double, and single if tuned")
    add_machine(parser)


def add_checkpoint(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save to this file, and resume from it"
    )


def add_run(
    parser: argparse.ArgumentParser,
    lists: bool = False,
    usual: str = "by default 1, or 32 with --tune",
) -> None:
    add = parser.add_argument
    add("--h", type=numbers if lists else number, help="the step size")
    add("--T", type=number, help="the length of each trajectory, in time")
    add("--steps", type=number, help="the same in steps")
    add("--trajectories", type=number, help=usual)
    add("--burn-in", type=number, help="time that is run and discarded first")
    add("--on-failure", choices=("raise", "reject"), help="stop, or drop the trajectory")
    add("--reject-radius", type=number, help="leaving this ball counts as a failure")
    add_checkpoint(parser)
    add_physics(parser, lists)


def add_estimator(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--ensemble", action="store_true", help="average only the last points")
    add("--every", type=number, help="observe one point in this many")


@contextlib.contextmanager
def keywords(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Those that were given, with a client of the scheduler if there is one."""
    given = {name: value for name in _KEYWORDS if (value := vars(arguments).get(name)) is not None}
    if isinstance(text := given.get("mobility"), str) and (found := from_file(text)) is not None:
        given["mobility"] = found
    if arguments.scheduler is None:
        yield given
        return
    try:
        client = checks.optional("distributed", "dask").Client(arguments.scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise ValueError(f"no scheduler answers at {arguments.scheduler!r}: {error}") from error
    with client:
        yield {**given, "executor": client}


def saving(run: Callable[[], R], save: Callable[[R], None]) -> R:
    """Run and save, after Ctrl-C too. If saving fails, the result is still printed."""
    stop = None
    try:
        result = run()
    except Interrupted as interrupted:
        if interrupted.partial is None:
            raise
        stop, result = interrupted, interrupted.partial
    try:
        save(result)
    except OSError as error:
        raise Failed(f"the result could not be saved: {error}", result) from error
    if stop is not None:
        raise stop
    return result
