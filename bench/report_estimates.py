"""The tables about `estimate`: how soon it answers, and how often it is right."""

from __future__ import annotations

from typing import Any

import numpy as np

from .tables import ALL, MEAN, Results, Rows, cases_of, column, geometric_mean, rounded, write_table


def _posteriors(marker: str, header: list[str], found: dict[str, list[Any]]) -> None:
    """Each case has the seconds of the peers, and then fastpost's. A peer may be missing."""
    gains = [min(filter(None, times[:-1])) / times[-1] for times in found.values()]
    rows = [
        [f"`{name}`", *(rounded(t) if t else "" for t in times), f"**{rounded(gain)}×**"]
        for (name, times), gain in zip(found.items(), gains, strict=True)
    ]

    def with_mean(rows: Rows) -> Rows:
        mean = rounded(geometric_mean(rows, -1))
        return [*rows, [MEAN, *[""] * (len(header) + 1), f"**{mean}×**"]]

    columns = ["posterior", *header, "fastpost", "sooner"]
    write_table("performance.md", marker, columns, rows, with_mean)


def _soonest(results: Results) -> None:
    found = cases_of(results, "test_soonest.py::test_posterior")
    peers = {name: (r["nuts"], r["nutpie"]) for name, r in found.items()}
    for marker, k in (("fine", 0), ("coarse", 1), ("cold", 0)):
        cold = marker == "cold"
        times = {
            name: [
                *(p and p["seconds"][k] + cold * p["compile"] for p in peers[name]),
                r["cold"] if cold else r["ours"][k],
            ]
            for name, r in found.items()
        }
        _posteriors(marker, ["BlackJAX", "nutpie"], times)
    usual = {name: [r["usual"], r["ours"][0]] for name, r in found.items()}
    _posteriors("usual", ["BlackJAX, untuned"], usual)
    rows = [
        [f"`{name}`", r["nuts"]["setting"][0], r["nutpie"]["setting"][0] if r["nutpie"] else "",
         f"{r['off']:.3f} sd"]
        for name, r in found.items()
    ]  # fmt: skip
    header = ["posterior", "BlackJAX", "nutpie", "fastpost from the reference, at most"]
    write_table("performance.md", "settings", header, rows)
    races = {
        "curved_well": ("`curved-well`, to 1e-4", "BlackJAX MALA"),
        "chain": ("The chain, to 0.1%", "OpenMM"),
    }
    rows = [
        [goal, f"{peer}: {r['peer']['setting']}", rounded(r["peer"]["seconds"]),
         rounded(r["ours"]), f"**{rounded(r['peer']['seconds'] / r['ours'])}×**"]
        for test, (goal, peer) in races.items()
        if (r := results.get(f"test_soonest.py::test_{test}"))
    ]  # fmt: skip
    header = ["problem", "peer", "its seconds", "fastpost's", "sooner"]
    write_table("performance.md", "races", header, rows)
    rows = [
        [f"`{name}`", *(f"{rounded(gain)}×" for gain in r.values())]
        for name, r in cases_of(results, "test_soonest.py::test_ingredients").items()
    ]
    header = ["problem", "mobility", "momentum", "control variates", "all that `tune` takes"]
    write_table("performance.md", "ingredients", header, rows)


def _calibration(shares: list[float]) -> list[Any]:
    return [sum(share <= 1 for share in shares), f"{np.median(shares):.2f}" if shares else ""]


def write(results: Results) -> None:
    _soonest(results)
    found = cases_of(results, "test_estimate.py::test_coverage[")
    rows = [
        [
            *(r[k] for k in ("case", "tolerance", "methods", "converged", "within")),
            *_calibration(r["shares"]), f"{r['median']:.2f}, {r['longest']:.2f}",
        ]
        for r in found.values()
    ]  # fmt: skip

    def with_totals(rows: Rows) -> Rows:
        """The median of all runs is known only if all were measured."""
        shares = [share for r in found.values() for share in r["shares"]]
        median = _calibration(shares)[1] if len(rows) == len(found) else ""
        return [
            *rows,
            [ALL, "", "", *(f"{column(rows, k).sum():.0f}" for k in (3, 4, 5)), median, ""],
        ]

    header = [
        "problem", "tolerance", "method chosen", "converged", "within the tolerance",
        "within `error`", "true error over `error`, median", "seconds: median, longest",
    ]  # fmt: skip
    write_table("estimate.md", "coverage", header, rows, with_totals)
