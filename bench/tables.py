"""Puts a table into a page of docs/, between its marker comments, and keeps its other rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

DOCS = Path(__file__).parent.parent / "docs"
Results = dict[str, dict[str, Any]]
Rows = list[list[str]]
TOTALS = MEAN, ALL = "geometric mean", "all"  # A row with such a name follows from the others.


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in line.strip()[1:-1].split(" | ")]


def _merged(old: Rows, new: list[Sequence[Any]]) -> Rows:
    """Each new row takes the place of the old one with its first cell, or else comes last."""
    rows, free = list(old), list(range(len(old)))
    for row in new:
        k = next((k for k in free if old[k][0] == str(row[0])), None)
        before = [""] * len(row) if k is None else old[k]
        cells = [
            kept if cell is None else str(cell) for cell, kept in zip(row, before, strict=True)
        ]
        if k is None:
            rows.append(cells)
        else:
            rows[k] = cells
            free.remove(k)
    return rows


def write_table(
    page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]],
    finish: Callable[[Rows], Rows] = list,
) -> Rows:  # fmt: skip
    """Put these rows among those that the page has, and give all. A cell of None stays as it is.

    `finish` derives whatever depends on all rows, such as their order or a last row of totals.
    """
    if not (measured := list(rows)):
        return []
    text = (DOCS / page).read_text("utf-8")
    if not (table := re.search(f"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", text)):
        raise ValueError(f"{page} has no table {name!r}; put its marker comments there")
    old = [*map(_cells, table[0].splitlines())]
    # Under other columns, the old rows would mean something else.
    kept = [row for row in old[2:] if row[0] not in TOTALS] if old[:1] == [list(header)] else []
    merged = finish(_merged(kept, measured))
    lines = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *merged])
    (DOCS / page).write_text(text[: table.start()] + lines + text[table.end() :], "utf-8")
    return merged


def rounded(value: float) -> str:
    """To two digits."""
    return f"{float(f'{value:.2g}'):,.0f}" if 10 <= value < 1e7 else f"{value:#.2g}".rstrip(".")


def column(rows: Rows, k: int) -> np.ndarray:
    """The last number in each cell of a column."""
    numbers = (re.findall(r"\d[\d,.]*(?:e[-+]\d+)?", row[k])[-1] for row in rows)
    return np.array([float(number.replace(",", "")) for number in numbers])


def geometric_mean(rows: Rows, k: int) -> float:
    return float(np.exp(np.log(column(rows, k)).mean()))


def cases_of(results: Results, prefix: str) -> Results:
    """The cases of one test, by their parameter."""
    return {
        k.removeprefix(prefix).strip("[]"): v for k, v in results.items() if k.startswith(prefix)
    }
