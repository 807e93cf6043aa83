"""Every kernel against its NumPy twin, path by path."""

import dataclasses

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from fastpost.methods.names import resolve
from fastpost.model.potential import function_of
from tests import naive
from tests.common import unwarned

pytestmark = unwarned
H, SIGMA, STEPS = 0.1, 0.9, 40
NAMED = [name for name, method in fp.METHODS.items() if isinstance(method, fp.Theta)]
WIDE = ["leimkuhler-matthews", "post-jacobian", "post-implicit"]  # They use all code of the others.
OTHERS = [
    fp.Theta.order_two(0.75, 0.6),
    fp.Theta(0.6, 0.1, 0.3, 0.4, jacobian=True, fresh_noise=True),
    fp.Theta(0, 0.3, 0.2, 0.4, fresh_noise=True),
]


def gradient(x, A, out):
    for i in range(len(x)):
        out[i] = 0.3 * x[i] ** 3 + 0.4 * np.cos(x[i])
        for j in range(len(x)):
            out[i] += A[i, j] * x[j]


def hessian(x, A, out):
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = A[i, j]
        out[i, i] += 0.9 * x[i] ** 2 - 0.4 * np.sin(x[i])


class Case:
    """Two trajectories of a method, and what their twins need."""

    def __init__(self, method, dim, lowest=1.0, noise="double", hessian=hessian):
        B = np.random.default_rng(dim).normal(size=(dim, dim))
        A = lowest * np.eye(dim) + B @ B.T / dim
        self.g = lambda x: A @ x + 0.3 * x**3 + 0.4 * np.cos(x)
        self.H = lambda x: A + np.diag(0.9 * x**2 - 0.4 * np.sin(x))
        self.x0 = np.linspace(-1, 1.3, dim)
        V = fp.Potential(gradient, hessian, dim=dim, params={"A": A})
        run = {"x0": self.x0, "h": H, "steps": STEPS, "sigma": SIGMA, "seed": 5, "trajectories": 2}
        run["noise"] = noise
        self.bar, self.raw = (
            fp.sample(V, method=method, postprocess=p, **run) for p in (True, False)
        )
        self.Q, self.eta = (
            SIGMA * H**0.5 * fp.standard_noise(5, 2, STEPS + 1, dim, stream=s, noise=noise)
            for s in (0, 1)
        )

    def check(self, twin, tolerance=1e-10):
        for m in range(2):
            path, bars = twin(self.Q[m], self.eta[m])
            np.testing.assert_allclose(self.raw.x[m], path, rtol=0, atol=tolerance)
            np.testing.assert_allclose(self.bar.x[m], bars, rtol=0, atol=tolerance)
        np.testing.assert_array_equal(self.bar.final, self.raw.x[:, -1])


@pytest.mark.parametrize(
    ("method", "dim"),
    [(m, d) for d in (1, 3) for m in NAMED] + [(m, 3) for m in OTHERS] + [(m, 10) for m in WIDE],
    ids=str,
)
def test_theta_family(method, dim):
    case, coefficients = Case(method, dim), dataclasses.asdict(resolve(method))
    case.check(
        lambda Q, eta: naive.theta_family(case.g, case.H, case.x0, H, Q, eta, **coefficients)
    )


@pytest.mark.parametrize("method", ["leimkuhler-matthews", OTHERS[1]], ids=str)
def test_single_noise_drives_the_same_steps(method):
    case, coefficients = Case(method, 3, noise="single"), dataclasses.asdict(resolve(method))
    case.check(
        lambda Q, eta: naive.theta_family(case.g, case.H, case.x0, H, Q, eta, **coefficients)
    )


def branching_hessian(x, A, out):
    """It cannot be traced."""
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = A[i, j]
        if x[i] < 1e9:
            out[i, i] += 0.9 * x[i] ** 2 - 0.4 * np.sin(x[i])


@pytest.mark.parametrize(
    ("dim", "lowest", "H_of"),
    [(1, 1.0, hessian), (3, 1.0, hessian), (3, -4.0, hessian), (10, 1.0, hessian),
     (3, -4.0, branching_hessian)],
)  # fmt: skip
def test_post_thermal(dim, lowest, H_of):
    """The twin's central difference is good to 1e-8, and a forward one to 1e-6 or so.

    With `lowest` −4, H⁺ is not H.
    """
    case = Case("post-thermal", dim, lowest, hessian=H_of)
    case.check(
        lambda Q, eta: naive.post_thermal(case.g, case.H, case.x0, H, Q, eta, SIGMA**2 / 2),
        1e-10 if H_of is hessian else 1e-7,
    )


def test_post_thermal_may_start_at_a_cusp_of_the_hessian():
    V = fp.Potential(
        lambda x: x * (1 + abs(x) ** 1.5), lambda x: 1 + 2.5 * (x[0] ** 2) ** 0.75, dim=1
    )
    run = {"h": 0.1, "steps": 5, "method": "post-thermal", "seed": 0}
    at, beside = (fp.sample(V, x0=x0, **run).x for x0 in (0, 1e-30))
    np.testing.assert_allclose(at, beside, rtol=0, atol=1e-10, equal_nan=False)


@pytest.mark.parametrize(("dim", "stages"), [(1, 1), (1, 2), (3, 3), (10, 12)])
def test_psk_rock(dim, stages):
    case = Case(fp.PSKRock(stages), dim)
    case.check(lambda Q, eta: naive.psk_rock(case.g, case.x0, H, Q, stages))


@pytest.mark.parametrize("persistence", [0, 0.5, 0.99])
def test_baoab(persistence):
    case = Case(fp.BAOAB(persistence), 3)
    case.check(lambda Q, eta: naive.baoab(case.g, case.x0, H, Q, persistence))
    if persistence == 0:
        np.testing.assert_allclose(case.bar.x, Case("leimkuhler-matthews", 3).bar.x, atol=1e-13)


def test_leimkuhler_matthews_has_its_non_markovian_form():
    case = Case("leimkuhler-matthews", 3)
    x, Q = case.bar.x[0], case.Q[0]
    expected = x[:-1] - H * np.array([case.g(v) for v in x[:-1]]) + (Q[:-1] + Q[1:]) / 2
    np.testing.assert_allclose(x[1:], expected, atol=1e-12)


def test_post_noise_has_its_non_markovian_form():
    case, m = Case("post-noise", 3), fp.METHODS["post-noise"]
    x, Q = case.bar.x[0], case.Q[0]
    force = -np.array([case.g(v) for v in x[1:] + m.a * Q[:-1] - m.c * Q[1:]])
    np.testing.assert_allclose(
        x[1:], x[:-1] + H * force + (1 - m.c) * Q[:-1] + m.c * Q[1:], atol=1e-11
    )


@pytest.mark.parametrize("method", ["euler", "implicit-euler"])
def test_linear_corrected_applies_its_polynomial(method):
    A, centre = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1.0, -2.0])
    V = fp.Potential(lambda x: A @ (x - centre), dim=2)
    run = {"x0": [0, 0], "h": 0.2, "steps": 20, "seed": 1, "method": fp.LinearCorrected(method, 4)}
    bar, raw = (fp.sample(V, postprocess=p, **run).x[0] for p in (True, False))
    terms = enumerate(fp.theory.linear_postprocessor(method, 4))
    C = sum(c * np.linalg.matrix_power(-0.2 * A, k) for k, c in terms)
    np.testing.assert_allclose(bar, centre + (raw - centre) @ C, atol=1e-12)


@pytest.mark.parametrize("noise", ["double", "single"])
@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-implicit"])
def test_a_trajectory_is_the_same_whatever_runs_beside_it(method, noise):
    """At h = 0.4 some steps of the implicit method take the careful path."""
    p, h = potentials.PROBLEMS["curved-well"], 0.4 if method == "post-implicit" else 0.01
    run = {"x0": p.x0, "h": h, "steps": 3000, "seed": 2, "method": method, "noise": noise}
    many = fp.sample(p.potential, trajectories=256, threads=1, **run).x
    for trajectories, threads in ((1, 1), (2, 1), (10, 1), (10, 2), (37, 1), (256, 2)):
        other = fp.sample(p.potential, trajectories=trajectories, threads=threads, **run).x
        np.testing.assert_array_equal(other, many[:trajectories])


@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-implicit"])
def test_a_call_of_the_c_library_disturbs_no_lane(method):
    """The sine of a huge number is left to it. One trajectory of many has such a y."""
    V = fp.Potential.from_energy("x^4 + x*sin(y) + (x^2 + 1)^0.3")
    x0 = np.column_stack([np.linspace(-1, 1, 20), np.where(np.arange(20) == 2, 1e10, 0.5)])
    run = {"h": 0.01, "steps": 50, "seed": 0, "method": method, "threads": 1}
    many = fp.sample(V, x0=x0, trajectories=20, **run).x
    np.testing.assert_array_equal(fp.sample(V, x0=x0[:2], trajectories=2, **run).x, many[:2])


@pytest.mark.parametrize("trajectories", [1, 5])
def test_banded_and_dense_agree(trajectories):
    chain = potentials.bead_chain(beads=7, strength=100.0)
    functions = [function_of(chain, role) for role in ("gradient", "hessian")]
    dense = fp.Potential(*functions, dim=chain.dim, params=chain.params, bandwidth=chain.dim - 1)
    x0 = np.column_stack([np.arange(7) - 3.0, np.arange(7) % 2 * 0.2]).ravel()
    run = {"x0": x0, "h": 0.01, "steps": 100, "kT": 0.1, "seed": 1, "method": "post-implicit"}
    paths = [fp.sample(V, trajectories=trajectories, **run).x for V in (chain, dense)]
    np.testing.assert_allclose(*paths, rtol=0, atol=1e-10)


def test_thousands_of_banded_coordinates_solve_their_equation():
    V, x0 = potentials.allen_cahn(10_000), np.sin(np.arange(10_000) / 500)
    x = fp.sample(V, x0=x0, h=0.5, steps=1, seed=1, method="implicit-euler").final[0]
    run = fp.time_average(V, "x9000", x0=x0, h=0.5, steps=1, seed=1, method="implicit-euler")
    assert run.mean == pytest.approx((x0[8999] + x[8999]) / 2)
    noise = fp.standard_noise(1, 1, 1, 10_000)[0, 0]
    np.testing.assert_allclose(x, x0 - 0.5 * V.gradient(x) + noise, atol=1e-10)
