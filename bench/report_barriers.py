"""The tables of the page on barriers."""

from __future__ import annotations

from typing import Any

from .tables import Results, cases_of, write_table

_TESTS = "test_barriers.py::test_"
_SECONDS = "seconds: median, longest"


def _counts(r: dict[str, Any]) -> list[Any]:
    return [r["converged"], r["within"], f"{r['median']:.1f}, {r['longest']:.1f}"]


def write(results: Results) -> None:
    found = cases_of(results, _TESTS + "tempering").values()
    header = ["problem", "`rtol`", "converged", "truly within", _SECONDS]
    write_table(
        "barriers.md", "tempering", header, ([r["case"], r["rtol"], *_counts(r)] for r in found)
    )
    found = cases_of(results, _TESTS + "profile").values()
    rows = [[r["case"].capitalize(), f"{r['height']:.0f} kT", *_counts(r)] for r in found]
    write_table(
        "barriers.md", "profiles", ["along", "height", "converged", "holds", _SECONDS], rows
    )
    if sides := results.get(_TESTS + "alanine_beside_metadynamics"):
        ratio = sides["OpenMM"]["seconds"] / sides["fastpost"]["seconds"]
        rows = [
            [
                name, f"{r['odds']:.2f} ± {r['stderr']:.2f}", f"{r['before']:.1f} s",
                f"{r['steps'] / 1e6:.1f} million", f"{r['us']:#.3g}",
                f"{r['seconds']:.0f} s" + f" (**{ratio:.1f}×**)" * (name == "fastpost"),
            ]
            for name, r in sides.items()
        ]  # fmt: skip
        header = ["tool", "all its runs give", "tuning or filling", "steps", "µs a step", "time"]
        write_table("barriers.md", "alanine", header, rows)
