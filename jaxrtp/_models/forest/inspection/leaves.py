"""Where rows fall in a forest's trees, and what the trees predict as they grow."""

import numpy as np
from jax import lax
from jaxtyping import Int, Shaped

from jaxrtp._models.forest.forest import Forest, check_forest
from jaxrtp._models.forest.prediction.predictive import leaves_reached, read_sums
from jaxrtp._models.forest.prediction.predictor import add_leaves, leaf_values
from jaxrtp._models.forest.prediction.routes import Routes
from jaxrtp._models.forest.trees import earliest_cuts
from jaxrtp._models.queries import bare, check_features
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.backend import fetch, is_traced, on_host
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.checks import as_array, require
from jaxrtp._numerics.types import Array, ArrayLike
from jaxrtp._runtime.devices import is_accelerator, to_default_device
from jaxrtp._runtime.programs import run_on_device


def apply(forest: Forest, X: Shaped[ArrayLike, "rows features"]) -> Int[Array, "rows trees"]:
    """Return the leaf that each row falls in, in every tree.

    Args:
        forest: A forest, from `fit` or `sample_prior`.
        X: (n_rows, n_features) rows.

    Returns:
        (n_rows, n_trees) node numbers. Under a trace, a row that is not finite gets -1.

    Raises:
        ValueError: If X has other features than the fit, or is not finite.

    Example:
        >>> import jax, jaxrtp
        >>> forest = jaxrtp.sample_prior(jax.random.key(0), [[0.0], [1.0]], n_trees=3)
        >>> jaxrtp.apply(forest, [[0.0]]).shape
        (1, 3)
    """
    return to_default_device(leaves_reached(check_forest(forest), X), forest.n_cuts)


def predict_by_cuts(
    forest: Forest,
    X: Shaped[ArrayLike, "rows features"],
    n_cuts: Int[ArrayLike, "sizes"] | None = None,
) -> Shaped[Array, "sizes rows"]:
    """Predict with each tree's earliest cuts alone, for several numbers of cuts.

    Args:
        forest: A fitted forest.
        X: (n_rows, n_features) rows.
        n_cuts: The numbers of cuts. None means 0, 1, ... up to the largest tree's.

    Returns:
        (len(n_cuts), n_rows) classes or means.

    Raises:
        ValueError: If X does not suit the forest, or `n_cuts` is not a list of counts.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [2.0], [9.0]], [0, 0, 0, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict_by_cuts(forest, [[9.0]], [0, 3]).tolist()
        [[0], [1]]
    """
    forest = bare(check_forest(forest, "predict_by_cuts"))
    rows, device = check_features(forest, X)
    if n_cuts is None:
        most = forest.offsets.shape[1] if is_traced(forest) else fetch(forest.n_cuts).max()
        n_cuts = np.arange(int(most) + 1)
    limits = fetch(as_array("n_cuts", n_cuts))
    if limits.ndim != 1 or limits.dtype.kind not in "iu" or not len(limits):
        raise ValueError(f"n_cuts must be a list of integers, not {limits!r}.")
    if on_host(limits):
        require("n_cuts", limits, limits >= 0, "it must be at least 0")
        limits = limits.astype(np.int64).clip(max=np.iinfo(np.int32).max)
    static = (is_accelerator(device),)
    limits = limits.astype(np.int32)
    if device is None or not on_host(rows):
        return run_on_device(_by_cuts, static, device, forest, rows, limits)
    padded = run_on_device(
        _by_cuts, static, device, forest, pad_to(rows, row_bucket(len(rows))), limits
    )
    return to_default_device(fetch(padded)[:, : len(rows)], forest.n_cuts)


def _by_cuts(accelerator: bool, forest: Forest, X: Array, limits: Array) -> Array:
    forest = earliest_cuts(forest, forest.offsets.shape[1])  # which puts them in order of time
    values = leaf_values(forest)

    def predict(max_cuts: Array) -> Array:
        sums = add_leaves(accelerator, forest.n_nodes, Routes.of(forest, max_cuts), values, X)
        return read_sums(forest, X, sums).point

    return lax.map(predict, limits)
