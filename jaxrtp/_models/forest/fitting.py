"""Growing forests."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrtp._models.forest.forest import Forest, check_fitted, check_forest, concatenate
from jaxrtp._models.forest.growing.assembly import TreeRequest, grow
from jaxrtp._models.forest.growing.holdout import period_of
from jaxrtp._models.forest.growing.runner import GrowthConfig
from jaxrtp._models.forest.growing.sampler import Sampler, check_sampler
from jaxrtp._models.forest.prediction.predictive import calibrated, check_held_out
from jaxrtp._models.forest.prediction.predictor import predictor_of
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._models.forest.tiled.prior import Prior
from jaxrtp._models.queries import check_width
from jaxrtp._numerics.backend import array_namespace, is_traced, on_host
from jaxrtp._numerics.status import check_count
from jaxrtp._process.inputs import (
    check_arguments,
    check_likelihood,
    check_matrix,
    check_seed,
    vetted,
)
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._process.normals import Normals
from jaxrtp._process.problem import ForestInputs
from jaxrtp._runtime.devices import default_devices, in_trace, to_default_device
from jaxrtp._runtime.programs import run_where_stored
from jaxrtp._runtime.waiting import progress_bar

DEFAULT_SAMPLER = SMC()


def fit(
    key: Array,
    X: Any,
    y: Any,
    *,
    likelihood: Likelihood,
    measure: Measure = UNIFORM,
    sampler: Sampler = DEFAULT_SAMPLER,
    n_trees: int = 100,
    budget: Any = math.inf,
    max_cuts: int | None = None,
    mask: Any = None,
    labelled: Any = None,
    sample_weight: Any = None,
    holdout: float = 0.0,
    groups: Any = None,
    first_tree: int = 0,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Forest:
    """Fit a forest. It works under `jit` and `vmap`, and never rescales the features.

    Args:
        key: A JAX random key. A tree depends on it and on the tree's index.
        X: (n_rows, n_features), taken as float32.
        y: (n_rows,) labels.
        likelihood: What a leaf predicts.
        measure: Where cuts may fall.
        sampler: How cuts are chosen.
        n_trees: Trees to grow.
        budget: The time τ at which the process stops.
        max_cuts: The most cuts in a tree. None never cuts a tree short.
        mask: (n_rows,) bool. False removes a row.
        labelled: (n_rows,) bool. False keeps a row in the hulls and ignores its label.
        sample_weight: (n_rows,) how many rows each counts as in the likelihood.
        holdout: The share of rows that each tree leaves out, rounded to one over a whole number.
            Above 0, the forest is also calibrated on those rows, as by `calibrate`.
        groups: (n_rows,) names of rows that are left out together, such as one patient's visits.
            None means the copies of each row.
        first_tree: The index of the first tree, to grow more trees for `merge`.
        memory: Bytes of working memory on each device. None means half of the device's.
        devices: Where to run. None means the device of X, or else this host's devices.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict(forest, [[0.5], [5.5]]).tolist()
        [0, 1]
    """
    model = measure, check_likelihood(likelihood), budget, max_cuts
    given = check_arguments(X, y, mask, labelled, sample_weight, *model, groups)
    trees = check_count("first_tree", first_tree, 0), check_count("n_trees", n_trees)
    order = TreeRequest(*trees, max_cuts, period_of(holdout))
    with progress_bar("Growing trees", progress):
        forest = grown(key, given, sampler, order, memory, devices)
        if order.period:
            forest, _ = calibrated_on(forest, given, devices)
    return to_default_device(forest)


def calibrate(
    forest: Forest,
    X: Any,
    y: Any,
    *,
    mask: Any = None,
    labelled: Any = None,
    sample_weight: Any = None,
) -> Forest:
    """Let the rows that its trees left out choose how a forest predicts.

    They set the weight of guided trees against plain ones, how much the leaves borrow from their
    ancestors, and the sharpness of the probabilities or the size of the standard deviations. `fit`
    does this when it is given `holdout`, so call it after `merge`. The data must be the fit's.
    """
    likelihood = check_fitted(forest, "calibrate").likelihood
    given = check_arguments(X, y, mask, labelled, sample_weight, UNIFORM, likelihood, 0, None)
    check_held_out(forest, len(given.X))
    check_width(forest, given.X)
    if not in_trace(forest, given):
        _check_same_rows(*jax.device_get((forest, given)))
    return to_default_device(calibrated_on(forest, given)[0], forest.n_cuts)


def _check_same_rows(forest: Any, given: Any) -> None:
    """The rows that a tree kept must add up to its leaves' statistics."""
    weight: Any = _label_weights(given.mask, given.labelled, given.sample_weight)
    stats = np.asarray(forest.likelihood.statistics(np.where(weight > 0, given.y, 0).astype("f4")))
    trees, count = (
        np.unique(forest.held_out[forest.held_out >= 0])[-3:],
        leaf_model_of(forest.likelihood).count,
    )
    X, wrong = np.where(given.mask[:, None], given.X, 0).astype("f4"), []
    leaves = predictor_of(forest).leaves(X, trees[:, None], default_devices()[0])
    for tree, nodes in zip(trees, leaves % forest.node_cut.shape[1], strict=True):
        own, stored = weight * (forest.held_out != tree).all(0), forest.node_stats[tree]
        if abs(own.sum() / count(stored[0]) - 1) < 0.05:  # or else it is weighted in another way
            found = np.stack([np.bincount(nodes, own * s, len(stored)) for s in stats], 1)
            differs = (
                np.abs(found - stored) > 1e-3 * (1 + np.abs(stored).max(1, keepdims=True))
            ).any(1)
            wrong.append(own @ differs[nodes] / own.sum())
    if min(wrong, default=0) > 0.02:
        raise ValueError(
            "These rows do not add up to the forest's leaves. calibrate needs X and y as they "
            "were in "
            "the fit, in the same order."
        )


def sample_prior(
    key: Array,
    X: Any,
    *,
    measure: Measure = UNIFORM,
    budget: Any = math.inf,
    n_trees: int = 100,
    max_cuts: int | None = None,
    mask: Any = None,
) -> Forest:
    """Draw tessellations of the rows from the prior, for `apply`. The arguments are `fit`'s.

    No cell pauses, so an infinite budget separates all rows that differ.
    """
    X = check_matrix(X)
    distinct = np.arange(len(X), dtype=np.float32)
    given = check_arguments(X, distinct, mask, None, None, measure, None, budget, max_cuts)
    order = TreeRequest(0, check_count("n_trees", n_trees), max_cuts, 0)
    with progress_bar("Growing trees", True):
        return to_default_device(grown(key, given, Prior(), order, None, None))


def merge(*forests: Forest) -> Forest:
    """Join forests that have one likelihood and the same features.

    To add trees, fit again with the same key and `first_tree=forest.n_trees`, and merge. The
    result has the first forest's calibration, if any.
    """
    if not forests:
        raise ValueError("merge needs at least one forest.")
    parts = [check_forest(forest) for forest in forests]
    traced = is_traced(parts)
    for i, part in enumerate(parts):
        if part.n_features != parts[0].n_features:
            counts = f"{part.n_features} features, but forests[0] has {parts[0].n_features}"
            raise ValueError(f"forests[{i}] has {counts}.")
        (own, form), (first, first_form) = (
            jax.tree.flatten(f.likelihood) for f in (part, parts[0])
        )
        if form != first_form or not (traced or all(map(_agree, own, first))):  # type: ignore[operator]
            raise ValueError(
                f"forests[{i}] has {part.likelihood}, but forests[0] has {parts[0].likelihood}. "
                "Fit with likelihood=forests[0].likelihood."
            )
    if traced:
        return _merged(parts)
    return to_default_device(
        run_where_stored(_merged, (), default_devices(parts[0].n_cuts)[0], parts)
    )


def _agree(a: Any, b: Any) -> bool:
    return np.allclose(jax.device_get(a), jax.device_get(b), rtol=1e-5, atol=0)


def _merged(parts: list[Forest]) -> Forest:
    if len({(f.normal_features is None, f.normal_values.shape[1]) for f in parts}) > 1:
        parts = [_with_common_normals(part, parts) for part in parts]
    return concatenate(parts)


def _with_common_normals(forest: Forest, forests: list[Forest]) -> Forest:
    features = None if forest.normal_features is None else forest.normal_features.T
    normals = Normals(features, forest.normal_values.T)
    if any(other.normal_features is None for other in forests):
        normals = normals.dense(forest.n_features)
    else:
        normals = normals.padded(max(other.normal_values.shape[1] for other in forests))
    features, values = jax.tree.map(lambda a: a.T, normals)
    return replace(forest, normal_features=features, normal_values=values)


def grown(
    key: Any, given: ForestInputs, sampler: Sampler, order: TreeRequest, memory: Any, devices: Any
) -> Forest:
    """Return a forest of NumPy arrays if the arguments are such."""
    traced = in_trace(key, given)
    where = memory, devices, traced, 100, None, order.period > 0
    work = GrowthConfig.of(check_sampler(sampler), given, order.max_cuts, *where)
    forest = grow(
        work, order, check_seed(key), given if traced else vetted(given, work.home), traced
    )
    home = default_devices(given.X)[0]
    return (
        forest if traced or on_host(forest) or home == work.home else jax.device_put(forest, home)
    )


def calibrated_on(forest: Forest, given: ForestInputs, devices: Any = None) -> tuple[Forest, Any]:
    """Also return the predictions of the held-out rows, and their uncertainty."""
    device = None if in_trace(forest, given) else default_devices(given.X, forest.n_cuts)[0]
    flags = given.mask, given.labelled, given.sample_weight
    weight = (
        _label_weights(*flags)
        if device is None
        else run_where_stored(_label_weights, (), device, *flags)
    )
    return calibrated(forest, given.X, given.y, weight, device, devices)


def _label_weights(mask: Array, labelled: Array, weight: Array | None) -> Array:
    used = mask & labelled
    return (
        used if weight is None else array_namespace(used, weight).where(used, weight, 0)
    ).astype("f4")
