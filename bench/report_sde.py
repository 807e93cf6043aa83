"""The tables of docs/sde.md and docs/times.md."""

from __future__ import annotations

from .tables import ALL, Results, Rows, cases_of, column, rounded, write_table

_PAGE = "sde.md"


def _steps(results: Results) -> None:
    rows = [
        [
            f"`{name}`", r["noise"], f"{r['C']:.3g}",
            *(f"{r[k]:.3g} (**{r['C'] / r[k]:.1f}×**)" for k in ("double", "single")),
        ]
        for name, r in cases_of(results, "test_sde.py::test_step").items()
    ]  # fmt: skip
    write_table(_PAGE, "steps", ["problem", "g", "C", "double noise", "single noise"], rows)


def _races(results: Results) -> None:
    def sooner(ours: float, theirs: float) -> str:
        return f"{rounded(ours)} (**{rounded(theirs / ours)}×**)"

    found = cases_of(results, "test_sde.py::test_diffrax")
    header = ["problem", "Diffrax's best", "its seconds", "`estimate`", "without control variates"]
    for kind, columns in (("absolute", header[:-1]), ("relative", header)):
        rows = [
            [
                f"`{name}`", f"`{r['solver']}`, h = {r['h']:.2g}", rounded(r["theirs"]),
                *(sooner(r[k], r["theirs"]) for k in ("ours", "plain") if k in r),
            ]
            for name, r in ((name, both[kind]) for name, both in found.items())
        ]  # fmt: skip
        write_table(_PAGE, kind, columns, rows)


def _promise(results: Results) -> None:
    rows = [
        [
            f"`{r['name']}`{'' if r['controls'] else ', no control variates'}", f"{r['rtol']:.1%}",
            r["converged"], r["within"], r["held"],
        ]
        for r in cases_of(results, "test_sde.py::test_promise").values()
    ]  # fmt: skip

    def with_total(rows: Rows) -> Rows:
        return [*rows, [ALL, "", *(f"{column(rows, k).sum():.0f}" for k in (2, 3, 4))]]

    header = ["problem", "tolerance", "converged", "within the tolerance", "within `error`"]
    write_table(_PAGE, "promise", header, rows, with_total)


def write(results: Results) -> None:
    _steps(results)
    _races(results)
    _promise(results)
    rows = [
        [h, f"{r['ours']:+.1%} ± {r['stderr']:.1%}", f"{r['plain']:+.1%}"]
        for h, r in cases_of(results, "test_sde.py::test_passage").items()
    ]
    write_table("times.md", "passage", ["h", "`first_passage`", "a plain count of steps"], rows)
