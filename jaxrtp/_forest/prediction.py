"""Predicting, from all trees or from those that left a row out."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrtp._core.arrays import iota, take
from jaxrtp._core.backend import each, is_traced, namespace, on_host, single
from jaxrtp._core.status import BAD_INPUT
from jaxrtp._forest.calibration import (
    STRENGTHS,
    add_up,
    blended,
    choose_calibration,
    read_out,
    strengths_for,
)
from jaxrtp._forest.forest import Forest, check_fitted, check_forest, earliest_cuts
from jaxrtp._forest.predictor import is_hosted, walk
from jaxrtp._process.inputs import as_array, check_matrix, finite_features, require
from jaxrtp._process.likelihoods.base import leaves_of
from jaxrtp._runtime.devices import default_devices, delivered, in_trace
from jaxrtp._runtime.programs import lightly


def predict(forest: Forest, X: Any, *, held_out: bool = False) -> Array:
    """Return (n_rows,) predictions: the mode of the trees' labels, or in regression their mean.

    A tie goes to the more probable class, and a calibrated forest gives its most probable one.
    Under a trace, bad input gives -1 or NaN.

    Args:
        forest: A fitted forest.
        X: (n_rows, n_features).
        held_out: Whether X is the training data, and each row is to be predicted only by the trees
            that left it out. A row that none left out gets -1 or NaN.
    """
    return _predicted(check_fitted(forest, "predict"), X, held_out, 0)


def predict_proba(forest: Forest, X: Any, *, held_out: bool = False) -> Array:
    """Return the (n_rows, n_classes) posterior predictive, averaged over trees."""
    return _predicted(check_fitted(forest, "predict_proba", True), X, held_out, 1)


def predict_std(forest: Forest, X: Any, *, held_out: bool = False) -> Array:
    """Return the (n_rows,) standard deviation of the mixture of the trees' predictives."""
    return _predicted(check_fitted(forest, "predict_std", False), X, held_out, 1)


def _predicted(forest: Forest, X: Any, held_out: bool, part: int) -> Array:
    return delivered(predict_with_uncertainty(forest, X, held_out)[part], forest.n_cuts)


def predict_with_uncertainty(forest: Forest, X: Any, held_out: bool = False) -> Any:
    if not held_out:
        X, device = _checked(forest, X)
        return walk(_read_whole, forest, X, device)
    X, device = _checked(forest, X, training=True)
    return walk(_read_held_out, forest, X, device, forest.held_out)


def apply(forest: Forest, X: Any) -> Array:
    """Return the (n_rows, n_trees) leaves that the rows fall in, as node numbers."""
    return delivered(leaves_reached(check_forest(forest), X), forest.n_cuts)


def leaves_reached(forest: Forest, X: Any) -> Any:
    X, device = _checked(forest, X)
    return walk(_assignments, forest, X, device, iota(forest.n_trees, 0, 2, np))


def predict_by_cuts(forest: Forest, X: Any, n_cuts: Any = None) -> Array:
    """Return (len(n_cuts), n_rows) predictions, each made with the trees' earliest cuts alone.

    Args:
        forest: A fitted forest.
        X: (n_rows, n_features).
        n_cuts: The numbers of cuts. None means 0, 1, ... up to the largest tree's.
    """
    forest = check_fitted(forest, "predict_by_cuts")
    X, device = _checked(forest, X)
    if n_cuts is None:
        most = forest.offsets.shape[1] if is_traced(forest) else jax.device_get(forest.n_cuts).max()
        n_cuts = np.arange(most + 1)
    n_cuts = as_array("n_cuts", n_cuts)
    if n_cuts.ndim != 1 or n_cuts.dtype.kind not in "iu" or not len(n_cuts):
        raise ValueError(f"n_cuts must be a list of integers, not {n_cuts!r}.")
    if not is_traced(n_cuts):
        n_cuts = np.minimum(jax.device_get(n_cuts).astype(np.int64), 2**30)
        require("n_cuts", n_cuts, n_cuts >= 0, "it must be at least 0")
    own = jax.device_get(forest) if device and is_hosted(forest, X) else forest
    own = _by_time(own) if device is None else lightly(_by_time, (), device, own)
    return delivered(walk(_read, own, X, device, cuts=n_cuts.astype(np.int32))[0], forest.n_cuts)


def calibrated(forest: Forest, X: Any, y: Any, weight: Any, device: Any) -> tuple[Forest, Any]:
    """Return the forest with what its held-out rows choose, and its predictions of those rows."""
    forest = replace(forest, calibration=None)
    nodes = walk(_held_out_nodes, forest, X, device, forest.held_out)
    own = jax.device_get(forest) if on_host(nodes) else forest
    if device is None:
        calibration, held_out = jax.jit(_choose)(own, nodes, y, weight)
    else:
        calibration, held_out = lightly(_choose, (), device, own, nodes, y, weight)
    return replace(forest, calibration=calibration), held_out


def _checked(forest: Forest, X: Any, training: bool = False) -> tuple[Any, Any]:
    """Return the rows, and the device to walk them on, which is None under a trace."""
    traced, X = in_trace(forest, X), check_matrix(X)
    if X.shape[1] != forest.n_features:
        raise ValueError(
            f"X has {X.shape[1]} features, but the forest was fitted on {forest.n_features}."
        )
    if training:
        check_held_out(forest, len(X))
    device = None if traced else default_devices(X, forest.n_cuts)[0]
    used = forest.held_out if training else None
    if on_host(X) and not is_traced(used):
        return finite_features(X, None if used is None else _is_used(jax.device_get(used))), device
    if not traced and not jax.device_get(lightly(_is_finite, (), device, X, used)):
        _checked(forest, jax.device_get(X), training)
    return X, device


def check_held_out(forest: Forest, n_rows: int) -> None:
    if forest.held_out is None:
        raise ValueError("No tree of this forest left a row out: fit it with holdout=0.1.")
    if (fitted := forest.held_out.shape[1]) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but must be the {fitted} rows of the fit.")


def _is_used(held_out: Array) -> Array:
    return (held_out >= 0).any(0)


def _is_finite(X: Array, held_out: Array | None) -> Array:
    finite = namespace(X).isfinite(X.astype("float32")).all(1)
    return (finite if held_out is None else finite | ~_is_used(held_out)).all()


def _by_time(forest: Forest) -> Forest:
    return earliest_cuts(forest, forest.offsets.shape[1])


def _spoiled(forest: Forest, X: Array, summary: Array) -> Array:
    """Give NaN to a row that is not finite, and to all if the forest was fitted on bad input."""
    xp = namespace(forest, X, summary)
    valid = xp.isfinite(X).all(1) & (forest.status & BAD_INPUT == 0).all()
    return xp.where(valid[None], summary, np.nan)


def _read(forest: Forest, X: Array, sums: Array) -> Any:
    def one(total: Array) -> Any:
        assert forest.likelihood is not None
        summary = _spoiled(forest, X, total / forest.n_trees)
        return read_out(leaves_of(forest.likelihood), summary, forest.calibration)

    return jax.tree.map(single, each(one, sums))


def _read_whole(forest: Forest, X: Array, sums: Array) -> Any:
    return jax.tree.map(lambda array: array[0], _read(forest, X, sums))


def _assignments(forest: Forest, X: Array, nodes: Array) -> Array:
    xp, (n_trees, n_nodes) = namespace(X, nodes), forest.node_cut.shape
    own = nodes.reshape(len(nodes) * nodes.shape[1], len(X))[:n_trees].T
    own = own - iota(n_trees, 1, 2, xp) * n_nodes
    return xp.where(xp.isfinite(X).all(1, keepdims=True), own, -1)


def _held_out_nodes(forest: Forest, X: Array, nodes: Array) -> Array:
    assert forest.held_out is not None
    return nodes.reshape(-1, len(X))[: len(forest.held_out)]


def _read_held_out(forest: Forest, X: Array, nodes: Array) -> Any:
    assert forest.likelihood is not None
    share, borrowing = (forest.calibration or np.array([0.5, 0], np.float32))[:2]
    visit: Any = forest.held_out, _held_out_nodes(forest, X, nodes)
    (sums,) = add_up(forest, borrowing[None], visit)
    summary = _spoiled(forest, X, blended(sums, share)[0])
    return jax.tree.map(single, read_out(leaves_of(forest.likelihood), summary, forest.calibration))


def _choose(forest: Forest, nodes: Array, y: Array, weight: Array) -> Any:
    assert forest.likelihood is not None
    xp, leaves, visit = namespace(forest, y), leaves_of(forest.likelihood), (forest.held_out, nodes)
    (sums,) = add_up(forest, strengths_for(forest), visit)  # type: ignore[arg-type]
    y = xp.where(weight > 0, y.astype("float32"), 0)
    found = choose_calibration(leaves, sums, y, weight, forest.n_trees)
    summary = take(blended(sums, found.guided_share), xp.argmax(found.borrowing == STRENGTHS))
    return jax.tree.map(single, (found, read_out(leaves, summary, found)))
