"""Which features matter to a forest: the impurity that each cut removes (Breiman 2001).

Impurity is the Gini index, or the variance, times the rows. A cut's gain is shared among its
features. Given labelled rows, a feature's share is its term's covariance with the label in the
cell, so one that only adds noise to a cut gets next to nothing. Otherwise it is the variance that
its term has over all the data. This runs in NumPy.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxrtp._data.dataset import Dataset
from jaxrtp._models.forest.prediction.predictor import Predictor, predictor_of, tree_weights
from jaxrtp._models.forest.prediction.routes import walk_levels
from jaxrtp._models.forest.trees import Trees
from jaxrtp._numerics.tolerances import FLOAT64_ROUNDING, FLOAT64_TINY

_TERMS_AT_ONCE = 2**22
"""Trees are walked in groups that hold so many terms of projections."""


def impurity_importances(forest: Trees, data: Dataset | None) -> Float[np.ndarray, "features"]:
    """Return the gain of each feature. A constant one gets zero."""
    predictor = predictor_of(forest)
    forest = predictor.forest
    is_cut = np.arange(forest.offsets.shape[1]) < np.asarray(forest.n_cuts)[:, None]
    gain, difference = _gains(forest, is_cut)
    index = np.asarray(forest.normal_index)[is_cut]
    values = np.asarray(forest.normal_values)
    features = np.broadcast_to(np.arange(values.shape[1]), values.shape)
    features = features if forest.normal_features is None else np.asarray(forest.normal_features)
    std = np.ones(forest.n_features) if forest.moments is None else np.asarray(forest.moments[1])
    if data is None:
        gain = np.bincount(index, gain, len(values))
        index = np.arange(len(values))
        by_term = np.square(values * (std / (std.max() or 1)).astype(float)[features])
    else:
        by_term = _covariances(predictor, data, difference, is_cut)
    shares = by_term * (gain / np.maximum(np.abs(by_term).sum(1, float), FLOAT64_TINY))[:, None]
    totals = np.bincount(features[index].ravel(), shares.ravel(), forest.n_features)
    return np.where(std > 0, np.maximum(totals, 0), 0)


def _gains(
    forest: Trees, is_cut: Bool[np.ndarray, "trees capacity"]
) -> tuple[Float[np.ndarray, "cuts"], Float[np.ndarray, "cuts targets"]]:
    """Return each cut's gain, as far as predictions use it, and how its halves' means differ."""
    leaf_model = forest.leaf_model
    halves = forest.node_stats[:, 1::2][is_cut].T, forest.node_stats[:, 2::2][is_cut].T
    below, above = (np.asarray(leaf_model.count(half), float) for half in halves)
    lower, upper = (np.asarray(leaf_model.estimate(leaf_model.summary(h)), float) for h in halves)
    weight = np.maximum(below + above, FLOAT64_TINY)
    gain = below * above / weight * np.square(upper - lower).sum(0)
    if forest.calibration is not None:
        gain *= np.square(weight / (weight + forest.calibration.shrinkage))
        gain *= tree_weights(forest)[np.nonzero(is_cut)[0]]
    return gain, (upper - lower).T


def _covariances(
    predictor: Predictor,
    data: Dataset,
    difference: Float[np.ndarray, "cuts targets"],
    is_cut: Bool[np.ndarray, "trees capacity"],
) -> Float[np.ndarray, "cuts terms"]:
    """Return each term's covariance in its cell with the labels, along the halves' difference."""
    from scipy import sparse  # it is slow to import

    forest, n_rows = predictor.forest, len(data.X)
    targets = np.asarray(forest.leaf_model.target(data.y)).T
    cut_numbers = np.cumsum(is_cut).reshape(is_cut.shape) - 1
    cut_of_node = np.take_along_axis(cut_numbers, np.maximum(forest.node_cut, 0), 1).ravel()
    covariances = np.zeros((len(difference), forest.normal_values.shape[1]), np.float32)
    trees_at_once = max(1, _TERMS_AT_ONCE // covariances.shape[1] // n_rows)
    for first in range(0, forest.n_trees, trees_at_once):
        trees = np.arange(first, min(first + trees_at_once, forest.n_trees))
        roots = trees.repeat(n_rows) * forest.n_nodes
        rows = np.tile(np.arange(n_rows), len(trees))
        for pairs, nodes, terms in walk_levels(predictor.routes, data.X, roots, rows):
            cuts, cell, sizes = np.unique(
                cut_of_node[nodes], return_inverse=True, return_counts=True
            )
            direction = difference[cuts[cell]]
            label = (targets[rows[pairs]] * direction).sum(1)
            label -= (np.bincount(cell, label) / sizes)[cell]
            label[np.abs(label) < FLOAT64_ROUNDING * np.abs(direction).sum(1)] = 0
            covariances[cuts] = sparse.csr_array((label, (cell, np.arange(len(cell))))) @ terms
    return covariances
