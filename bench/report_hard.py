"""The tables of the page on hard posteriors."""

from __future__ import annotations

import math
from typing import Any

from .tables import MEAN, Results, Rows, cases_of, geometric_mean, rounded, write_table

_PAGE, _TESTS = "hard-posteriors.md", "test_hard.py::test_"
_STARTS = "given", "none", "random"


def _peer(r: dict[str, Any] | None) -> str | None:
    if r is None:
        return None
    if not math.isfinite(r["seconds"]):
        return "biased"
    faults = ["biased"] * (r.get("bias", 0) > 0) + ["diverges"] * (r.get("diverged", 0) > 0)
    return rounded(r["seconds"]) + f" ({', '.join(faults)})" * bool(faults)


def _right(results: Results) -> None:
    rows = [
        [
            f"`{name}`", *(f"{r[k]['right']} of {r[k]['runs']}" for k in (*_STARTS, "coarse")),
            rounded(max(r[k]["longest"] for k in _STARTS)),
            f"{max(r[k]['off'] for k in _STARTS):.3f}, {r['coarse']['off']:.2f}",
        ]
        for name, r in cases_of(results, _TESTS + "converges").items()
    ]  # fmt: skip
    header = ["posterior", "from `x0`", "from no start", "from random starts", "to 0.1 sd"]
    write_table(_PAGE, "right", [*header, "seconds, at most", "sd off, at most"], rows)


def _soonest(results: Results) -> None:
    rows = []
    for name, r in cases_of(results, _TESTS + "beside_peers").items():
        best = min(peer["seconds"] for peer in (r["tuned"], r["nutpie"]) if peer)
        peers = (_peer(r[way]) for way in ("usual", "tuned", "nutpie", "mclmc"))
        ratios = (f"**{rounded(s / r['ours'])}×**" for s in (r["usual"]["seconds"], best))
        rows.append([f"`{name}`", *peers, rounded(r["ours"]), *ratios])

    def with_mean(rows: Rows) -> Rows:
        means = (f"**{rounded(geometric_mean(rows, k))}×**" for k in (6, 7))
        return [*rows, [MEAN, *[""] * 5, *means]]

    header = ["posterior", "usual NUTS", "tuned NUTS", "nutpie", "MCLMC", "fastpost"]
    header += ["sooner than usual NUTS", "than the faster of tuned NUTS and nutpie"]
    write_table(_PAGE, "soonest", header, rows, with_mean)


def _both_forms(seconds: list[float]) -> list[str | None]:
    return [_peer({"seconds": s}) for s in (seconds[0], min(seconds))] if seconds else [None] * 2


def _draws(results: Results) -> None:
    rows = [
        [f"`{name}`", *_both_forms(r["nutpie"]), rounded(r["ours"]), f"{r['ess']:,.0f}"]
        for name, r in cases_of(results, _TESTS + "draws").items()
    ]
    header = ["posterior", "nutpie, as it is written", "nutpie, in its better form", "`draw`"]
    write_table(_PAGE, "draws", [*header, "least `ess` of `draw`, by ArviZ"], rows)
    rows = [
        ["The share with x₁ < −5", f"{r['share']:.4f} ± {r['stderr']:.4f}", f"{r['exact']:.4f}"]
        for r in cases_of(results, _TESTS + "the_neck_of_the_funnel").values()
    ]
    write_table(_PAGE, "neck", ["`funnel`", "`draw`, over 100 seeds", "exact"], rows)


def write(results: Results) -> None:
    _right(results)
    _soonest(results)
    _draws(results)
