"""Implicit methods with a sparse factor against their dense NumPy twins, path by path."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from fastpost.compiler.simd.layouts import Banded
from fastpost.compiler.sparse.factored import Factored
from fastpost.methods import thermal
from fastpost.model.curvature import anharmonic_curvature
from fastpost.model.potential import hessian_layout
from fastpost.sampling.kernels import matrix
from fastpost.sampling.kernels.table import as_stepped
from tests import naive
from tests.common import unwarned
from tests.fields import DIM, X0, gradient, hessian, shuffled

pytestmark = unwarned
H, STEPS = 0.2, 6
RUN = {"x0": X0, "h": H, "steps": STEPS, "kT": 0.5, "seed": 2, "trajectories": 3, "threads": 1}
Q, ETA = (H**0.5 * fp.standard_noise(2, 3, STEPS + 1, DIM, stream=s)[2] for s in (0, 1))
DATA = Path(__file__).parents[2] / "data"


def layout_of(V, method):
    return hessian_layout(as_stepped(V, fp.METHODS[method]))


@pytest.mark.parametrize("method", ["trapezoid", "post-implicit", "post-jacobian"])
def test_theta_family(method):
    assert isinstance(layout_of(shuffled(), method), Factored)
    coefficients = dataclasses.asdict(fp.METHODS[method])
    twin = naive.theta_family(gradient, hessian, X0, H, Q, ETA, **coefficients)[1]
    np.testing.assert_allclose(fp.sample(shuffled(), method=method, **RUN).x[2], twin, atol=1e-9)


def test_post_thermal_keeps_the_order_of_few_coordinates():
    """Its noise depends on the order, and release 0.2.0 had only this one."""
    assert isinstance(layout_of(shuffled(), "post-thermal"), Banded)


def test_post_thermal_with_a_sparse_factor(monkeypatch):
    monkeypatch.setattr(thermal, "_MAX_DIM", DIM - 1)
    V, run = shuffled().with_params(k=1.0), RUN | {"steps": 2}
    order = layout_of(V, "post-thermal").order
    back = np.argsort(order)
    twin = naive.post_thermal(
        lambda y: gradient(y[back])[order], lambda y: hessian(y[back])[order][:, order], X0[order],
        H, Q[:3, order], ETA[:3, order], 0.5,
    )[1]  # fmt: skip
    found = fp.sample(V, method="post-thermal", **run).x[2]
    np.testing.assert_allclose(found, twin[:, back], atol=1e-6)


def test_the_line_search_and_a_lane_by_itself():
    """With k < 0 the matrix is indefinite at the start, so Newton's method alone fails."""
    V = potentials.phi4((10, 10), mass2=-30.0)
    run = {"x0": X0 / 100, "h": 0.1, "steps": 1, "kT": 0, "method": "implicit-euler"}
    x = fp.sample(V, trajectories=3, threads=1, **run).final[0]
    np.testing.assert_allclose(x + 0.1 * V.gradient(x), X0 / 100, atol=1e-9)
    assert np.linalg.eigvalsh(np.eye(DIM) + 0.1 * V.hessian(x))[0] > 0
    np.testing.assert_array_equal(fp.sample(V, **run).final[0], x)


def test_a_sweep_has_its_parameters_in_the_lanes():
    run = RUN | {"method": "trapezoid", "kT": 0, "trajectories": 2}
    swept = fp.sweep(shuffled(), "x1", {"k": [1.0, 4.0]}, **run)
    alone = [fp.time_average(shuffled().with_params(k=k), "x1", **run).mean for k in (1, 4)]
    np.testing.assert_allclose(swept.mean, alone, rtol=1e-12)


def test_a_checkpoint_resumes_exactly_or_in_another_order(tmp_path):
    run, file = RUN | {"method": "trapezoid"}, tmp_path / "run.npz"
    whole = fp.sample(shuffled(), **run).x
    fp.sample(shuffled(), **run | {"steps": 3}, checkpoint=file)
    arrays = dict(np.load(file))
    np.testing.assert_array_equal(fp.sample(shuffled(), **run, checkpoint=file).x, whole)
    header = json.loads(arrays["header"].item())
    assert header["format_version"] == 3
    header["runs"][0]["factors"] = "as another SciPy has ordered them"
    np.savez(file, **arrays | {"header": json.dumps(header), "0/lu": arrays["0/lu"][:, :-9]})
    np.testing.assert_allclose(fp.sample(shuffled(), **run, checkpoint=file).x, whole, atol=1e-10)


def test_a_banded_checkpoint_of_release_0_2_0(tmp_path):
    """That release held this Hessian as a wide band. The file has the first three steps."""
    file = shutil.copy(DATA / "checkpoint-v1-field.npz", tmp_path)
    run = RUN | {"method": "trapezoid", "trajectories": 1}
    resumed = fp.sample(shuffled(), **run, checkpoint=file).x
    np.testing.assert_allclose(resumed, fp.sample(shuffled(), **run).x, atol=1e-10)


def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(matrix, "MAX_ENTRIES", 900)
    with pytest.raises(ValueError, match=r"over 900 entries once it is factored.*'psk-rock'"):
        fp.sample(shuffled().with_params(k=2), method="trapezoid", **RUN)


def test_an_anharmonic_link_shows_in_a_large_field():
    def energy(x, k):
        return 1e4 * np.sum(np.diff(x) ** 2) + np.sum(x**4) + k * (x[200] - x[7]) ** 4

    V, x = fp.Potential.from_energy(energy, dim=300, params={"k": 1e10}), np.zeros(300)
    assert anharmonic_curvature(V, x, 1.0, 100.0) == pytest.approx(4e4)
    assert anharmonic_curvature(V.with_params(k=0), x, 1.0, 100.0) == 0
