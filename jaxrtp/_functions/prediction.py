"""Predicting, a batch of rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._functions.resources import in_trace, n_cores
from jaxrtp._functions.waiting import in_threads
from jaxrtp._steps.forest import Forest, earliest_cuts
from jaxrtp._steps.inputs import (
    as_array,
    bucket,
    check_fitted,
    check_forest,
    check_matrix,
    finite_features,
    is_traced,
    pad_rows,
    require,
)
from jaxrtp._steps.likelihoods.categorical import Categorical
from jaxrtp._steps.likelihoods.gaussian import Gaussian
from jaxrtp._steps.traversal import leaves, summarise


def predict(forest: Forest, X: Any) -> Array:
    """Return (n_rows,) predictions: the mode of the trees' labels, or in regression their mean.

    A tie goes to the more probable class. Under a trace, bad input gives -1 or NaN.
    """
    return predict_with_uncertainty(check_fitted(forest, "predict"), X)[0]


def predict_proba(forest: Forest, X: Any) -> Array:
    """Return the (n_rows, n_classes) posterior predictive, averaged over trees."""
    return predict_with_uncertainty(check_fitted(forest, "predict_proba", Categorical), X)[1]


def predict_std(forest: Forest, X: Any) -> Array:
    """Return the (n_rows,) standard deviation of the mixture of the trees' predictives."""
    return predict_with_uncertainty(check_fitted(forest, "predict_std", Gaussian), X)[1]


def predict_with_uncertainty(forest: Forest, X: Any) -> tuple[Array, Array]:
    return _by_batches(_predictions, forest, X)


def apply(forest: Forest, X: Any) -> Array:
    """Return the (n_rows, n_trees) leaves that the rows fall in, as node numbers."""
    return _by_batches(_assignments, check_forest(forest), X)


def predict_by_cuts(forest: Forest, X: Any, n_cuts: Any = None) -> Array:
    """Return (len(n_cuts), n_rows) predictions, each made with the trees' earliest cuts alone.

    Args:
        forest: A fitted forest.
        X: (n_rows, n_features).
        n_cuts: The numbers of cuts. None means 0, 1, ... up to the largest tree's.
    """
    forest = check_fitted(forest, "predict_by_cuts")
    if n_cuts is None:
        most = forest.offsets.shape[1] if is_traced(forest) else np.max(np.asarray(forest.n_cuts))
        n_cuts = np.arange(most + 1)
    n_cuts = as_array("n_cuts", n_cuts)
    if n_cuts.ndim != 1 or n_cuts.dtype.kind not in "iu":
        raise ValueError(f"n_cuts must be a list of integers, not {n_cuts!r}.")
    require("n_cuts", n_cuts, n_cuts >= 0, "it must be at least 0")
    return _by_batches(_staged, _by_time(forest), X, n_cuts.astype(np.int32)).T


@jax.jit
def _predictions(forest: Forest, X: Array) -> tuple[Array, Array]:
    assert forest.likelihood is not None
    summary = summarise(forest, X)
    return forest.likelihood._point(summary), forest.likelihood._uncertainty(summary)


@jax.jit
def _assignments(forest: Forest, X: Array) -> Array:
    return jnp.where(jnp.isfinite(X).all(1, keepdims=True), leaves(forest, X).T, -1)


@jax.jit
def _by_time(forest: Forest) -> Forest:
    return earliest_cuts(forest, forest.offsets.shape[1])


@jax.jit
def _staged(forest: Forest, X: Array, n_cuts: Array) -> Array:
    assert forest.likelihood is not None
    point = forest.likelihood._point
    return lax.map(lambda limit: point(summarise(forest, X, limit)), n_cuts).T


def _by_batches(function: Callable[..., Any], forest: Forest, X: Any, *more: Any) -> Any:
    """Join `function(forest, batch)` over batches of one size, which compile once."""
    X = finite_features(check_matrix(X))
    if X.shape[1] != forest.n_features:
        raise ValueError(
            f"X has {X.shape[1]} features, but the forest was fitted on {forest.n_features}."
        )
    on_cpu = jax.default_backend() == "cpu"
    n_terms, n_stats = forest.normal_values.shape[1], forest.node_stats.shape[2]
    per_row = forest.n_trees * (16 + 2 * n_terms + 3 * n_stats)
    size = bucket(min(len(X), (2**22 if on_cpu else 2**27) // per_row))
    n_batches = max(1, -(-len(X) // size))
    batches = pad_rows(X, n_batches * size).reshape(n_batches, size, X.shape[1])
    if in_trace(forest, X, more):
        stacked = lax.map(lambda batch: function(forest, batch, *more), batches)
        return jax.tree.map(lambda a: a.reshape(n_batches * size, *a.shape[2:])[: len(X)], stacked)

    forest = jax.device_put(forest)
    results = [function(forest, batches[0], *more)]  # alone, so that one thread compiles
    if n_batches > 1:
        results += in_threads(
            lambda batch, _: jax.block_until_ready(function(forest, batch, *more)),
            list(batches[1:]),
            n_cores() if on_cpu else 1,
        )
    return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts)[: len(X)], *results))
