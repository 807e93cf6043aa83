"""Samples as CSV. It reads them also after a spreadsheet or an editor has saved them again."""

import codecs
import collections
import csv
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..integers import arange

_SEPARATORS = ",;\t|"
_MAX_PREAMBLE = 1000  # Lines above the header.
_MAX_HEADER = 2**24  # Characters.
_NOTE = re.compile(r'("?)\s*#\s*(\w+)\s*:\s*')
_FULL_DIGITS = 12  # Nearly every number that we write is longer.


def _columns(dim: int) -> list[str]:
    return ["trajectory", "t", *(f"x{i + 1}" for i in range(dim))]


def save(samples: Any, record: dict[str, Any], path: Path) -> None:
    count, draws, dim = samples.x.shape
    # No comma, so that a spreadsheet keeps each of these lines in one cell.
    final = " ".join(map(repr, samples.final.ravel().tolist()))
    last = repr(float(samples.x[-1, -1, -1]))
    notes = {**record, "trajectories": count, "draws": draws, "final": final, "last": last}
    with path.open("w", encoding="utf-8", newline="") as file:
        for name, value in notes.items():
            file.write(f"# {name}: " + json.dumps(value).replace(",", r"\u002c") + "\n")
        file.write(",".join(_columns(dim)) + "\n")
        for m, x in enumerate(samples.x):
            for start in range(0, draws, 2**14):
                rows = np.column_stack([v[start : start + 2**14] for v in (samples.t, x)]).tolist()
                file.writelines(f"{m},{','.join(map(repr, row))}\n" for row in rows)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-32" if start == codecs.BOM_UTF32_LE else "utf-16"
    return {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(0), "utf-8-sig")


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]


def _header(lines: Iterable[str]) -> tuple[list[str], list[str], str]:
    """The lines above the header, its names, and its separator."""
    above: list[str] = []
    for line in lines:
        if "trajectory" in line.lower() and len(line) < _MAX_HEADER:
            for separator in _SEPARATORS:
                if {"trajectory", "t"} <= {*(names := _cells(line.lower(), separator))}:
                    return above, names, separator
        above.append(line)
        if len(above) > _MAX_PREAMBLE:
            break
    raise ValueError("it has no header with the columns trajectory and t")


def _notes(lines: list[str], separator: str) -> dict[str, Any]:
    notes = {}
    for line in lines:
        if found := _NOTE.search(line):
            text = line[found.end() :].replace('""', '"') if found[1] else line[found.end() :]
            if separator != "," or found[1]:  # We write no comma, so it is a decimal one.
                text = re.sub(r"(?<=\d),(?=\d)", ".", text)
            name = found[2].lower().replace("kt", "kT")
            try:
                notes[name] = json.JSONDecoder().raw_decode(text)[0]
            except ValueError:
                continue  # Someone's own comment. A note that is needed will be missed.
    return notes


def _number(text: str) -> float:
    """With a decimal comma. Beside a point, either of the two might group digits."""
    if "." in text:
        raise ValueError
    return _spelled(text.replace(",", "."))


def _spelled(text: str) -> float:
    return float(text.replace("−", "-").strip().strip('"') or "nan")


def _data(lines: Iterable[str], separator: str, width: int, last: Any) -> Iterator[str]:
    """The rows that are not blank. It keeps the `last` two."""
    padding = separator + ' \xa0"\n'
    for line in lines:
        if (filled := line.rstrip(padding)) and not line.startswith("#"):
            if filled.count(separator) >= width and any(_cells(line, separator)[width:]):
                raise ValueError(f"the row {filled[:40]!r} has more cells than the header")
            last.append(line)
            yield line


def _read(path: Path, number: Any) -> tuple[dict[str, Any], np.ndarray]:
    with path.open(encoding=_encoding(path), errors="replace") as file:
        above, names, separator = _header(file)
        notes, last = _notes(above, separator), collections.deque[str](maxlen=2)
        dim = len(notes["final"].split()) // max(1, notes["trajectories"])
        for name in _columns(dim):
            if names.count(name) != 1:
                raise ValueError(f"it has {names.count(name)} columns named {name}")
        rows = np.loadtxt(
            _data(file, separator, len(names), last), delimiter=separator, quotechar='"',
            comments=None, usecols=[*map(names.index, _columns(dim))], converters=number, ndmin=2,
            encoding="utf-8",  # Without it, NumPy 1 gives the converter bytes.
        )  # fmt: skip
    if last and not last[-1].endswith("\n") and names[-1] == f"x{dim}":
        before, text = (_cells(line, separator)[-1] for line in (last[0], last[-1]))
        whole = notes.get("last")  # Release 0.1.0 did not write it.
        cut = whole != text and whole.startswith(text) if whole else len(text) < _FULL_DIGITS
        if cut and (whole or len(before) > _FULL_DIGITS):
            raise ValueError("its last number has been cut short")
    return notes, rows


def notes_of(path: Path) -> dict[str, Any]:
    """Only its record, which says how to read the rest."""
    with path.open(encoding=_encoding(path), errors="replace") as file:
        return _notes([line for _, line in zip(range(_MAX_PREAMBLE), file, strict=False)], ",")


def load(path: Path) -> dict[str, Any]:
    errors = []
    for number in (None, _spelled, _number):  # The first is far faster.
        try:
            notes, rows = _read(path, number)
            break
        except (ValueError, csv.Error) as error:
            errors.append(error)
    else:
        commas = re.search(
            r"string '[^',]*\d,\d", str(errors[0])
        )  # Then the fault lies further on.
        raise ValueError(str(errors[-1 if commas else 0]))
    count, draws = notes["trajectories"], notes["draws"]
    if len(rows) != count * draws:
        raise ValueError(f"it has {len(rows):,} rows, where {count * draws:,} were saved")
    rows = rows.reshape(count, draws, -1)
    in_order = (rows[:, :, 0] == arange(count)[:, None]) & (rows[:, :, 1] == rows[0, :, 1])
    if not (in_order.all() and (np.diff(rows[0, :, 1]) > 0).all()):
        raise ValueError("its rows have been changed or sorted")
    final = np.array(notes["final"].split(), dtype=float).reshape(count, -1)
    if not (np.isfinite(rows).all(axis=(1, 2)) | np.isnan(final[:, 0])).all():
        raise ValueError("some of its cells are empty, or not finite")
    return {**notes, "x": rows[:, :, 2:].copy(), "t": rows[0, :, 1].copy(), "final": final}
