"""Predicting, from all trees or from those that left a row out."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxrtp._models.forest.forest import Forest, check_fitted, check_forest, earliest_cuts
from jaxrtp._models.forest.prediction.calibration import (
    STRENGTHS,
    add_up,
    blended,
    choose_calibration,
    read_out,
    strengths_for,
)
from jaxrtp._models.forest.prediction.predictor import (
    add_leaves,
    find_leaves,
    leaf_values,
    predictor_of,
)
from jaxrtp._models.forest.prediction.routes import Routes, roots_of
from jaxrtp._models.queries import check_features
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace, is_traced, on_host, to_32_bits
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.status import BAD_INPUT
from jaxrtp._process.inputs import as_array, check_matrix, require
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._runtime.devices import default_devices, is_accelerator, to_default_device
from jaxrtp._runtime.programs import run_on_device


def predict_with_uncertainty(forest: Forest, X: Any, held_out: bool = False) -> Any:
    """Return both in NumPy if X is on the host."""
    if held_out:
        check_held_out(forest, len(X := check_matrix(X)))
        X, device = check_features(forest, X, forest.held_out)
        nodes = _leaves(forest, X, forest.held_out, device)
        return _finish(_read_held_out, forest, device, X, nodes)
    X, device = check_features(forest, X)
    if device is not None:
        return _finish(_read, forest, device, X, predictor_of(forest).sums(X, device))
    return _traced(_is_on_accelerator(), forest, X)


@functools.partial(jax.jit, static_argnums=0)
def _traced(accelerator: bool, forest: Forest, X: Array) -> Any:
    parts = forest.node_cut.shape[1], Routes.of(forest), leaf_values(forest)
    return _read(forest, X, add_leaves(accelerator, *parts, X))


def _is_on_accelerator(devices: Any = None) -> bool:
    return is_accelerator((devices or default_devices())[0])


def _leaves(forest: Forest, X: Any, trees: Any, device: Any, devices: Any = None) -> Any:
    if device is not None:
        return predictor_of(forest).leaves(X, trees, device)
    return find_leaves(
        _is_on_accelerator(devices), forest.node_cut.shape[1], Routes.of(forest), X, trees
    )


def _finish(read: Callable[..., Any], forest: Forest, device: Any, *arrays: Any) -> Any:
    """Call `read(forest, *arrays)` where the last array is."""
    if device is None:
        return jax.jit(read)(forest, *arrays)
    if on_host(arrays[-1]):
        return read(predictor_of(forest).forest, *jax.device_get(arrays))
    return run_on_device(read, (), device, forest, *arrays)


def apply(forest: Forest, X: Any) -> Array:
    """Return the (n_rows, n_trees) leaves that the rows fall in, as node numbers."""
    return to_default_device(leaves_reached(check_forest(forest), X), forest.n_cuts)


def leaves_reached(forest: Forest, X: Any) -> Any:
    X, device = check_features(forest, X)
    nodes = _leaves(forest, X, iota(forest.n_trees, 0, 2, np), device)
    return _finish(_assignments, forest, device, X, nodes)


def predict_by_cuts(forest: Forest, X: Any, n_cuts: Any = None) -> Array:
    """Return (len(n_cuts), n_rows) predictions, each made with the trees' earliest cuts alone.

    Args:
        forest: A fitted forest.
        X: (n_rows, n_features).
        n_cuts: The numbers of cuts. None means 0, 1, ... up to the largest tree's.
    """
    forest = check_fitted(forest, "predict_by_cuts")
    X, device = check_features(forest, X)
    if n_cuts is None:
        most = forest.offsets.shape[1] if is_traced(forest) else jax.device_get(forest.n_cuts).max()
        n_cuts = np.arange(most + 1)
    n_cuts = as_array("n_cuts", n_cuts)
    if n_cuts.ndim != 1 or n_cuts.dtype.kind not in "iu" or not len(n_cuts):
        raise ValueError(f"n_cuts must be a list of integers, not {n_cuts!r}.")
    if not is_traced(n_cuts):
        n_cuts = np.minimum(jax.device_get(n_cuts).astype(np.int64), 2**30)
        require("n_cuts", n_cuts, n_cuts >= 0, "it must be at least 0")
    n_cuts = n_cuts.astype(np.int32)
    if device is None:
        return _by_cuts(_is_on_accelerator(), forest, X, n_cuts)
    static = (is_accelerator(device),)
    if not on_host(X):
        return run_on_device(_by_cuts, static, device, forest, X, n_cuts)
    found = run_on_device(_by_cuts, static, device, forest, pad_to(X, row_bucket(len(X))), n_cuts)
    return to_default_device(jax.device_get(found)[:, : len(X)], forest.n_cuts)


@functools.partial(jax.jit, static_argnums=0)
def _by_cuts(accelerator: bool, forest: Forest, X: Array, n_cuts: Array) -> Array:
    forest = earliest_cuts(forest, forest.offsets.shape[1])
    values, n_nodes = leaf_values(forest), forest.node_cut.shape[1]

    def one(limit: Array) -> Array:
        sums = add_leaves(accelerator, n_nodes, Routes.of(forest, limit), values, X)
        return _read(forest, X, sums)[0]

    return lax.map(one, n_cuts)


def calibrated(
    forest: Forest, X: Any, y: Any, weight: Any, device: Any, devices: Any
) -> tuple[Forest, Any]:
    """Return the forest with what its held-out rows choose, and its predictions of those rows."""
    nodes = _leaves(forest, X, forest.held_out, device, devices)
    calibration, held_out = _finish(_choose, forest, device, y, weight, nodes)
    if device is None:
        return replace(forest, calibration=calibration), held_out
    return predictor_of(forest).calibrated(calibration, forest), held_out


def check_held_out(forest: Forest, n_rows: int) -> None:
    if forest.held_out is None:
        raise ValueError("No tree of this forest left a row out: fit it with holdout=0.1.")
    if (fitted := forest.held_out.shape[1]) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but must be the {fitted} rows of the fit.")


def _spoiled(forest: Forest, X: Array, summary: Array) -> Array:
    """Give NaN to a row that is not finite, and to all if the forest was fitted on bad input."""
    xp = array_namespace(forest, X, summary)
    valid = xp.isfinite(X).all(1) & (forest.status & BAD_INPUT == 0).all()
    return xp.where(valid[None], summary, np.nan)


def _read(forest: Forest, X: Array, sums: Array) -> Any:
    assert forest.likelihood is not None
    summary = _spoiled(forest, X, sums / forest.n_trees)
    return jax.tree.map(
        to_32_bits, read_out(leaf_model_of(forest.likelihood), summary, forest.calibration)
    )


def _assignments(forest: Forest, X: Array, nodes: Array) -> Array:
    xp, (n_trees, n_nodes) = array_namespace(X, nodes), forest.node_cut.shape
    own = nodes.T - roots_of(iota(n_trees, 1, 2, xp), n_nodes)
    return xp.where(xp.isfinite(X).all(1, keepdims=True), own, -1)


def _read_held_out(forest: Forest, X: Array, nodes: Array) -> Any:
    assert forest.likelihood is not None
    share, borrowing = (forest.calibration or np.array([0.5, 0], np.float32))[:2]
    visit: Any = forest.held_out, nodes
    (sums,) = add_up(forest, borrowing[None], visit)
    summary = _spoiled(forest, X, blended(sums, share)[0])
    return jax.tree.map(
        to_32_bits, read_out(leaf_model_of(forest.likelihood), summary, forest.calibration)
    )


def _choose(forest: Forest, y: Array, weight: Array, nodes: Array) -> Any:
    assert forest.likelihood is not None
    xp, leaves, visit = (
        array_namespace(forest, y),
        leaf_model_of(forest.likelihood),
        (forest.held_out, nodes),
    )
    (sums,) = add_up(forest, strengths_for(forest), visit)  # type: ignore[arg-type]
    y = xp.where(weight > 0, y.astype("float32"), 0)
    found = choose_calibration(leaves, sums, y, weight, forest.n_trees)
    summary = take(blended(sums, found.guided_share), xp.argmax(found.borrowing == STRENGTHS))
    return jax.tree.map(to_32_bits, (found, read_out(leaves, summary, found)))
