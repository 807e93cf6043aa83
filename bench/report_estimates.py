"""The tables about `estimate`: how soon it answers, and how often it is right."""

from __future__ import annotations

from typing import Any

import numpy as np

from .tables import Results, cases_of, write_table


def _rounded(value: float) -> str:
    """To two digits."""
    return f"{float(f'{value:.2g}'):,.0f}" if 10 <= value < 1e7 else f"{value:#.2g}"


def _posteriors(found: Results, marker: str, ours: Any, theirs: Any) -> None:
    """`ours` and `theirs` pick the seconds from a case, and from a peer's part of it."""
    rows, gains = [], []
    for name, r in found.items():
        peers = [theirs(r[peer]) if r[peer] else np.inf for peer in ("nuts", "nutpie")]
        gains.append(min(peers) / ours(r))
        seconds = [_rounded(t) if t < np.inf else "" for t in (*peers, ours(r))]
        rows.append([f"`{name}`", *seconds, f"**{_rounded(gains[-1])}×**"])
    if rows:
        rows.append(
            ["geometric mean", "", "", "", f"**{_rounded(np.exp(np.log(gains).mean()))}×**"]
        )
    header = ["posterior", "BlackJAX", "nutpie", "fastpost", "sooner than the faster"]
    write_table("time-to-answer.md", marker, header, rows)


def _soonest(results: Results) -> None:
    found = cases_of(results, "test_soonest.py::test_posterior")
    _posteriors(found, "fine", lambda r: r["ours"][0], lambda r: r["seconds"][0])
    _posteriors(found, "coarse", lambda r: r["ours"][1], lambda r: r["seconds"][1])
    _posteriors(found, "cold", lambda r: r["cold"], lambda r: r["seconds"][0] + r["compile"])
    rows = [
        [f"`{name}`", r["nuts"]["setting"][0], r["nutpie"]["setting"][0] if r["nutpie"] else "",
         f"{r['off']:.3f} sd"]
        for name, r in found.items()
    ]  # fmt: skip
    header = ["posterior", "BlackJAX", "nutpie", "fastpost from the reference, at most"]
    write_table("time-to-answer.md", "settings", header, rows)
    races = {
        "curved_well": ("`curved-well`, to 1e-4", "BlackJAX MALA"),
        "chain": ("The chain, to 0.1%", "OpenMM"),
    }
    rows = [
        [goal, f"{peer}: {r['peer']['setting']}", _rounded(r["peer"]["seconds"]),
         _rounded(r["ours"]), f"**{_rounded(r['peer']['seconds'] / r['ours'])}×**"]
        for test, (goal, peer) in races.items()
        if (r := results.get(f"test_soonest.py::test_{test}"))
    ]  # fmt: skip
    header = ["problem", "peer", "its seconds", "fastpost's", "sooner"]
    write_table("time-to-answer.md", "races", header, rows)
    rows = [
        [f"`{name}`", *(f"{_rounded(gain)}×" for gain in r.values())]
        for name, r in cases_of(results, "test_soonest.py::test_ingredients").items()
    ]
    header = ["problem", "mobility", "momentum", "control variates", "all that `tune` takes"]
    write_table("time-to-answer.md", "ingredients", header, rows)


def write(results: Results) -> None:
    _soonest(results)
    rows = [
        [
            *(r[k] for k in ("case", "tolerance", "methods", "converged", "within")),
            f"{r['median']:.1f}, {r['longest']:.1f}",
        ]
        for r in cases_of(results, "test_estimate.py::test_coverage").values()
    ]
    header = ["problem", "tolerance", "method chosen", "converged", "of those, truly within"]
    write_table("estimate.md", "coverage", [*header, "seconds: median, longest"], rows)
