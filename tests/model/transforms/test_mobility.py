import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from fastpost.model.potential import hessian_layout
from fastpost.model.transforms.mobilities import check_mobility
from fastpost.model.transforms.problem import Problem
from tests import naive
from tests.common import assert_derivatives, assert_within, unwarned
from tests.sampling.kernels.test_paths import gradient, hessian

M = np.array([[2.0, 0.6, 0.1], [0.6, 1.0, -0.2], [0.1, -0.2, 0.5]])
A = np.array([[1.5, 0.3, 0.0], [0.3, 1.0, 0.2], [0.0, 0.2, 2.0]])
V = fp.Potential(gradient, hessian, dim=3, params={"A": A})
H, X0 = 0.05, np.array([-1.0, 0.2, 1.3])
RUN = {"x0": X0, "h": H, "steps": 30, "seed": 1, "trajectories": 3}
Q, ETA = ((2 * H) ** 0.5 * fp.standard_noise(1, 3, 31, 3, stream=s)[2] for s in (0, 1))


def g(x):
    return A @ x + 0.3 * x**3 + 0.4 * np.cos(x)


@unwarned
@pytest.mark.parametrize("mobility", [0.7, M.diagonal(), np.diag(M.diagonal()), M], ids=str)
def test_euler_takes_the_step_of_the_equation(mobility):
    matrix = mobility if np.ndim(mobility) == 2 else mobility * np.eye(3)
    found = fp.sample(V, method="euler", mobility=mobility, **RUN)
    x = found.x[2]
    expected = x - H * np.array([matrix @ g(v) for v in x]) + Q @ np.linalg.cholesky(matrix).T
    np.testing.assert_allclose(x, [X0, *expected[:-1]], atol=1e-12)
    np.testing.assert_array_equal(found.final, found.x[:, -1])


@unwarned
@pytest.mark.parametrize(
    ("method", "matrix"),
    [("baoab", M), (fp.PSKRock(3), M), ("post-thermal", M), ("implicit-euler", np.diag([1, 2, 3]))],
    ids=["baoab", "psk-rock", "post-thermal", "diagonal"],
)
def test_a_method_runs_in_whitened_coordinates(method, matrix):
    L = np.linalg.cholesky(matrix)

    def slope(z):
        return L.T @ g(L @ z)

    def bend(z):
        return L.T @ (A + np.diag(0.9 * (L @ z) ** 2 - 0.4 * np.sin(L @ z))) @ L

    z0 = np.linalg.solve(L, X0)
    twins = {
        "baoab": lambda: naive.baoab(slope, z0, H, Q, 0.9),
        fp.PSKRock(3): lambda: naive.psk_rock(slope, z0, H, Q, 3),
        "post-thermal": lambda: naive.post_thermal(slope, bend, z0, H, Q, ETA, 1.0),
        "implicit-euler": lambda: naive.theta_family(slope, bend, z0, H, Q, ETA, 1, 0, 0, 0),
    }
    found = fp.sample(V, method=method, mobility=matrix, **RUN).x[2]
    np.testing.assert_allclose(found, twins[method]()[1] @ L.T, atol=1e-7)


@unwarned
def test_a_banded_hessian():
    field, x0 = potentials.allen_cahn(9), np.sin(np.arange(9.0))
    B = np.random.default_rng(0).normal(size=(9, 9))
    for mobility, band in ((1 + x0**2, 1), (np.eye(9) + B @ B.T / 9, 8)):
        changed = Problem.of(field, 1.0, check_mobility(mobility, 9)).V
        assert hessian_layout(changed).band == band
        assert_derivatives(changed, x0)
        run = {"h": 0.1, "steps": 1, "kT": 0, "method": "implicit-euler", "mobility": mobility}
        x = fp.sample(field, x0=x0, **run).final[0]
        matrix = np.diag(mobility) if band == 1 else mobility
        np.testing.assert_allclose(x, x0 - 0.1 * matrix @ field.gradient(x), atol=1e-10)


def test_every_kind_of_run_sees_the_users_coordinates():
    """x is Gamma(3), y an angle, and z is normal with the mean x."""
    domain = {"bounds": {0: (0, None)}, "periodic": {1: (-np.pi, np.pi)}}
    W = fp.Potential.from_energy("x - 2*log(x) - 2*cos(y) + (z - x)^2/2", **domain)
    run = {"x0": [1, 0, 0], "h": 0.002, "mobility": M, "seed": 0, "burn_in": 200}
    phi, exact = ["x", "cos(y)", "z"], [3, 0.697775, 3]
    assert_within(fp.time_average(W, phi, T=1000, trajectories=32, **run), exact)
    assert_within(fp.ensemble_average(W, phi, steps=1, trajectories=128, **run), exact)
    run |= {"T": 3000, "trajectories": 32}
    x = fp.sample(W, every=100, **run).x
    assert x[..., 0].min() > 0 and abs(x[..., 1]).max() <= np.pi
    found = fp.histogram(W, coordinates=1, bins=4, **run)
    expected = np.histogram(x[..., 1], found.edges, density=True)[0]
    np.testing.assert_allclose(found.density, expected, atol=0.002)
    hot = fp.sweep(W, "x", {"kT": [1, 2]}, **run)  # At kT, x has the mean 2 + kT.
    assert_within(hot, [3, 4])


@unwarned
def test_a_checkpoint_knows_its_mobility(tmp_path):
    run = RUN | {"checkpoint": tmp_path / "run", "method": "baoab"}
    fp.sample(V, mobility=M, **run)
    for other in (None, 2 * M):
        with pytest.raises(ValueError, match="its mobility is"):
            fp.sample(V, mobility=other, **run)
    resumed = fp.sample(V, mobility=M, **run | {"steps": 61})
    whole = fp.sample(V, mobility=M, **run | {"steps": 61, "checkpoint": None})
    np.testing.assert_array_equal(resumed.x, whole.x)


@pytest.mark.parametrize(
    ("mobility", "message"),
    [
        (0, "not positive definite"),
        ([1, -1, 1], "not positive definite"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "not positive definite.*eigenvalue is -1"),
        (np.ones((3, 3)), "not positive definite"),
        (np.linalg.cholesky(M), r"not symmetric: entry \[0, 1\]"),
        (np.diag([1e12, 1e-12, 1e-12]) + np.diag([0, 1e-13], 1), "not symmetric"),
        ([1, 2], r"has shape \(2,\)"),
        (np.eye(2), r"has shape \(2, 2\)"),
        ([1, np.nan, 1], "not finite"),
        ("auto", "will not do"),
        (True, "will not do"),
    ],
)
def test_a_bad_mobility_is_refused_by_name(mobility, message):
    with pytest.raises((ValueError, TypeError), match=f"mobility.*{message}"):
        fp.sample(V, mobility=mobility, **RUN)


def test_a_radius_is_refused():
    with pytest.raises(ValueError, match=r"reject_radius.*mobility"):
        fp.sample(V, mobility=2, reject_radius=10, **RUN)


@unwarned
@pytest.mark.parametrize("axes", [0, 1, 2, 3], ids=["diagonal", "dense", "in a plane", "in space"])
def test_one_trajectory_multiplies_as_many_do(axes):
    """Its rows go in the lanes. A matrix that treats all axes alike is applied to each in turn."""
    rng, V = np.random.default_rng(0), fp.Potential.from_energy(lambda x: np.sum(x**4), dim=102)
    M = rng.uniform(1, 2, V.dim)
    if axes:
        root = rng.normal(size=[V.dim // axes] * 2) / 10
        M = np.kron(root @ root.T + np.eye(len(root)), np.eye(axes))
    x0 = rng.normal(size=V.dim)
    run = {"x0": x0, "h": 1e-3, "steps": 1, "kT": 0, "method": "euler", "mobility": M}
    one, many = (fp.sample(V, trajectories=n, threads=1, **run).final[0] for n in (1, 8))
    np.testing.assert_array_equal(one, many)
    np.testing.assert_allclose(one, x0 - 4e-3 * (M @ x0**3 if axes else M * x0**3), atol=1e-13)
