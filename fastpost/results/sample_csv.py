"""Samples as CSV. It reads them also after a spreadsheet or an editor has saved them again."""

import codecs
import collections
import csv
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..model.space import coordinate_name
from ..support.files import cell
from ..support.integers import arange
from ..support.names import Names

_SEPARATORS = ",;\t|"
_MAX_PREAMBLE = 1000  # Lines above the header.
_MAX_HEADER = 2**24  # Characters.
_NOTE = re.compile(r'("?)\s*#\s*(\w+)\s*:\s*')
_END_OF_CELL = re.compile(r'"?[ \xa0]*([,;\t|]|$)')
_COMMENT = re.compile(r'(^|\s)#[^"]*$')
_FEW_DIGITS = 12  # Nearly every number that we write has more.


def _columns(dim: int, notes: dict[str, Any]) -> list[str]:
    """A variable's column gets an underscore if its name is taken, and has no sign of a comment."""
    last = ["weight"] * _is_weighted(notes)
    if notes["format_version"] < 5:
        return ["trajectory", "t", *map(coordinate_name, range(dim)), *last]
    if (names := Names.from_text(notes["variables"])).size != dim:
        raise ValueError("its variables do not fit its draws")
    columns = dict.fromkeys(["trajectory", "t"])
    for label in names.labels:
        label = cell(" ".join(label.replace("#", " ").split()))
        while label in columns or label in last:
            label += "_"
        columns[label] = None
    return [*columns, *last]


def _is_weighted(notes: dict[str, Any]) -> bool:
    return bool(notes["weighted"]) if notes["format_version"] > 2 else notes["format_version"] == 2


def _has_box(notes: dict[str, Any]) -> bool:
    return bool(notes["boxed"]) if notes["format_version"] > 3 else notes["format_version"] == 3


def save(samples: Any, record: dict[str, Any], path: Path) -> None:
    count, draws, dim = samples.x.shape
    # No comma, so that a spreadsheet keeps each of these lines in one cell.
    final = " ".join(map(repr, samples.final.ravel().tolist()))

    def columns(m: int) -> list[np.ndarray]:
        return [samples.t, samples.x[m], *([samples.weights[m]] if _is_weighted(record) else [])]

    last = " ".join(map(repr, np.hstack([column[-1] for column in columns(-1)]).tolist()))
    notes = {**record, "trajectories": count, "draws": draws, "final": final, "last": last}
    notes |= {} if samples.box is None else {"box": " ".join(map(repr, samples.box.tolist()))}
    with path.open("w", encoding="utf-8", newline="") as file:
        for name, value in notes.items():
            file.write(f"# {name}: " + json.dumps(value).replace(",", r"\u002c") + "\n")
        csv.writer(file, lineterminator="\n").writerow(_columns(dim, record))
        for m in range(count):
            for start in range(0, draws, 2**14):
                rows = np.column_stack([v[start : start + 2**14] for v in columns(m)]).tolist()
                file.writelines(f"{m},{','.join(map(repr, row))}\n" for row in rows)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-32" if start == codecs.BOM_UTF32_LE else "utf-16"
    return {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(0), "utf-8-sig")


def _open(path: Path) -> TextIO:
    return path.open(encoding=_encoding(path), errors="replace")


def _cells(line: str, separator: str) -> list[str]:
    return [text.strip() for text in next(csv.reader([line], delimiter=separator))]


def _header(lines: Iterable[str]) -> tuple[list[str], list[str], str]:
    """The lines above the header, its names, and its separator."""
    above: list[str] = []
    for line in lines:
        if "trajectory" in line.lower() and len(line) < _MAX_HEADER:
            for separator in _SEPARATORS:
                names = _cells(line, separator)
                if {"trajectory", "t"} <= {name.lower() for name in names}:
                    return above, names, separator
        above.append(line)
        if len(above) > _MAX_PREAMBLE:
            break
    raise ValueError("it has no header with the columns trajectory and t")


def _position(column: str, names: list[str]) -> int:
    """Case counts only where it tells two columns apart."""
    if column not in names:
        column, names = column.lower(), [name.lower() for name in names]
    if names.count(column) != 1:
        raise ValueError(f"it has {names.count(column)} columns named {column}")
    return names.index(column)


def _positions(notes: dict[str, Any], names: list[str]) -> list[int]:
    """Those of our columns, among the names in the header."""
    dim = len(notes["final"].split()) // max(1, notes["trajectories"])
    return [_position(column, names) for column in _columns(dim, notes)]


def _notes(lines: list[str], separator: str) -> dict[str, Any]:
    """Lines that are not a name and one JSON value are someone's own comments."""
    notes: dict[str, Any] = {}
    for found in filter(None, map(_NOTE.search, lines)):
        quoted, name = bool(found[1]), found[2].lower().replace("kt", "kT")
        text = found.string[found.end() :]
        text = text.replace('""', '"') if quoted else text
        if separator != "," or quoted:  # We write no comma, so it is a decimal one.
            text = re.sub(r"(?<=\d),(?=\d)", ".", text)
        try:
            value, end = json.JSONDecoder().raw_decode(text)
        except ValueError:
            continue
        if _END_OF_CELL.match(text, end) and notes.setdefault(name, value) not in [value]:
            raise ValueError(f"its notes give {name} twice, as {notes[name]} and {value}")
    return notes


def _with_decimal_point(text: str) -> float:
    return float(text.replace("−", "-").strip().strip('"') or "nan")


def _with_decimal_comma(text: str) -> float:
    if "." in text:  # Either of the two might group digits.
        raise ValueError
    return _with_decimal_point(text.replace(",", "."))


def _data(lines: Iterable[str], separator: str, width: int, last: Any) -> Iterator[str]:
    """The rows that are not blank, without comments. It keeps the `last` few."""
    padding = separator + ' \t\xa0"\n'
    for line in lines:
        line = _COMMENT.sub("\n", line) if "#" in line else line
        if filled := line.rstrip(padding):
            if filled.count(separator) >= width and any(_cells(line, separator)[width:]):
                raise ValueError(f"the row {filled[:40]!r} has more cells than the header")
            last.append(line)
            yield line


def _is_cut(cells: list[str], whole: float | None) -> bool:
    """Whether the last of a column's cells has lost more than the others have by rounding.

    `whole` is its value as it was saved, which release 0.1.0 did not note.
    """
    *above, last = (Decimal(c.replace(",", ".").replace("−", "-") or "nan") for c in cells)
    finite = [number.as_tuple() for number in above if number.is_finite()]
    if not finite or not last.is_finite():
        return False
    digits = max(len(number.digits) for number in finite)
    if whole is None:
        return len(last.as_tuple().digits) < _FEW_DIGITS < digits
    unit = 10.0 ** min(0, *(int(number.exponent) for number in finite))
    rounding = 0.0 if digits > 15 else max(unit, 10.0 ** (1 - digits) * abs(whole))
    return abs(float(last) - whole) > rounding


def _read(path: Path, number: Any) -> tuple[dict[str, Any], np.ndarray]:
    with _open(path) as file:
        above, names, separator = _header(file)
        notes, last = _notes(above, separator), collections.deque[str](maxlen=8)
        positions = _positions(notes, names)
        rows = np.loadtxt(
            _data(file, separator, len(names), last), delimiter=separator, quotechar='"',
            comments=None, usecols=positions, converters=number, ndmin=2,
            encoding="utf-8",  # Without it, NumPy 1 gives the converter bytes.
        )  # fmt: skip
    if len(rows) != (saved := notes["trajectories"] * notes["draws"]):
        raise ValueError(f"it has {len(rows):,} rows, where {saved:,} were saved")
    if last and not last[-1].endswith("\n") and (end := len(names) - 1) in positions[1:]:
        k = positions.index(end) - 1
        whole = float(notes["last"].split()[k]) if "last" in notes else None
        if (k or whole) and _is_cut([_cells(line, separator)[end] for line in last], whole):
            raise ValueError("its last number has been cut short")
    return notes, rows


def notes_of(path: Path) -> dict[str, Any]:
    """Only its record, which says how to read the rest."""
    with _open(path) as file:
        return _notes([*itertools.islice(file, _MAX_PREAMBLE)], ",")


def _has_decimal_commas(path: Path) -> bool:
    with _open(path) as file:
        above, names, separator = _header(file)
        named = _positions(_notes(above, separator), names)
        rows = (_cells(line, separator) for line in itertools.islice(file, _MAX_PREAMBLE))
        return any("," in row[i] for row in rows for i in named if i < len(row))


def load(path: Path) -> dict[str, Any]:
    try:
        notes, rows = _read(path, None)  # NumPy's own conversion is far faster.
    except ValueError:
        notes, rows = _read(
            path, _with_decimal_comma if _has_decimal_commas(path) else _with_decimal_point
        )
    count, draws = notes["trajectories"], notes["draws"]
    rows = rows.reshape(count, draws, -1)
    in_order = (rows[:, :, 0] == arange(count)[:, None]) & (rows[:, :, 1] == rows[0, :, 1])
    if not (in_order.all() and (np.diff(rows[0, :, 1]) > 0).all()):
        raise ValueError("its rows have been changed or sorted")
    final = np.array(notes["final"].split(), dtype=float).reshape(count, -1)
    if not (np.isfinite(rows).all(axis=(1, 2)) | np.isnan(final[:, 0])).all():
        raise ValueError("some of its cells are empty, or not finite")
    x, t = rows[:, :, 2 : 2 + final.shape[1]].copy(), rows[0, :, 1].copy()
    weights = {"weights": rows[:, :, -1].copy()} if _is_weighted(notes) else {}
    box = {"box": np.array(notes["box"].split(), dtype=float)} if _has_box(notes) else {}
    return {**notes, "x": x, "t": t, "final": final, **weights, **box}
