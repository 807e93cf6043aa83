"""The tables of docs/more-than-means.md."""

from __future__ import annotations

from .tables import ALL, MEAN, Results, Rows, cases_of, column, geometric_mean, rounded, write_table

_PAGE = "more-than-means.md"


def _promise(results: Results) -> None:
    rows = [
        [
            f"`{r['kind']}`: {r['case']}", r["tolerance"], r["converged"], r["within"],
            f"{r['held']:.0%}", rounded(r["seconds"]),
        ]
        for r in cases_of(results, "test_derived.py::test_promise").values()
    ]  # fmt: skip

    def with_total(rows: Rows) -> Rows:
        sums = [f"{column(rows, k).sum():.0f}" for k in (2, 3)]
        return [*rows, [ALL, "", *sums, f"{column(rows, 4).mean():.0f}%", ""]]

    header = ["problem", "tolerance", "converged", "within the tolerance", "values within `error`"]
    write_table(_PAGE, "promise", [*header, "seconds, median"], rows, with_total)


def _evidence(results: Results) -> None:
    rows = [
        [
            f"`{name}`", r["parameters"], *(rounded(r[k]) for k in ("dynesty", "nautilus", "ours")),
            f"**{rounded(min(r['dynesty'], r['nautilus']) / r['ours'])}×**",
            f"{r['log Z']:.3f}, {r['its log Z']:.3f}",
        ]
        for name, r in cases_of(results, "test_derived.py::test_evidence").items()
    ]  # fmt: skip

    def with_mean(rows: Rows) -> Rows:
        return [*rows, [MEAN, "", "", "", "", f"**{rounded(geometric_mean(rows, 5))}×**", ""]]

    header = ["model", "parameters", "dynesty", "nautilus", "fastpost", "sooner"]
    write_table(_PAGE, "evidence", [*header, "log Z: fastpost, nautilus"], rows, with_mean)


def write(results: Results) -> None:
    _promise(results)
    _evidence(results)
    if r := results.get("test_derived.py::test_restraint"):
        scaled = r["their seconds"] * (r["their error"] / r["error"]) ** 2
        theirs = f"{r['theirs']:.2f} ± {r['their error']:.2f}", rounded(r["their seconds"])
        rows = [
            ["fastpost", f"{r['ours']:.2f} ± {r['error']:.2f}", *[rounded(r["seconds"])] * 2],
            ["OpenMM and pymbar", *theirs, rounded(scaled)],
        ]
        write_table(
            _PAGE, "restraint", ["", "ΔF/kT, at 95%", "seconds", "at fastpost's error"], rows
        )
    if r := results.get("test_derived.py::test_melting"):
        row = [r["count"], r["converged"], r["agree"], rounded(r["seconds"])]
        header = ["temperatures", "converged", "agree with Monte Carlo, at 95%", "seconds in all"]
        write_table(_PAGE, "melting", header, [row])
