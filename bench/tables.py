"""Puts a table into a page of docs/, between its marker comments."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"
Results = dict[str, dict[str, Any]]


def write_table(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    ]
    if len(lines) > 2:
        path, marked = DOCS / page, f"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
        path.write_text(
            re.sub(marked, "\n".join(lines) + "\n", path.read_text("utf-8"), count=1), "utf-8"
        )


def cases_of(results: Results, prefix: str) -> Results:
    """The cases of one test, by their parameter."""
    return {
        k.removeprefix(prefix).strip("[]"): v for k, v in results.items() if k.startswith(prefix)
    }
