"""The posterior of a forest's leaves, given its cuts: drawing from it, and adding rows to it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxrtp._data.dataset import Dataset
from jaxrtp._models.forest.prediction.averaging import read_out
from jaxrtp._models.forest.prediction.predictor import (
    add_leaves,
    find_leaves,
    leaf_values,
    tree_weights,
)
from jaxrtp._models.forest.prediction.routes import Routes, roots_of
from jaxrtp._models.forest.prediction.shrinkage import hierarchical_shrinkage
from jaxrtp._models.forest.trees import Trees, TreesT, divided_nodes
from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.status import BAD_INPUT
from jaxrtp._numerics.tolerances import MIN_VARIANCE, TINY
from jaxrtp._numerics.types import Array, required


def sample_leaves(
    forest: Trees, key: Array, X: Float[Array, "rows features"], n_draws: int, accelerator: bool
) -> Float[Array, "draws rows targets"]:
    """Draw trees by their weights, and a parameter from the posterior of each of their leaves."""
    leaf_model, calibration, routes = forest.leaf_model, forest.calibration, Routes.of(forest)
    keys = jax.random.split(key, n_draws + 1)
    trees = jax.random.categorical(keys[0], jnp.log(tree_weights(forest)), shape=(n_draws,))
    nodes = find_leaves(accelerator, forest.n_nodes, routes, X, trees[:, None].astype("int32"))
    if calibration is None:
        stats = hierarchical_shrinkage(forest, None, nodes)(0.0)
    else:
        stats = hierarchical_shrinkage(forest, calibration.unit_weight, nodes)(
            calibration.shrinkage
        )

    def draw_leaf(key: Array, node: Array, stats: Array) -> Array:
        stats = jnp.maximum(stats, 0) if leaf_model.n_classes else stats
        return jnp.atleast_1d(leaf_model.draw(jax.random.fold_in(key, node), stats))

    draws = jax.vmap(jax.vmap(draw_leaf, (None, 0, 1)), (0, 0, 1))(keys[1:], nodes, stats)
    is_sound = jnp.isfinite(X).all(1) & (forest.status & BAD_INPUT == 0).all()
    draws = jnp.where(is_sound[None, :, None], draws, jnp.nan)
    if calibration is None:
        return draws

    # Calibration moves the mean of the trees, and the draws move with it.
    summary = (
        add_leaves(accelerator, forest.n_nodes, routes, leaf_values(forest), X).T / forest.n_trees
    )
    calibrated = read_out(leaf_model, summary, calibration).expectation
    if not leaf_model.n_classes:
        return draws + (calibrated - leaf_model.point(summary)[:, None])[None]
    # Classes that lose probability give it to those that gain, so each draw still sums to 1.
    raw = leaf_model.estimate(summary).T
    kept_share = jnp.minimum(calibrated / (raw + TINY), 1)[None]
    gain = jnp.maximum(calibrated - raw, 0) + MIN_VARIANCE
    freed = (draws * (1 - kept_share)).sum(2, keepdims=True)
    return draws * kept_share + freed * (gain / gain.sum(1, keepdims=True))[None]


def add_rows(accelerator: bool, forest: TreesT, data: Dataset) -> TreesT:
    """Add each row's statistics to its leaf, and to every node above that."""
    n_nodes, tree, weight = forest.n_nodes, iota(forest.n_trees, 0, 2), data.weight[:, None]
    leaves = find_leaves(accelerator, n_nodes, Routes.of(forest), data.X, tree)
    added = jnp.where(weight > 0, required(forest.likelihood).statistics(data.y).T * weight, 0)
    divided = divided_nodes(forest.node_cut)

    def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stats, nodes = carry
        stats = stats.at[tree, nodes].add(added[None], mode="drop")
        parents = take(divided, tree, jnp.clip((nodes - 1) // 2, 0, divided.shape[1] - 1))
        return stats, jnp.where((nodes > 0) & (nodes < n_nodes), parents, n_nodes)

    start = jnp.asarray(forest.node_stats), leaves - roots_of(tree, n_nodes)
    stats, _ = lax.while_loop(lambda carry: (carry[1] < n_nodes).any(), climb, start)
    unknown = jnp.full(forest.n_trees, jnp.nan, "float32")
    return replace(
        forest, node_stats=stats, log_evidence=unknown, status=forest.status | data.status
    )
