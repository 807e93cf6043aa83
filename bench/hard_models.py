"""The seven hard posteriors in unconstrained coordinates, for JAX and for PyTensor alike.

Peers get the non-centred form of `funnel`, `centred` and `volatility`, unless they are run as
users usually run them. This imports nothing of fastpost, since nutpie has another interpreter.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tests import hard_posteriors

HAVE_TWO_FORMS = "funnel", "centred", "volatility"


class Library(NamedTuple):
    """`scan(step, start, rows)` gives the stack of states, where `step` takes a state and a row."""

    xp: Any
    scan: Callable[..., Any]
    cholesky: Callable[..., Any]
    softplus: Callable[..., Any]


class Form:
    """`start` is the posterior's own x0, and `energy` has the Jacobians."""

    def __init__(self, name: str, non_centred: bool) -> None:
        self.name, self.model = name, hard_posteriors.load(name)
        self.non_centred = non_centred and name in HAVE_TWO_FORMS
        self.start = np.array(self.model.x0, float)
        for i, (low, high) in self.model.bounds.items():
            x = self.start[i] - low
            self.start[i] = np.log(x) if high is None else special.logit(x / (high - low))

    def energy(self, library: Library, u: Any) -> Any:
        return getattr(self, f"_{self.name}")(library, u, **self.model.params)

    def values(self, draws: np.ndarray) -> np.ndarray:
        """The observable at rows of u."""
        x = np.array(draws, float)
        for i, (low, high) in self.model.bounds.items():
            u = x[:, i]
            x[:, i] = low + (np.exp(u) if high is None else (high - low) * special.expit(u))
        if self.non_centred and self.name == "funnel":
            x[:, 1:] *= np.exp(x[:, :1] / 2)
        elif self.non_centred and self.name == "centred":
            x[:, :8] = x[:, 8:9] + x[:, 9:] * x[:, :8]
        elif self.non_centred:
            x[:, 3] /= np.sqrt(1 - x[:, 0] ** 2)
            for k in range(4, x.shape[1]):
                x[:, k] += x[:, 0] * x[:, k - 1]
            x[:, 3:] = x[:, 1:2] + x[:, 2:3] * x[:, 3:]
        more = {"t": self.model.params["t"]} if self.name == "gp_poisson" else {}
        return np.array([self.model.observable(row, **more) for row in x])

    def _funnel(self, library: Library, u: Any) -> Any:
        squares = (u[1:] ** 2).sum() / 2
        rest = squares if self.non_centred else 4.5 * u[0] + library.xp.exp(-u[0]) * squares
        return u[0] ** 2 / 18 + rest

    def _centred(self, library: Library, u: Any, y: Any, s: Any) -> Any:
        mu, tau = u[8], library.xp.exp(u[9])
        prior = mu**2 / 50 + library.xp.log1p((tau / 5) ** 2) - u[9]
        z, theta = (u[:8], mu + tau * u[:8]) if self.non_centred else ((u[:8] - mu) / tau, u[:8])
        prior += 0 if self.non_centred else 8 * u[9]
        return prior + (z**2).sum() / 2 + (((y - theta) / s) ** 2).sum() / 2

    def _volatility(self, library: Library, u: Any, y: Any) -> Any:
        xp, h = library.xp, u[3:]
        phi, mu, sigma = xp.tanh(u[0] / 2), u[1], xp.exp(u[2])
        prior = 20 * library.softplus(-u[0]) + 1.5 * library.softplus(u[0]) - u[2]
        prior += xp.log1p((mu / 5) ** 2) + xp.log1p((sigma / 2) ** 2)
        if self.non_centred:
            first = h[0] / xp.sqrt(1 - phi**2)
            later = library.scan(lambda last, z: phi * last + z, first, h[1:])
            prior, h = prior + (h**2).sum() / 2, mu + sigma * xp.concatenate([first[None], later])
        else:
            squares = (1 - phi**2) * (h[0] - mu) ** 2 + (
                (h[1:] - mu - phi * (h[:-1] - mu)) ** 2
            ).sum()
            prior += squares / (2 * sigma**2) + len(y) * u[2] - xp.log(1 - phi**2) / 2
        return prior + (h + y**2 * xp.exp(-h)).sum() / 2

    def _irt(self, library: Library, u: Any, student: Any, question: Any, correct: Any) -> Any:
        """A full table with a mask is faster than gathering its rows."""
        signs = np.zeros((400, 100))
        signs[student, question] = np.where(correct, -1.0, 1.0)
        odds = u[0] + u[1:401][:, None] - u[401:][None, :]
        prior = (u[0] - 0.75) ** 2 / 2 + (u[1:] ** 2).sum() / 2
        return prior + library.softplus(signs * odds).sum()

    def _hmm(self, library: Library, u: Any, y: Any) -> Any:
        """The forward recursion scales its chances, and so needs one logarithm a step."""
        xp = library.xp
        (p, q), mu = (1 / (1 + xp.exp(-u[k])) for k in range(2)), xp.cumsum(xp.exp(u[2:]))
        prior = ((mu - np.array([3, 10])) ** 2).sum() / 2 - u[2:].sum()
        prior += (library.softplus(u[:2]) + library.softplus(-u[:2])).sum()
        emitted = xp.exp(-((y[:, None] - mu[None, :]) ** 2) / 2)

        def step(last: Any, row: Any) -> Any:
            first = (last[0] * p + last[1] * q) / (last[0] + last[1])
            return xp.stack([first * row[0], (1 - first) * row[1]])

        states = library.scan(step, emitted[0], emitted[1:])
        return prior - xp.log(states.sum(axis=1)).sum() - xp.log(emitted[0].sum())

    def _gp_poisson(self, library: Library, u: Any, t: Any, k: Any) -> Any:
        xp, z = library.xp, u[2:]
        rho, alpha = xp.exp(u[0]), xp.exp(u[1])
        kernel = alpha**2 * xp.exp(-((t[:, None] - t) ** 2) / (2 * rho**2)) + 1e-10 * np.eye(len(t))
        f = library.cholesky(kernel) @ z
        prior = 4 * rho - 25 * u[0] + alpha**2 / 8 - u[1] + (z**2).sum() / 2
        return prior + (xp.exp(f) - k * f).sum()

    def _lotka(self, library: Library, u: Any, y: Any) -> Any:
        xp, h = library.xp, 0.25
        x = xp.exp(u)

        def slope(z: Any) -> Any:
            return xp.stack([x[0] - x[1] * xp.exp(z[1]), x[3] * xp.exp(z[0]) - x[2]])

        def step(z: Any, _: Any) -> Any:
            c = slope(z + h / 2 * (b := slope(z + h / 2 * (a := slope(z)))))
            return z + h / 6 * (a + 2 * b + 2 * c + slope(z + h * c))

        path = library.scan(step, u[4:6], np.zeros(4 * (len(y) - 1)))[3::4]
        squares = ((np.log(y[1:]) - path) ** 2).sum(axis=0) + (np.log(y[0]) - u[4:6]) ** 2
        prior = (((x[:4] - np.tile([1, 0.05], 2)) / np.tile([0.5, 0.05], 2)) ** 2).sum() / 2
        prior += ((u[4:] - np.repeat([np.log(10), -1], 2)) ** 2).sum() / 2 - u[:4].sum()
        return prior + (squares / (2 * x[6:] ** 2) + len(y) * u[6:]).sum()


def worst(form: Form, draws: np.ndarray) -> dict[str, float]:
    """Of draws [chain, draw, i]: what a tolerance takes, and what is left of the bias.

    "variance" is the worst of a mean, in sd², times the number of draws. "bias" is the worst in sd
    that four standard errors and the reference's own error do not explain. "ess" is the least of
    any value, in its bulk and tails, for each draw.
    """
    import arviz

    x = form.values(draws.reshape(-1, draws.shape[2])).T.reshape(-1, *draws.shape[:2])
    sizes = np.array([[arviz.ess(v, method=m) for m in ("mean", "bulk")] for v in x])
    tails = [arviz.ess(v, method="tail", prob=(0.05, 0.95)) for v in x]
    error = x.std(axis=(1, 2)) / np.sqrt(sizes[:, 0]) / form.model.sd
    off = abs(x.mean(axis=(1, 2)) - form.model.mean) / form.model.sd
    return {
        "variance": float(error.max() ** 2 * x[0].size),
        "bias": float(np.max(off - 4 * np.hypot(error, 0.01), initial=0)),
        "ess": float(min(*sizes[:, 1], *tails) / x[0].size),
    }
