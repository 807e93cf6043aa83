"""A samples CSV as a spreadsheet or an editor saves it again."""

import csv
import io

import pytest

import fastpost as fp
from tests.common import OU, unwarned
from tests.results.test_files import DATA, assert_equal_samples


@pytest.fixture(scope="module", params=["released", "new"])
def saved(request, tmp_path_factory):
    if request.param == "released":
        return DATA / "samples-v1.csv"
    path = tmp_path_factory.mktemp("csv") / "samples.csv"
    run = {"x0": [1, 2], "h": 0.1, "steps": 6, "trajectories": 2, "seed": 2**70}
    fp.sample(fp.Potential.from_energy("x^2 + y^2"), method=fp.Theta(0, 0.1), **run).save(path)
    return path


def resaved(text, edit=lambda row: row, header=None, **dialect):
    """As a spreadsheet does: each note is one cell, in a row as wide as the others."""
    notes = [line for line in text.splitlines() if line.startswith("#")]
    names, *rows = (line.split(",") for line in text.splitlines()[len(notes) :])
    table = [(header or edit)(names), *map(edit, rows)]
    padded = [[note, *[""] * (len(table[0]) - 1)] for note in notes]
    csv.writer(out := io.StringIO(), **dialect).writerows(padded + table)
    return out.getvalue()


def commas(row):
    return [cell.replace(".", ",") for cell in row]


SAME = {
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "no final newline": lambda text: text.rstrip(),
    "padded": resaved,
    "quoted": lambda text: resaved(text, quoting=csv.QUOTE_ALL),
    "semicolons": lambda text: resaved(text, commas, delimiter=";"),
    "replaced throughout": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: resaved(text, commas),
    "tabs": lambda text: resaved(text, delimiter="\t").encode("utf-16"),
    "capitals": lambda text: resaved(text, header=lambda row: [name.upper() for name in row]),
    "reordered": lambda text: resaved(text, lambda row: row[::-1]),
    "extra column": lambda text: resaved(text, lambda row: ["é, #1", *row]).encode("cp1252"),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "comments": lambda text: "# kT: 2 was tried too\n" + text.rstrip() + "  # The end.\n\t\n",
    "a column T": lambda text: resaved(text, lambda row: [*row, "300"], lambda row: [*row, "T"]),
    "blank rows": lambda text: "My samples\n" + text.replace("\n", "\n\n,,\n \n"),
}
CHANGED = {
    "lost row": (lambda text: text[: text.rstrip().rindex("\n")], "rows, where"),
    "cut number": (lambda text: text[:-9], "cut short"),
    "cut with commas": (lambda text: resaved(text, commas, delimiter=";")[:-12], "cut short"),
    "cut in another order": (lambda text: resaved(text, lambda r: r[:2] + r[:1:-1])[:-12], "cut"),
    "two values": (lambda text: "# kT: 2\n" + text, "kT twice"),
    "lost column": (lambda text: resaved(text, lambda row: row[:-1]), "0 columns named x"),
    "two columns of a name": (lambda text: resaved(text, lambda row: row + row[-1:]), "2 columns"),
    "emptied cell": (lambda text: text[: text.rindex(",") + 1] + "\n", "empty"),
    "split cell": (lambda text: ",".join(text.rsplit(".", 1)), "more cells than the header"),
    "sorted": (lambda text: text.replace("\n0,", "\n2,").replace("\n1,", "\n0,"), "or sorted"),
}


def written(tmp_path, content):
    path = tmp_path / "edited.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@unwarned
@pytest.mark.parametrize("name", SAME)
def test_it_gives_the_same_samples(saved, name, tmp_path):
    loaded = fp.Samples.load(written(tmp_path, SAME[name](saved.read_text())))
    assert_equal_samples(loaded, original := fp.Samples.load(saved))
    assert loaded.seed == original.seed


@unwarned
@pytest.mark.parametrize("name", CHANGED)
def test_what_has_lost_data_is_refused(saved, name, tmp_path):
    edit, message = CHANGED[name]
    with pytest.raises(ValueError, match=message):
        fp.Samples.load(written(tmp_path, edit(saved.read_text())))


@unwarned
@pytest.mark.parametrize("form", ["{:.15g}", "{:.6g}", "{:.3f}"])
def test_rounded_numbers_without_a_final_newline_are_not_cut(form, tmp_path):
    for seed in range(20):
        samples = fp.sample(OU, x0=1, h=0.1, steps=9, seed=seed)
        samples.save(path := tmp_path / "samples.csv")
        text = resaved(path.read_text(), lambda row: [form.format(float(c)) for c in row], list)
        loaded = fp.Samples.load(written(tmp_path, text.rstrip()))
        assert loaded.x == pytest.approx(samples.x, abs=1e-3)
