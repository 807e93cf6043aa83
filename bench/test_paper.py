"""All of the paper's experiments run, and the nonlinear ones tend to their exact values."""

import csv

from fastpost.frontends.cli import main


def test_the_nonlinear_experiments(tmp_path):
    assert main(["paper", "--quick", "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("*.png"))) == 4
    for name in ("curved-well", "spring"):
        with open(tmp_path / f"{name}.csv") as file:
            rows = [row for row in csv.DictReader(file) if row["method"] == "trapezoid"]
        finest = min(rows, key=lambda row: float(row["h"]))
        assert abs(float(finest["error"])) < 4 * float(finest["stderr"])
