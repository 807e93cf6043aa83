"""Tables of text, for a terminal and for a notebook."""

import html
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..support.names import Names

_ROWS = 60  # A table with more shows only the first entries of each array.
_EACH = 6


class Table(NamedTuple):
    """Its first row is the header. The first `left` columns are text, and the others numbers."""

    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    left: int = 1

    def __str__(self) -> str:
        rows = [[" ".join(cell.split()) for cell in row] for row in self.rows]
        widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
        lines = [
            "  ".join(
                cell.ljust(widths[k]) if k < self.left else cell.rjust(widths[k])
                for k, cell in enumerate(row)
            ).rstrip()
            for row in rows
        ]
        return "\n".join([*lines, *self.notes])

    def html(self) -> str:
        def cell(i: int, k: int, text: str) -> str:
            tag, side = "td" if i else "th", "left" if k < self.left else "right"
            # A notebook would read the text between two dollar signs as mathematics.
            safe = html.escape(text).replace("$", "<span>$</span>")
            return f'<{tag} style="text-align: {side}">{safe}</{tag}>'

        head, *body = (
            f"<tr>{''.join(cell(i, k, text) for k, text in enumerate(row))}</tr>"
            for i, row in enumerate(self.rows)
        )
        notes = "<br>".join(map(html.escape, self.notes))
        return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table><p>{notes}</p>"


def to_third_digit(values: Sequence[float], scale: float) -> list[str]:
    """Numbers that all end at the third digit of the scale."""
    if not 1e-7 < scale < 1e9:
        return [f"{value:.4g}" for value in values]
    return [f"{value:.{max(0, 2 - math.floor(math.log10(scale)))}f}" for value in values]


def shown_entries(names: Names) -> tuple[list[int], list[str]]:
    """The entries that a table has room for, and a note on any others."""
    spans = [range(span.start, span.stop) for span in names.spans.values()]
    most = _ROWS if names.size <= _ROWS else max(_EACH, _ROWS // 3 // len(spans))
    shown = [i for span in spans for i in span[:most]][: 2 * _ROWS]
    more = names.size - len(shown)
    return shown, [f"... and {more:,} more values; index the result by a name for all"] * bool(more)
