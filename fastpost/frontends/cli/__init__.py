"""The `fastpost` command. Exit status: 0; 1 for a failed run; 2 for bad input; 130 for Ctrl-C."""

import argparse
import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from ..._version import __version__
from ...support.errors import TrajectoryError
from . import (
    average,
    correlation,
    draw,
    estimate,
    first_passage,
    free_energy,
    histogram,
    listing,
    log_partition,
    paper,
    quantiles,
    response,
    sample,
    sweep,
    tune,
)
from .options import Failed, shield_minus_signs
from .output import show

_COMMANDS = {
    "estimate": estimate, "quantiles": quantiles, "response": response,
    "log-partition": log_partition, "draw": draw, "free-energy": free_energy, "tune": tune,
    "average": average, "sample": sample, "histogram": histogram, "sweep": sweep,
    "correlation": correlation, "first-passage": first_passage, "paper": paper, "list": listing,
}  # fmt: skip
_FAILURES = (TrajectoryError, Failed, MemoryError, TimeoutError)  # Any other error is bad input.


def _parser() -> argparse.ArgumentParser:
    about = "Averages over a Gibbs density exp(-V/kT), or over the stationary state of any SDE."
    parser = argparse.ArgumentParser(prog="fastpost", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fastpost {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        text = module.__doc__
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


@contextlib.contextmanager
def _terminable() -> Iterator[None]:
    """Batch schedulers send SIGTERM. Treat it as Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _run(arguments: argparse.Namespace) -> tuple[Any, int]:
    """The result, if there is one, and the exit status."""
    try:
        # Whatever a user's model prints must not mix with the result.
        with _terminable(), contextlib.redirect_stdout(sys.stderr):
            return _COMMANDS[arguments.command].run(arguments), 0
    except KeyboardInterrupt as stop:
        print(f"fastpost: {str(stop) or 'interrupted'}", file=sys.stderr)
        return getattr(stop, "partial", None), 130
    except (*_FAILURES, ValueError, TypeError, ImportError, OSError) as error:
        print(f"fastpost: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return getattr(error, "result", None), 1 if isinstance(error, _FAILURES) else 2


def main(argv: Sequence[str] | None = None) -> int:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    arguments = _parser().parse_args(shield_minus_signs(sys.argv[1:] if argv is None else argv))
    warned: list[str] = []

    def note(message: Any, *rest: Any) -> None:
        warned.append(str(message))
        print(f"fastpost: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        result, status = _run(arguments)
    try:
        if result is not None:
            show(result, warned, arguments.json, vars(arguments).get("explain", False))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status
