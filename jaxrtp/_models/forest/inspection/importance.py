"""Which features matter: the impurity that each cut removes, shared among its features."""

from typing import Any

import jax
import numpy as np

from jaxrtp._models.forest.forest import Forest, check_fitted
from jaxrtp._models.forest.prediction.predictor import Predictor, predictor_of, tree_weights
from jaxrtp._models.forest.prediction.routes import levels
from jaxrtp._models.queries import check_width
from jaxrtp._process.inputs import check_arguments
from jaxrtp._process.likelihoods.base import LeafModel, leaf_model_of
from jaxrtp._process.measures.uniform import UNIFORM

_TERMS_AT_ONCE = 2**22


def feature_importances(forest: Forest, X: Any = None, y: Any = None) -> np.ndarray:
    """Return each feature's share of the impurity that the cuts remove, as (n_features,).

    Impurity is the Gini index, or the variance, times the rows. A cut's gain goes to its features
    by what each adds to the spread of the heights along its normal. A constant feature gets zero.

    Args:
        forest: A fitted forest.
        X, y: Labelled rows, such as those of the fit. With them, the spread is taken within each
            cell and between its labels, so a feature that adds only noise to a cut gets next to
            nothing. Without them it is that of the whole data.
    """
    predictor = predictor_of(check_fitted(forest, "feature_importances"))
    forest = predictor.forest
    assert forest.likelihood is not None
    if (X is None) != (y is None):
        raise ValueError("feature_importances takes both X and y, or neither.")
    leaves, real = leaf_model_of(forest.likelihood), _real_cuts(forest)
    gain, gap = _gains(forest, leaves, real)
    index: Any = forest.normal_index[real]
    values = np.asarray(forest.normal_values)
    features: Any = forest.normal_features
    features = (
        np.broadcast_to(np.arange(values.shape[1]), values.shape) if features is None else features
    )
    spreads = np.ones(forest.n_features) if forest.moments is None else forest.moments[1]
    if X is None:
        gain, index = np.bincount(index, gain, len(values)), np.arange(len(values))
        parts = np.square(values * (spreads / (spreads.max() or 1)).astype(float)[features])
    else:
        given = check_arguments(X, y, None, None, None, UNIFORM, forest.likelihood, 0, None)
        X, y = jax.device_get(given[:2])
        check_width(forest, X)
        parts = _covariances(predictor, X, np.asarray(leaves.target(y)).T, gap, real)
    shares = parts * (gain / np.maximum(np.abs(parts).sum(1, float), 1e-200))[:, None]
    totals = np.bincount(features[index].ravel(), shares.ravel(), forest.n_features)
    totals = np.where(spreads > 0, np.maximum(totals, 0), 0)
    return totals / (totals.sum() or 1)


def _real_cuts(forest: Forest) -> np.ndarray:
    return np.arange(forest.offsets.shape[1]) < np.asarray(forest.n_cuts)[:, None]


def _gains(forest: Forest, leaves: LeafModel, real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cut's gain, as far as predictions use it, and how its halves' means differ."""
    halves: Any = forest.node_stats[:, 1::2][real].T, forest.node_stats[:, 2::2][real].T
    below, above = (np.asarray(leaves.count(half), float) for half in halves)
    lower, upper = (np.asarray(leaves.estimate(leaves.summary(half)), float) for half in halves)
    rows = np.maximum(below + above, 1e-300)
    gain = below * above / rows * np.square(upper - lower).sum(0)
    if forest.calibration is not None:
        gain *= np.square(rows / (rows + forest.calibration.borrowing))
        gain *= tree_weights(forest)[np.nonzero(real)[0]]
    return gain, (upper - lower).T


def _covariances(
    predictor: Predictor, X: np.ndarray, target: np.ndarray, gap: np.ndarray, real: np.ndarray
) -> np.ndarray:
    """Return, for each cut and term, its covariance in the cell with the labels along the gap."""
    from scipy import sparse  # it is slow to import

    forest, n_nodes = predictor.forest, predictor.forest.node_cut.shape[1]
    numbers = np.cumsum(real).reshape(real.shape) - 1
    number = np.take_along_axis(numbers, np.maximum(forest.node_cut, 0), 1).ravel()
    found = np.zeros((len(gap), forest.normal_values.shape[1]), np.float32)
    size = max(1, _TERMS_AT_ONCE // found.shape[1] // len(X))
    for first in range(0, len(real), size):
        roots = np.arange(first, min(first + size, len(real))).repeat(len(X)) * n_nodes
        rows = np.arange(len(roots)) % len(X)
        for pairs, nodes, terms in levels(predictor.routes, X, roots, rows):
            cuts, own, sizes = np.unique(number[nodes], return_inverse=True, return_counts=True)
            label = (target[rows[pairs]] * gap[cuts[own]]).sum(1)
            label -= (np.bincount(own, label) / sizes)[own]
            label[np.abs(label) < 1e-9 * np.abs(gap[cuts[own]]).sum(1)] = 0
            found[cuts] = sparse.csr_array((label, (own, np.arange(len(own))))) @ terms
    return found
