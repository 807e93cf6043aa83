"""Least squares of an observable on the terms of control variates, with trajectories held out."""

import itertools

import numpy as np

from ...support.integers import arange

_FOLDS = 4  # The trajectories are split into this many groups for cross-validation.
_RIDGE = 1e-12  # This is added to the Gram matrix, only so that dependent terms can be solved for.


def _solved(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return -np.linalg.solve(gram + _RIDGE * np.eye(gram.shape[-1]), moments)


class Regression:
    """Of means over blocks of steps, and of any points in the outskirts.

    Args:
        terms: As [term, row]. The blocks come first, in the order of their trajectories.
        values: The observable's, as [row, value].
        trajectories: Their number.
        owners: The trajectory of each point in the outskirts, in order.
        weights: That of each such point, where a block has 1.
    """

    def __init__(
        self, terms: np.ndarray, values: np.ndarray, trajectories: int, owners: np.ndarray,
        weights: np.ndarray,
    ) -> None:  # fmt: skip
        self._blocks = blocks = len(values) - len(owners)
        terms = terms - terms[:, :blocks].mean(axis=1, keepdims=True)
        values = values - values[:blocks].mean(axis=0)
        terms[:, blocks:] *= np.sqrt(weights)
        values[blocks:] *= np.sqrt(weights)[:, None]
        self._sizes = np.sqrt(np.einsum("jn,jn->j", terms, terms)) + 1e-300
        terms /= self._sizes[:, None]
        cuts = arange(_FOLDS + 1) * trajectories // _FOLDS
        edges = np.append(cuts[:-1] * blocks // trajectories, blocks + owners.searchsorted(cuts))
        # The blocks of each fold, and then the points of each.
        self._parts = [(terms[:, a:b], values[a:b]) for a, b in itertools.pairwise(edges)]
        self._grams, self._moments = (
            np.add(*np.split(np.array(products), 2))
            for products in zip(*((X @ X.T, X @ Y) for X, Y in self._parts), strict=True)
        )

    def held_out(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """What the first terms leave, by weights from the other folds.

        That is the corrected values of the blocks, and rows for the outskirts, whose squares add up
        to the mean square that those add.
        """
        grams, moments = self._grams[:, :count, :count], self._moments[:, :count]
        weights = _solved(grams.sum(axis=0) - grams, moments.sum(axis=0) - moments)
        left = [Y + X[:count].T @ weights[k % _FOLDS] for k, (X, Y) in enumerate(self._parts)]
        return np.concatenate(left[:_FOLDS]), np.concatenate(left[_FOLDS:]) / self._blocks**0.5

    def weights(self, count: int) -> np.ndarray:
        """Of the first terms, as [value, term]."""
        gram = self._grams[:, :count, :count].sum(axis=0)
        return (_solved(gram, self._moments[:, :count].sum(axis=0)) / self._sizes[:count, None]).T
