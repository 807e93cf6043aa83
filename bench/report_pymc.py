"""The tables of PyMC's models and of long loops."""

from __future__ import annotations

from .tables import MEAN, Results, Rows, cases_of, geometric_mean, rounded, write_table


def write(results: Results) -> None:
    rows = []
    for name, r in cases_of(results, "test_pymc.py::test_draws").items():
        times = ((r["nutpie"][when], r["ours"][when]) for when in ("cold", "warm"))
        cells = [(rounded(a), rounded(b), f"**{rounded(a / b)}×**") for a, b in times]
        rows.append([f"`{name}`", *cells[0], *cells[1]])

    def with_mean(rows: Rows) -> Rows:
        cold, warm = (f"**{rounded(geometric_mean(rows, k))}×**" for k in (3, 6))
        return [*rows, [MEAN, "", "", cold, "", "", warm]]

    header = ["nutpie, cold", "fastpost", "sooner", "nutpie, warm", "fastpost", "sooner"]
    write_table("pymc.md", "draws", ["model", *header], rows, with_mean)
    rows = [
        [name, f"{r['built']:.1f} s", f"{r['compiled']:.1f} s"]
        for name, r in cases_of(results, "test_pymc.py::test_loop").items()
    ]
    write_table("performance.md", "loops", ["loop", "built", "with its first gradient"], rows)
