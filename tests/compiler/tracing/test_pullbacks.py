"""Third derivatives, against central differences of the Hessian."""

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from fastpost.model.potential import function_of, hessian_layout, third_of
from fastpost.sampling.runs.keywords import check_keywords


def chain(x):
    return np.sum(np.diff(x) ** 4) + np.sum(np.exp(x) * x)


def dense(x):
    return np.log1p(np.sum(np.cumsum(np.sin(x)) ** 2))


BOX, ENERGY = {0: (0, None), 2: (-1, 3)}, fp.Potential.from_energy
CASES = {
    "written by hand": (potentials.stiff_valley, None),
    "pairs": (lambda: potentials.lennard_jones(9, 3, length=0.1), None),
    "a band": (lambda: ENERGY(chain, dim=50), None),
    "a turn for each column": (lambda: ENERGY(dense, dim=70), None),
    "bounds and scales": (lambda: ENERGY(chain, dim=5, bounds=BOX), np.arange(1, 6)),
    "a band and a full mobility": (lambda: ENERGY(chain, dim=5), np.eye(5) + 0.3),
}


@pytest.mark.parametrize("name", CASES)
def test_third_derivatives(name):
    V, mobility = CASES[name][0](), CASES[name][1]
    rng = np.random.default_rng(0)
    settings = check_keywords(V, rng.random(V.dim), 0.1, 1, {"steps": 1, "mobility": mobility})
    V, x = settings.V, settings.x0[0]
    H, stored = function_of(V, "hessian"), hessian_layout(V).entries[2]
    C = np.zeros(H.size)
    C[stored] = rng.normal(size=len(stored))
    ahead, behind = (H.values(V.params, x + d * np.eye(V.dim))[:, stored] for d in (1e-6, -1e-6))
    expected = (ahead - behind) @ C[stored] / 2e-6
    found = third_of(V).values(V.params, np.append(x, C)[None])[0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * abs(expected).max())
