"""States and windows that are made up with NumPy, so that adapters are tested with nothing run."""

from dataclasses import replace

import numpy as np

import fastpost as fp
from fastpost.compiler.simd.layouts import Banded
from fastpost.compiler.tracing.function import Function
from fastpost.estimator.request import check_request
from fastpost.estimator.state import Curvature, State
from fastpost.estimator.symmetry import Symmetry
from fastpost.estimator.window import Window

KEYWORDS = "method", "mobility", "control", "umbrella", "noise"


class InNumPy(Function):
    """A function of rows of points, which cannot be compiled."""

    def __init__(self, role, f, dim, shape, layout=None):
        super().__init__(role, role, dim, shape, layout)
        self.f = f

    def values(self, params, points):
        return np.reshape(self.f(points), (len(points), -1))

    def sources(self):
        return []

    key = routine = table = None


def potential(dim, gradient, energy=None, hessian=None):
    return fp.Potential(
        InNumPy("gradient", gradient, dim, (dim,)),
        hessian and InNumPy("hessian", hessian, dim, (dim, dim), Banded.dense(dim)),
        energy and InNumPy("energy", energy, dim, ()),
        dim=dim,
    )


def quadratic(H):
    H = np.atleast_2d(H).astype(float)
    return potential(
        len(H),
        lambda x: x @ H,
        lambda x: ((x @ H) * x).sum(axis=1) / 2,
        lambda x: np.tile(H, (len(x), 1, 1)),
    )


def state_of(V, greatest=1.0, least=1.0, phi=None, **given):
    """With the stable h at the `greatest` curvature. `phi` is a function of rows of points."""
    options = dict.fromkeys(KEYWORDS) | given
    request = check_request(V, None, np.zeros(V.dim), None, options.pop("h", None), **options)
    request = replace(request, phi=phi and InNumPy("observable", phi, V.dim, ()))
    problem = request.base.problem
    return State(
        request, problem, request.base.x0, Symmetry.of(problem),
        Curvature(greatest, greatest, least),
        {"stability": 2 / 3 / greatest}, learns_mobility=request.learns_mobility,
    )  # fmt: skip


def window_of(state, u, every=2, **more):
    """The state at the ends of these draws [trajectory, draw, i], and their window."""
    z = state.problem.from_unbounded(u)
    window = Window(state.problem, state.method, state.h, state.kT, z, every, **more)
    return replace(state, u=u[:, -1]), window


def normal_draws(covariance, draws=65, correlation=0.0, trajectories=32):
    """Stationary ones, each with this correlation to the one before."""
    L = np.linalg.cholesky(np.atleast_2d(covariance))
    x = np.random.default_rng(0).normal(size=(trajectories, draws, len(L)))
    for n in range(1, draws):
        x[:, n] = correlation * x[:, n - 1] + np.sqrt(1 - correlation**2) * x[:, n]
    return x @ L.T
