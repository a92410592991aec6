"""Following rows down trees, at a cost of the trees' depth."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import iota, put, take, true_indices
from jaxrtp._steps.forest import Forest
from jaxrtp._steps.status import BAD_INPUT

_LEAST_SIEVED = 2**15


def leaves(forest: Forest, X: Array, max_cuts: Array | None = None) -> Array:
    """Return the (n_trees, n_rows) nodes that rows reach, by cuts before `max_cuts` if given."""
    n_trees, n_nodes = forest.node_cut.shape
    capacity, (n_rows, n_features) = forest.offsets.shape[1], X.shape
    node_cut, offsets, normal_index = (
        jnp.ravel(a) for a in (forest.node_cut, forest.offsets, forest.normal_index)
    )
    values = jnp.asarray(forest.normal_values)
    if max_cuts is not None:
        node_cut = jnp.where(node_cut < max_cuts, node_cut, -1)

    def descend(tree: Array, row: Array, node: Array) -> Array:
        cut = take(node_cut, tree * n_nodes + node)
        index = tree * capacity + jnp.maximum(cut, 0)
        normal = take(normal_index, index)
        if forest.normal_features is None:
            height = _dot(lambda j: take(values, normal, j) * take(X, row, j), n_features)
        else:
            features = jnp.asarray(forest.normal_features)
            height = _dot(
                lambda j: take(values, normal, j) * take(X, row, take(features, normal, j)),
                values.shape[1],
            )
        above = (height > take(offsets, index)).astype(jnp.int32)
        return jnp.where(cut >= 0, 2 * cut + 1 + above, node)

    def walk(pair: Array, node: Array) -> Array:
        """Descend until few pairs of a tree and a row are under way, then go on with those."""
        tree, row = lax.div(pair, jnp.int32(n_rows)), lax.rem(pair, jnp.int32(n_rows))
        few = len(pair) // 4 if len(pair) >= _LEAST_SIEVED else 0

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            node = descend(tree, row, carry[0])
            return node, take(node_cut, tree * n_nodes + node) >= 0

        node, going = lax.while_loop(
            lambda carry: carry[1].sum() > few, step, (node, jnp.ones(len(pair), bool))
        )
        if not few:
            return node
        slots = true_indices(going, few)
        kept = jnp.minimum(slots, len(pair) - 1)
        return put(node, slots, walk(take(pair, kept), take(node, kept)))

    pair = iota(n_trees * n_rows)
    return walk(pair, jnp.zeros_like(pair)).reshape(n_trees, n_rows)


def _dot(term: Callable[[Any], Array], n_terms: int) -> Array:
    """Sum a few terms inside one kernel, or many as an array."""
    if n_terms > 16:
        return term(slice(None)).sum(1)
    return sum((term(j) for j in range(1, n_terms)), term(0))


def summarise(
    forest: Forest, X: Array, max_cuts: Array | None = None, counted: Array | None = None
) -> Array:
    """Return the likelihood's summary, averaged over the `counted` trees, as (·, n_rows).

    It is NaN for a row that is not finite, and for a forest fitted on bad input.
    """
    assert forest.likelihood is not None
    node = leaves(forest, X, max_cuts)
    stats = take(jnp.asarray(forest.node_stats), iota(forest.n_trees, 0, 2), node)
    summary = forest.likelihood._summary(jnp.moveaxis(stats, -1, 0))
    summary = summary.mean(1, where=None if counted is None else counted[None, :, None])
    valid = jnp.isfinite(X).all(1) & (forest.status & BAD_INPUT == 0).all()
    return jnp.where(valid[None], summary, jnp.nan)
