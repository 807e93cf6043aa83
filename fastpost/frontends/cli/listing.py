"""List the problems, each with its observable, and the methods."""

import argparse

from ...methods.base import traits
from ...methods.names import DEFAULT, NAMED
from ...potentials import PROBLEMS, SDE_PROBLEMS
from .output import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(arguments: argparse.Namespace) -> Report:
    problems = {name: problem.description for name, problem in PROBLEMS.items()}
    methods = {
        name: ("implicit" if method.implicit else "explicit")
        + ", the default" * (name == DEFAULT)
        + ", with no bias; it needs the energy" * traits(method).is_exact
        for name, method in NAMED.items()
    }
    methods["post-midpoint"] += ", the default for an SDE"
    methods["pvd-2"] += ", the default for a mobility that varies"
    sdes = {name: problem.description for name, problem in SDE_PROBLEMS.items()}
    sections = {"problems": problems, "sdes": sdes, "methods": methods}
    text = "\n\n".join(
        "\n".join([f"{title}:", *(f"  {name:<21}{about}" for name, about in entries.items())])
        for title, entries in sections.items()
    )
    return Report(text, sections)
