"""A partial run of the benchmarks rewrites only the rows that it measured."""

import shutil

import pytest

from bench import report, tables


@pytest.fixture
def rewritten(tmp_path, monkeypatch):
    """A function from results to the lines of the docs that they removed, and that they added."""
    docs = shutil.copytree(tables.DOCS, tmp_path / "docs")
    for module in (tables, report):
        monkeypatch.setattr(module, "DOCS", docs)

    def lines():
        return [line for page in docs.glob("*.md") for line in page.read_text("utf-8").splitlines()]

    def write(results):
        before = lines()
        report.write(results)
        after = lines()
        assert len(after) == len(before)
        return [line for line in before if line not in after], [a for a in after if a not in before]

    return write


def test_other_rows_and_cells_stay(rewritten):
    old, new = rewritten(
        {
            "test_features.py::test_first_result[spring]": {"cold": 91, "warm": 92},
            "test_molecules.py::test_first_result[solvent]": {"atoms": 22, "seconds": 93},
        }
    )
    assert len(old) == 2 and "| spring | 91.0 s | 92.0 s |" in new
    in_vacuum = next(line for line in old if line.startswith("| 22 ")).split(" | ")[1]
    assert f"| 22 | {in_vacuum} | 93.0 s |" in new


def test_totals_and_ranks_follow_from_all_rows(rewritten):
    def total(converged):
        case = {"case": "prinz", "tolerance": "", "methods": "", "within": 0, "shares": []}
        case |= {"converged": converged, "median": 1, "longest": 1}
        new = rewritten({"test_estimate.py::test_coverage[prinz]": case})[1]
        return int(next(line for line in new if line.startswith("| all")).split(" | ")[3])

    assert total(7) - 7 == total(0) > 100
    fastest = {"test_accuracy.py::test_fastpost[euler]": {"ns": 1, "h": 0.1, "seconds": 1e-6}}
    new = rewritten(fastest)[1]
    assert new[0] == "| fastpost euler | 1 | 0.1 | 1e-06 | 1.0× |" and len(new) > 5
