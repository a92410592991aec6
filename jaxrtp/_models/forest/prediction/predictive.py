"""Predicting by a forest, from all its trees or from those that left a row out.

The rows walk where `Predictor` chooses, and what they reach is read in NumPy or JAX.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.dataset import Dataset
from jaxrtp._models.forest.prediction.averaging import Visits, read_out, sum_over_trees
from jaxrtp._models.forest.prediction.calibration import (
    STRENGTHS,
    choose_calibration,
    strengths_for,
    unit_weight_of,
)
from jaxrtp._models.forest.prediction.predictor import (
    add_leaves,
    find_leaves,
    leaf_values,
    predictor_of,
)
from jaxrtp._models.forest.prediction.routes import Routes, roots_of
from jaxrtp._models.forest.trees import Calibration, Trees, TreesT
from jaxrtp._models.interface import Fit
from jaxrtp._models.queries import bare, check_features, with_spread_applied
from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.checks import check_matrix
from jaxrtp._numerics.status import BAD_INPUT
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, Device, PyTree, PyTreeT, required
from jaxrtp._runtime.devices import is_accelerator, working_device
from jaxrtp._runtime.programs import run_on_device, run_where_stored


def forest_predictive(
    forest: Trees, X: Shaped[Array, "rows features"], device: Device | None
) -> Predictive:
    """Predict checked rows from all the trees."""
    if device is None:
        return run_on_device(_predict_in_jax, (is_accelerator(None),), None, forest, X)
    return _finish(read_sums, forest, device, X, predictor_of(forest).sums(X, device))


def _predict_in_jax(accelerator: bool, forest: Trees, X: Array) -> Predictive:
    sums = add_leaves(accelerator, forest.n_nodes, Routes.of(forest), leaf_values(forest), X)
    return read_sums(forest, X, sums)


def read_sums(forest: Trees, X: Array, sums: Float[Array, "rows summary"]) -> Predictive:
    """Return the predictions of rows, given the sums of their leaves' values."""
    return _read_summary(forest, X, sums.T / forest.n_trees)


def _read_summary(forest: Trees, X: Array, summary: Float[Array, "summary rows"]) -> Predictive:
    """Give NaN to a row that is not finite, and to all if the forest was fitted on bad input."""
    xp = array_namespace(forest, X, summary)
    is_sound = xp.isfinite(X).all(1) & (forest.status & BAD_INPUT == 0).all()
    return read_out(
        forest.leaf_model, xp.where(is_sound[None], summary, np.nan), forest.calibration
    )


def visit_trees(
    forest: Trees, X: Array, trees: AnyArray, device: Device | None
) -> Int[Array, "visits rows"]:
    """Return the leaves of rows in (visits, n_rows or 1) trees, numbered tree after tree."""
    if device is not None:
        return predictor_of(forest).leaves(X, trees, device)
    return find_leaves(is_accelerator(None), forest.n_nodes, Routes.of(forest), X, trees)


def _finish(
    read: Callable[..., PyTreeT], forest: Trees, device: Device | None, *arrays: PyTree
) -> PyTreeT:
    """Call `read(forest, *arrays)` where the last array is stored."""
    if on_host(arrays[-1]):
        forest = predictor_of(forest).forest
        arrays = jax.device_get(arrays)
    return run_where_stored(read, (), device, bare(forest), *arrays)


def predict_held_out(forest: Trees, X: ArrayLike) -> Predictive:
    """Predict each training row by the trees that left it out. Other rows may hold anything."""
    trees = check_held_out(forest, len(check_matrix(X)))
    is_used = run_where_stored(_is_held_out, (), working_device(trees), trees)
    rows, device = check_features(forest, X, is_used)
    nodes = visit_trees(forest, rows, trees, device)
    predictive = _finish(_read_held_out, forest, device, rows, nodes)
    return with_spread_applied(forest, rows, predictive, device)


def _is_held_out(trees: Int[Array, "rounds rows"]) -> Bool[Array, "rows"]:
    return (trees >= 0).any(0)


def check_held_out(forest: Trees, n_rows: int) -> Int[Array, "rounds rows"]:
    """Return the trees that left out each of so many rows, which must be those of the fit."""
    if forest.held_out is None:
        raise ValueError("No tree of this forest left a row out: fit it with holdout=0.1.")
    if (n_fitted := forest.held_out.shape[1]) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but must be the {n_fitted} rows of the fit.")
    return forest.held_out


def _read_held_out(forest: Trees, X: Array, nodes: Int[Array, "rounds rows"]) -> Predictive:
    visits, chosen = Visits(required(forest.held_out), nodes), forest.calibration
    if chosen is None:
        sums = sum_over_trees(forest, STRENGTHS[:1], None, visits)
    else:
        sums = sum_over_trees(forest, chosen.shrinkage[None], chosen.unit_weight, visits)
    return _read_summary(forest, X, sums.average(0.5 if chosen is None else chosen.guided_share)[0])


def calibrate_forest(forest: TreesT, data: Dataset) -> Fit[TreesT]:
    """Return the forest with what its held-out rows choose, and its predictions of those rows."""
    device = working_device(data.X, forest, data, model=forest.n_cuts)
    nodes = visit_trees(forest, data.X, required(forest.held_out), device)
    calibration, held_out = _finish(_choose, forest, device, data._replace(groups=None), nodes)
    calibrated = replace(forest, calibration=calibration)
    if device is not None:
        predictor_of(calibrated).share_routes(predictor_of(forest))
    return Fit(calibrated, held_out)


def _choose(
    forest: Trees, data: Dataset, nodes: Int[Array, "rounds rows"]
) -> tuple[Calibration, Predictive]:
    unit_weight = unit_weight_of(data)
    visits = Visits(required(forest.held_out), nodes)
    sums = sum_over_trees(forest, strengths_for(forest, unit_weight), unit_weight, visits)
    calibration, strength = choose_calibration(forest.leaf_model, sums, data, forest.n_trees)
    summary = take(sums.average(calibration.guided_share), strength)
    return calibration, read_out(forest.leaf_model, summary, calibration)


def leaves_reached(forest: Trees, X: ArrayLike) -> Int[Array, "rows trees"]:
    """Check rows, and return the leaf of each in every tree, in NumPy if they are on the host."""
    rows, device = check_features(forest, X)
    nodes = visit_trees(forest, rows, iota(forest.n_trees, 0, 2, np), device)
    return _finish(_numbered_by_tree, forest, device, rows, nodes)


def _numbered_by_tree(
    forest: Trees, X: Array, nodes: Int[Array, "trees rows"]
) -> Int[Array, "rows trees"]:
    xp = array_namespace(X, nodes)
    leaves = nodes.T - roots_of(iota(forest.n_trees, 1, 2, xp), forest.n_nodes)
    return xp.where(xp.isfinite(X).all(1, keepdims=True), leaves, -1)
