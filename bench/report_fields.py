"""The tables of the page on fields."""

from __future__ import annotations

import math
from typing import Any

from .tables import Results, cases_of, write_table

_TESTS = "test_fields.py::test_"
_FORMS = {"Inverse": "sparse", "LowRank": "low rank", "ndarray": "an array", "float": "none"}


def _seconds(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 20 else f"{seconds:,.0f} s"


def _ours(r: dict[str, Any]) -> str:
    if r["converged"] < r["seeds"]:
        return f"no answer in {r['longest']:.0f} s"
    return _seconds(r["median"])


def _peer(r: dict[str, Any]) -> str:
    return _seconds(r["seconds"]) if math.isfinite(r["seconds"]) else f"{r['error']:.1%} off"


def _beside_blackjax(results: Results) -> None:
    found = cases_of(results, _TESTS + "beside_blackjax")
    if found.keys() != {"line", "square"}:
        return
    both = found["line"], found["square"]
    ways, peers = both[0]["ours"], both[0]["peers"]
    rows = [[way, *(_ours(r["ours"][way]) for r in both)] for way in ways]
    rows += [[f"BlackJAX's {peer}", *(_peer(r["peers"][peer]) for r in both)] for peer in peers]
    ratios = (
        min(peer["seconds"] for peer in r["peers"].values()) / r["ours"][next(iter(ways))]["median"]
        for r in both
    )
    rows.append(["With no hint, sooner than the faster peer", *(f"**{k:#.2g}×**" for k in ratios)])
    rows[-1] = [cell.replace(".×", "×") for cell in rows[-1]]
    write_table("fields.md", "soonest", ["way", "the line", "the square"], rows)


def write(results: Results) -> None:
    _beside_blackjax(results)
    rows = [
        [
            r["case"], _FORMS[r["mobility"]], f"{r['within']} of {r['seeds']}",
            f"{r['median']:.1f}, {r['longest']:.1f}", f"{r['peak'] / 1e9:.2f} GB",
        ]
        for r in cases_of(results, _TESTS + "grids").values()
    ]  # fmt: skip
    header = ["field", "mobility", "truly within", "seconds: median, longest", "peak memory"]
    write_table("fields.md", "grids", header, rows)
    rows = [
        [r["case"], *(f"{1e3 * r[k]:.3g} ms" for k in ("step", "usual", "best"))]
        for r in cases_of(results, _TESTS + "trapezoid_beside_superlu").values()
    ]
    header = ["grid", "our step", "`splu`", "`splu` with its best settings"]
    write_table("fields.md", "superlu", header, rows)
