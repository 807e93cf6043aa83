"""SDEs on a torus, and their stationary averages without noise: exact, and under any step.

Functions take stacks of points. Both operators act on a Fourier series, through its grid.
"""

import itertools

import numpy as np

PERIOD = (0, 2 * np.pi)
PHI = "cos(x) + sin(x + y)"
ENERGY = "cos(x) + sin(x + y)/2"
DRIFT = ["sin(x) - cos(x + y)/2 + 1 + sin(y)", "-cos(x + y)/2 + cos(x)"]
VARYING = [["1 + 0.3*cos(y)", "0.2*sin(x)"], ["0.3*sin(y)", "0.9 + 0.2*sin(x)"]]
VARYING = [[f"sqrt(2)*({entry})" for entry in row] for row in VARYING]
THREE = [["1 + 0.4*cos(y)", "0.5*sin(x)", "0.6*sin(y)"], ["0.5*sin(y)", "1", "0.7*cos(x)"]]
_MODES = np.arange(-9, 10)
_LINE = 2 * np.pi * np.arange(len(_MODES)) / len(_MODES)
GRID = np.stack(np.meshgrid(_LINE, _LINE, indexing="ij"), axis=-1).reshape(-1, 2)


def in_numpy(formulas):
    """Of nested lists of formulas in x and y."""

    def function(p):
        names = {**vars(np), "x": p[..., 0], "y": p[..., 1]}
        values = [eval(text, names) + 0 * p[..., 0] for text in np.ravel(formulas)]
        return np.stack(values, axis=-1).reshape(*p.shape[:-1], *np.shape(formulas))

    return function


def _waves(x):
    return np.exp(1j * x[..., None] * _MODES)


def _density(operator):
    """The weights on the grid that this operator, from modes to points, leaves as they are."""
    to_modes = np.kron(*[np.linalg.inv(_waves(_LINE))] * 2)
    system = (operator.reshape(len(GRID), -1) @ to_modes).real.T
    system[0] = 1
    return np.linalg.solve(system, np.eye(len(GRID))[0])


def exact(f, g):
    k = np.stack(np.meshgrid(_MODES, _MODES, indexing="ij"), axis=-1).reshape(-1, 2)
    symbol = 1j * f(GRID) @ k.T - (np.einsum("pia,ki->pka", g(GRID), k) ** 2).sum(axis=2) / 2
    return _density(symbol * np.exp(1j * GRID @ k.T)) @ in_numpy(PHI)(GRID)


def under(step, f, g, h, signs=None):
    """By a twin of tests/naive.py. `signs` lists the equally likely χ, and by default has all."""
    count = g(GRID).shape[-1]
    xi, w = np.polynomial.hermite_e.hermegauss(10 if count == 2 else 6)
    # Reversing all the signs changes nothing.
    signs = signs or [(1, *rest) for rest in itertools.product((1, -1), repeat=count - 1)]
    nodes = list(itertools.product(itertools.product(range(len(xi)), repeat=count), signs))
    index, chi = (np.array(column) for column in zip(*nodes, strict=True))
    weights = w[index].prod(axis=1) / w[index].prod(axis=1).sum()
    x, Q, chi = np.broadcast_arrays(GRID[:, None, :1], h**0.5 * xi[index], 1.0 * chi)
    new, bar = step(f, g, GRID[:, None] + 0 * x[..., :1], h, Q, chi)
    moved = (weights[:, None] * _waves(new[..., 0])).swapaxes(1, 2) @ _waves(new[..., 1])
    density = _density(moved - _waves(GRID[:, 0])[:, :, None] * _waves(GRID[:, 1])[:, None])
    return density @ (in_numpy(PHI)(bar) @ weights)
