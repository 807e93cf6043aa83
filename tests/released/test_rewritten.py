"""Releases 0.1.0 and 0.2.0 wrote these potentials with loops. Their checkpoints still resume."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from tests.common import unwarned

t = np.arange(60.0)
# For each: the potential, and the mean of 30 steps in both releases. The files hold 20 steps.
CASES = {
    "logistic-regression": (
        lambda: potentials.logistic_regression(np.cos(np.outer(t, [0, 1, 2])), np.sin(5 * t) > 0),
        -0.28166547089862537,
    ),
    "allen-cahn": (lambda: potentials.allen_cahn(5), -0.14449501754260263),
}


@unwarned
@pytest.mark.parametrize("name", CASES)
def test_checkpoints_of_rewritten_potentials_resume(name, tmp_path):
    V, expected = CASES[name][0](), CASES[name][1]
    run = {"x0": np.zeros(V.dim), "h": 0.01, "method": "post-implicit", "trajectories": 2}
    for release in ("0.1.0", "0.2.0"):
        path = shutil.copy(Path(__file__).parent / release / f"{name}.npz", tmp_path)
        found = fp.time_average(V, lambda x: x[0], steps=30, checkpoint=path, **run)
        assert found.mean == pytest.approx(expected, rel=1e-12)
