"""Each method in plain NumPy, one step at a time, straight from its formulas.

A twin takes ∇V, the Hessian, x0, h and the noises Q = σ√h ξ, and gives X_0 … X_N and X̄_0 … X̄_N.
"""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.optimize import root
from scipy.stats import norm


def implicit(g, H, t, r):
    y = r.copy()
    for _ in range(60):
        correction = np.linalg.solve(np.eye(len(y)) + t * H(y), y + t * g(y) - r)
        y = y - correction
        if abs(correction).max() <= 1e-14 * abs(y).max():  # The next would be only rounding.
            break
    return y


def theta_family(g, H, x, h, Q, eta, theta, a, b, c, jacobian=False, fresh_noise=False):
    path, bars, y = [], [], x
    for q, p in zip(Q, eta if fresh_noise else Q, strict=True):
        if jacobian:
            p = np.linalg.solve(np.eye(len(x)) + h * theta * H(y), p)
        path.append(x)
        bars.append(implicit(g, H, b * h * theta, x - b * h * (1 - theta) * g(x) + c * p))
        y = implicit(g, H, h * theta, x - h * (1 - theta) * g(x + a * q) + (1 + a) * q)
        x = y - a * q
    return np.array(path), np.array(bars)


def post_thermal(g, H, x, h, Q, eta, kT):
    a, b, c = (2**0.5 - 1) / 2, 2**0.5 / 2, (4 * 2**0.5 - 1) ** 0.5 / 2
    eye, inv = np.eye(len(x)), np.linalg.inv

    def plus(y):
        s = 0.0
        while np.linalg.eigvalsh((1 + s) * eye + 4 * h * H(y))[0] <= 0:
            s = 2 * s + 0.5
        return H(y) + s * eye / (4 * h)

    path, bars, y = [], [], x
    for q, p in zip(Q, eta, strict=True):
        M = inv(eye + h * plus(y))
        C = kT * h * (inv(eye + h * plus(y) / 2) - M)
        G = [np.sum(C * (H(y + 1e-4 * e) - H(y - 1e-4 * e))) / 4e-4 for e in eye]
        F = (2 * M - M @ M) @ G
        z = implicit(g, H, b * h, x - b * h * F + c * q)
        v = np.linalg.solve(np.linalg.cholesky(eye + h * plus(z) / 2).T, p / 2)
        path.append(x)
        bars.append(z + (eye - inv(eye + b * h * plus(z))) @ v)
        y = implicit(g, H, h, x - h * F + (1 + a) * q)
        x = y - a * q
    return np.array(path), np.array(bars)


def psk_rock(g, x, h, Q, s, damping=0.05):
    w0 = 1 + damping / s**2
    T = [Chebyshev.basis(i)(w0) for i in range(s + 1)]
    d1, d2 = (Chebyshev.basis(s).deriv(k)(w0) for k in (1, 2))
    w1 = T[s] / d1
    mu = {1: w1 / w0} | {i: 2 * w1 * T[i - 1] / T[i] for i in range(2, s + 1)}
    nu = {1: s * w1 / 2} | {i: 2 * w0 * T[i - 1] / T[i] for i in range(2, s + 1)}
    k, r = [0, s * w1 / w0], [0, mu[1] * nu[1] ** 2]
    for i in range(2, s + 1):
        k.append(nu[i] * k[i - 1] + (1 - nu[i]) * k[i - 2])
        r.append(nu[i] * r[i - 1] + (1 - nu[i]) * r[i - 2] + mu[i] * k[i - 1] ** 2)
    c2 = -1 / 4 + w1 / 2 + w1 * d2 / d1 - w1**2 * d2 / (4 * T[s])
    alpha = 2 * (c2 + w1**2 * d2 / (2 * T[s]) - r[s]) / (s * w0 * w1)
    path, bars = [], []
    for q in Q:
        path.append(x)
        bars.append(x + c2**0.5 * q)
        bend = g(x + nu[1] * q) - 2 * g(x) + g(x - nu[1] * q)
        K = [x, x - mu[1] * h * g(x + nu[1] * q) + k[1] * q - alpha * h * bend]
        for i in range(2, s + 1):
            K.append(-mu[i] * h * g(K[i - 1]) + nu[i] * K[i - 1] + (1 - nu[i]) * K[i - 2])
        x = K[s]
    return np.array(path), np.array(bars)


def baoab(g, x, h, Q, c):
    """In the letters of molecular dynamics: half kicks B, half drifts A, and the friction O."""
    dt, path, bars = (2 * h) ** 0.5, [], []
    p = 0 * x
    for q in Q:
        path.append(x)
        p = c * p + (1 - c * c) ** 0.5 * q / dt  # O
        x = x + dt / 2 * p  # A
        bars.append(x)
        p = p - dt * g(x)  # B, twice
        x = x + dt / 2 * p  # A
    return np.array(path), np.array(bars)


def hmc(energy, g, x, h, Q, eta, kT, leapfrogs, c):
    """In the letters of mechanics. It gives X_0 … X_N, and whether each step was accepted."""
    dt, path, accepted = (2 * h) ** 0.5, [], []
    p, jitter = Q[0] / dt, leapfrogs // 2
    for n, (q, second) in enumerate(zip(Q, eta, strict=True)):
        path.append(x)
        p = c * p + (1 - c * c) ** 0.5 * q / dt if n else p
        y, v = x, p
        for _ in range(leapfrogs - jitter + int(n * 40503 / 2**16 % 1 * (2 * jitter + 1))):
            v = v - dt / 2 * g(y)
            y = y + dt * v
            v = v - dt / 2 * g(y)
        rise = energy(y) + v @ v / 2 - energy(x) - p @ p / 2
        accepted.append(norm.logsf(second[0] / (dt * kT**0.5)) < -rise / kT)
        x, p = (y, v) if accepted[-1] else (x, -p)
    return np.array(path), np.array(accepted)


# The twins of an SDE take one step from stacks of points. g gives a matrix for each, Q is √h ξ, and
# chi has the signs. `inside` reflects a point.


def times(matrix, v):
    return np.einsum("...ia,...a->...i", matrix, v)


def increment(g, x, h, Q, chi, inside=lambda x: x):
    G, count, total = g(x), Q.shape[-1], 0.0
    for a in range(count):
        J = (Q[..., a, None] * Q + h * np.sign(np.arange(count) - a) * chi[..., a, None] * chi) / 2
        J[..., a] = (Q[..., a] ** 2 - h) / 2
        total = total + (g(inside(x + times(G, J))) - g(inside(x - times(G, J))))[..., a] / 2
    move = (h / 2) ** 0.5 * times(G, chi)
    return total + times(g(inside(x + move)) + g(inside(x - move)), Q) / 2


def post_midpoint(f, g, x, h, Q, chi, inside=lambda x: x):
    y = inside(x + increment(g, x, h, Q, chi, inside))
    bar = inside(y + h / 2 * f(y))
    return inside(y + h * f(bar)), bar


def maruyama(f, g, x, h, Q, chi, inside=lambda x: x):
    return inside(x + h * f(x) + times(g(x), Q)), x


def trapezoid(f, g, x, h, Q, chi, inside=lambda x: x):
    r = x + h / 2 * f(x) + times(g(x), Q)
    solved = [root(lambda z, r=row: z - h / 2 * f(z) - r, row, tol=1e-14).x for row in r]
    return inside(np.array(solved)), x


def pvd_2(f, g, x, last, h, Q, chi):
    """`last` is the postprocessed point before."""
    bar = x + times(g(x), Q) / 2
    return x + h * f(bar) + increment(g, x + h / 4 * f(last), h, Q, chi), bar
