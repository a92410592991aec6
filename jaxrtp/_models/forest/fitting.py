"""The public functions that grow, join and calibrate forests."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Shaped

from jaxrtp._data.dataset import Dataset, prepare
from jaxrtp._data.folds import folds_of
from jaxrtp._data.wild import with_tame_labels
from jaxrtp._models.forest.defaults import grow_forest
from jaxrtp._models.forest.forest import Forest, check_forest
from jaxrtp._models.forest.growing.assembly import TreeRequest
from jaxrtp._models.forest.growing.holdout import n_folds_of
from jaxrtp._models.forest.growing.problem import ForestInputs, check_process
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.forest.prediction.predictive import (
    calibrate_forest,
    check_held_out,
    visit_trees,
)
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._models.forest.tiled.prior import Prior
from jaxrtp._models.forest.trees import concatenate
from jaxrtp._models.queries import check_width, with_spread
from jaxrtp._numerics.backend import fetch, is_traced
from jaxrtp._numerics.checks import check_count, check_matrix, check_seed
from jaxrtp._numerics.types import ArrayLike, Device, PRNGKey, Scalar, required
from jaxrtp._process.likelihoods.base import Likelihood, check_likelihood
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._process.normals import Normals
from jaxrtp._runtime.devices import default_devices, to_default_device, working_device
from jaxrtp._runtime.programs import run_where_stored
from jaxrtp._runtime.waiting import progress_bar

DEFAULT_SAMPLER = SMC()

_CHECKED_TREES = 3
"""`calibrate` compares so many trees' leaves with the rows that it is given."""

_SAME_WEIGHT, _SAME_STATS, _MAX_MISPLACED = 0.05, 1e-3, 0.02
"""Relative differences. If a tree's total weight is as given, its leaves' statistics must be too,
but for this share of the rows, which rounding may move across a cut."""

_SAME_PRIOR = 1e-5
"""The relative difference within which two forests' priors count as one."""


def fit(
    key: PRNGKey,
    X: Shaped[ArrayLike, "rows features"],
    y: Shaped[ArrayLike, "rows"],
    *,
    likelihood: Likelihood,
    measure: Measure = UNIFORM,
    sampler: Sampler = DEFAULT_SAMPLER,
    n_trees: int = 100,
    budget: Scalar = math.inf,
    max_cuts: int | None = None,
    mask: Bool[ArrayLike, "rows"] | None = None,
    labelled: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    holdout: float = 0.0,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    first_tree: int = 0,
    memory: float | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool = True,
) -> Forest:
    """Fit a forest. It works under `jit` and `vmap`.

    The features are taken as they are, except under the settings of `table_options`.

    Args:
        key: A JAX random key. A tree depends on it and on the tree's index.
        X: (n_rows, n_features) rows, taken as float32.
        y: (n_rows,) labels.
        likelihood: What a leaf predicts.
        measure: Where cuts may fall.
        sampler: How cuts are chosen.
        n_trees: The number of trees to grow.
        budget: The time τ at which the process stops.
        max_cuts: The most cuts in a tree. None never cuts a tree short.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        labelled: (n_rows,) bool. False keeps a row in the hulls and ignores its label.
        sample_weight: (n_rows,) how many rows each counts as.
        holdout: The share of rows that each tree leaves out, rounded to one over a whole number.
            Above 0, the forest is also calibrated on those rows, and wild labels are clipped.
        groups: (n_rows,) names of rows that are left out together, such as one patient's visits.
            None means the copies of each row.
        first_tree: The index of the first tree, to grow more trees for `merge`.
        memory: Bytes of working memory on each device. None means half of the device's.
        devices: Where to run. None means the device of X, or else this host's devices.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Returns:
        A `Forest` of `n_trees` trees.

    Raises:
        ValueError: If a shape or a value is wrong. Under a trace, a value sets `status` instead.
        TypeError: If a choice or a setting is of the wrong type.
        MemoryError: If even one block of trees would not fit in `memory`.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict(forest, [[0.5], [5.5]]).tolist()
        [0, 1]
    """
    data = prepare(
        X,
        y,
        likelihood=check_likelihood(likelihood),
        mask=mask,
        labelled=labelled,
        sample_weight=sample_weight,
        groups=groups,
    )
    seed = check_seed(key)
    process = check_process(measure, budget, max_cuts, data.X.shape[1])
    request = TreeRequest(
        sampler=sampler,
        n_trees=check_count("n_trees", n_trees),
        first_tree=check_count("first_tree", first_tree, 0),
        max_cuts=max_cuts,
        n_folds=n_folds_of(holdout),
        memory=memory,
        devices=devices,
    )
    with progress_bar("Growing trees", progress):
        if not request.n_folds:
            forest = grow_forest(seed, ForestInputs(data, process), request)
        else:
            folds = folds_of(seed, data)
            data = with_tame_labels(data)
            forest = grow_forest(seed, ForestInputs(data, process, folds), request)
            forest = with_spread(calibrate_forest(forest, data), data)
    return to_default_device(forest, data.X)


def calibrate(
    forest: Forest,
    X: Shaped[ArrayLike, "rows features"],
    y: Shaped[ArrayLike, "rows"],
    *,
    mask: Bool[ArrayLike, "rows"] | None = None,
    labelled: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
) -> Forest:
    """Let the rows that its trees left out choose how a forest predicts.

    They set the weight of guided trees against plain ones, how much the leaves shrink towards their
    ancestors, and the sharpness of the probabilities or the size of the standard deviations. `fit`
    does this when it is given `holdout`, so call it after `merge`.

    Args:
        forest: A forest that was fitted with `holdout`.
        X: (n_rows, n_features) the rows of the fit, in the same order.
        y: (n_rows,) their labels.
        mask: (n_rows,) bool, as it was in the fit. False removes a row.
        labelled: (n_rows,) bool, likewise. False ignores a row's label.
        sample_weight: (n_rows,) how many rows each counts as.
        groups: (n_rows,) the names of the rows that were left out together, if the fit had them.

    Returns:
        The forest, with a new `calibration`.

    Raises:
        ValueError: If no tree left a row out, or these are not the rows of the fit.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(30)
        >>> two = jaxrtp.Categorical(2)
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=two, holdout=0.1)
        >>> jaxrtp.calibrate(jaxrtp.merge(forest, forest), X, y).n_trees
        200
    """
    data = prepare(
        X,
        y,
        likelihood=check_forest(forest, "calibrate").likelihood,
        mask=mask,
        labelled=labelled,
        sample_weight=sample_weight,
        groups=groups,
    )
    check_held_out(forest, len(data.X))
    check_width(forest, data.X)
    data = with_tame_labels(data)
    device = working_device(data.X, forest, data, model=forest.n_cuts)
    if device is not None:
        _check_same_rows(*jax.device_get((forest, data)))
    return to_default_device(with_spread(calibrate_forest(forest, data), data), forest.n_cuts)


def _check_same_rows(forest: Forest, data: Dataset) -> None:
    """Raise a ValueError unless the rows that a tree kept add up to its leaves' statistics."""
    held_out, node_stats = np.asarray(forest.held_out), np.asarray(forest.node_stats)
    row_stats = np.asarray(required(forest.likelihood).statistics(data.y))
    trees, misplaced_shares = np.unique(held_out[held_out >= 0])[-_CHECKED_TREES:], []
    if not len(trees):
        return
    leaves = visit_trees(forest, data.X, trees[:, None], default_devices()[0]) % forest.n_nodes
    for tree, nodes in zip(trees, leaves, strict=True):
        weight, stored = data.weight * (held_out != tree).all(0), node_stats[tree]
        # Otherwise the rows are weighted in another way than in the fit, which is allowed.
        if abs(weight.sum() / forest.leaf_model.count(stored[0]) - 1) < _SAME_WEIGHT:
            sums = np.stack([np.bincount(nodes, weight * s, len(stored)) for s in row_stats], 1)
            tolerance = _SAME_STATS * (1 + np.abs(stored).max(1, keepdims=True))
            differs = (np.abs(sums - stored) > tolerance).any(1)
            misplaced_shares.append(weight @ differs[nodes] / weight.sum())
    if min(misplaced_shares, default=0) > _MAX_MISPLACED:
        raise ValueError(
            "These rows do not add up to the forest's leaves. calibrate needs X and y as they "
            "were in the fit, in the same order."
        )


def sample_prior(
    key: PRNGKey,
    X: Shaped[ArrayLike, "rows features"],
    *,
    measure: Measure = UNIFORM,
    budget: Scalar = math.inf,
    n_trees: int = 100,
    max_cuts: int | None = None,
    mask: Bool[ArrayLike, "rows"] | None = None,
) -> Forest:
    """Draw tessellations of the rows from the prior, for `apply`.

    No cell pauses, so an infinite budget separates all rows that differ.

    Args:
        key: A JAX random key.
        X: (n_rows, n_features) rows, taken as float32.
        measure: Where cuts may fall.
        budget: The time τ at which the process stops.
        n_trees: The number of tessellations.
        max_cuts: The most cuts in one. None never cuts it short.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.

    Returns:
        A `Forest` with no likelihood.

    Raises:
        ValueError: If a shape or a value is wrong. Under a trace, a value sets `status` instead.

    Example:
        >>> import jax, jaxrtp
        >>> jaxrtp.sample_prior(jax.random.key(0), [[0.0], [1.0]], n_trees=3).n_cuts.tolist()
        [1, 1, 1]
    """
    distinct_labels = np.arange(len(check_matrix(X)), dtype=np.float32)
    data = prepare(X, distinct_labels, likelihood=None, mask=mask)
    inputs = ForestInputs(data, check_process(measure, budget, max_cuts, data.X.shape[1]))
    request = TreeRequest(Prior(), check_count("n_trees", n_trees), max_cuts=max_cuts)
    with progress_bar("Growing trees", True):
        return to_default_device(grow_forest(check_seed(key), inputs, request))


def merge(*forests: Forest) -> Forest:
    """Join forests that have one likelihood and the same features.

    To add trees, fit again with the same key and `first_tree=forest.n_trees`, and merge.

    Args:
        forests: One forest or more.

    Returns:
        A `Forest` of all their trees, with the first one's calibration.

    Raises:
        ValueError: If their features or their likelihoods differ.

    Example:
        >>> import jax, jaxrtp
        >>> forest = jaxrtp.sample_prior(jax.random.key(0), [[0.0], [1.0]], n_trees=3)
        >>> jaxrtp.merge(forest, forest).n_trees
        6
    """
    if not forests:
        raise ValueError("merge needs at least one forest.")
    parts = [check_forest(forest) for forest in forests]
    first = parts[0]
    for i, part in enumerate(parts):
        if part.n_features != first.n_features:
            counts = f"{part.n_features} features, but forests[0] has {first.n_features}"
            raise ValueError(f"forests[{i}] has {counts}.")
        if not _are_alike(part.likelihood, first.likelihood):
            raise ValueError(
                f"forests[{i}] has {part.likelihood}, but forests[0] has {first.likelihood}. "
                "Fit with likelihood=forests[0].likelihood."
            )
    return to_default_device(
        run_where_stored(_merged, (), working_device(first.n_cuts, parts), parts)
    )


def _are_alike(*likelihoods: Likelihood | None) -> bool:
    """Say whether two likelihoods are of one kind, and have equal or traced parameters."""
    (one, one_kind), (other, other_kind) = (jax.tree.flatten(a) for a in fetch(likelihoods))
    is_close = functools.partial(np.allclose, rtol=_SAME_PRIOR, atol=0)
    return str(one_kind) == str(other_kind) and (
        is_traced(likelihoods) or all(map(is_close, one, other))
    )


def _merged(forests: list[Forest]) -> Forest:
    if len({(f.normal_features is None, f.normal_values.shape[1]) for f in forests}) > 1:
        forests = [_with_common_normals(forest, forests) for forest in forests]
    return concatenate(forests)


def _with_common_normals(forest: Forest, forests: list[Forest]) -> Forest:
    """Hold a forest's normals in a form that all the forests' can take."""
    normals = Normals(*jax.tree.map(lambda a: a.T, (forest.normal_features, forest.normal_values)))
    if any(other.normal_features is None for other in forests):
        normals = normals.dense(forest.n_features)
    else:
        normals = normals.padded(max(other.normal_values.shape[1] for other in forests))
    features, values = jax.tree.map(lambda a: a.T, normals)
    return replace(forest, normal_features=features, normal_values=values)
