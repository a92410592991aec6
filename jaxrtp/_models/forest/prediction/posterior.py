"""The posterior of a forest's leaves, given its cuts: drawing from it, and adding rows to it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._models.forest.forest import Forest, divided_nodes
from jaxrtp._models.forest.prediction.calibration import read_out
from jaxrtp._models.forest.prediction.predictor import (
    add_leaves,
    find_leaves,
    leaf_values,
    tree_weights,
)
from jaxrtp._models.forest.prediction.routes import Routes, roots_of
from jaxrtp._models.forest.prediction.shrinkage import hierarchical_shrinkage
from jaxrtp._numerics.arrays import along_axis, iota, take
from jaxrtp._numerics.status import BAD_INPUT
from jaxrtp._process.likelihoods.base import leaf_model_of


def forest_draws(n_draws: int, accelerator: bool, forest: Forest, X: Array, key: Array) -> Array:
    """A draw is one tree, with a parameter drawn in each leaf."""
    assert forest.likelihood is not None
    leaves, n_nodes, own = (
        leaf_model_of(forest.likelihood),
        forest.node_cut.shape[1],
        forest.calibration,
    )
    choice, *_ = keys = jax.random.split(key, n_draws + 1)
    trees = jax.random.categorical(choice, jnp.log(tree_weights(forest)), shape=(n_draws,))
    routes = Routes.of(forest)
    nodes = find_leaves(accelerator, n_nodes, routes, X, trees[:, None].astype("i4"))
    stats = hierarchical_shrinkage(forest)(jnp.float32(0) if own is None else own.borrowing, nodes)

    def in_leaf(key: Array, node: Array, stats: Array) -> Array:
        return leaves.draw(
            jax.random.fold_in(key, node), jnp.maximum(stats, 0) if leaves.n_classes else stats
        )

    draws = jax.vmap(jax.vmap(in_leaf, (None, 0, 1)), (0, 0, 1))(keys[1:], nodes, stats)
    summary = add_leaves(accelerator, n_nodes, routes, leaf_values(forest), X) / forest.n_trees
    valid = jnp.isfinite(X).all(1) & (forest.status & BAD_INPUT == 0).all()
    draws = jnp.where(along_axis(valid, draws, 1), draws, jnp.nan)
    if own is None:
        return draws
    # Calibration moves the mean of the trees, and the draws move with it.
    point, chances = read_out(leaves, summary, own)
    if not leaves.n_classes:
        return draws + (point - leaves.point(summary))[None]
    plain = leaves.estimate(summary).T
    kept, lacking = (
        jnp.minimum(chances / (plain + 1e-30), 1),
        jnp.maximum(chances - plain, 0) + 1e-12,
    )
    freed = (draws * (1 - kept[None])).sum(2, keepdims=True)
    return draws * kept[None] + freed * (lacking / lacking.sum(1, keepdims=True))[None]


def forest_updated(accelerator: bool, forest: Forest, X: Array, y: Array, weight: Array) -> Forest:
    """Add each row's statistics to its leaf, and to every node above that."""
    assert forest.likelihood is not None
    (n_trees, n_nodes), tree = forest.node_cut.shape, iota(forest.n_trees, 0, 2)
    nodes = find_leaves(accelerator, n_nodes, Routes.of(forest), X, tree) - roots_of(tree, n_nodes)
    added = forest.likelihood.statistics(jnp.where(weight > 0, y, 0).astype("f4")).T
    added = jnp.where(weight[:, None] > 0, added * weight[:, None], 0)
    divided = divided_nodes(forest.node_cut)

    def climb(carry: Any) -> Any:
        stats, nodes = carry
        stats = stats.at[tree, nodes].add(added[None], mode="drop")
        above = take(divided, tree, jnp.clip((nodes - 1) // 2, 0, divided.shape[1] - 1))
        return stats, jnp.where((nodes > 0) & (nodes < n_nodes), above, n_nodes)

    start = jnp.asarray(forest.node_stats), nodes
    stats = lax.while_loop(lambda carry: (carry[1] < n_nodes).any(), climb, start)[0]
    return replace(forest, node_stats=stats, log_evidence=jnp.full(n_trees, jnp.nan, "f4"))
