"""Following rows down trees, at a cost of the trees' depth."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import iota, put, take, true_indices
from jaxrtp._steps.forest import Forest
from jaxrtp._steps.status import BAD_INPUT

_LEAST_SIEVED = 2**15


def leaves(forest: Forest, X: Array, max_cuts: Array | None = None) -> Array:
    """Return the (n_trees, n_rows) nodes that rows reach, by cuts before `max_cuts` if given."""
    (n_trees, capacity), n_rows = forest.offsets.shape, len(X)
    cut, first_cut = forest.node_cut, iota(n_trees, 0, 2) * capacity
    is_cut = cut >= 0 if max_cuts is None else (cut >= 0) & (cut < max_cuts)
    # A place is a cut, numbered through the forest, or -1 - node for a leaf.
    places = jnp.where(is_cut, first_cut + cut, -1 - iota(cut.shape[1], 1, 2))
    children, offsets, normal_index = (
        jnp.ravel(a) for a in (places[:, 1:], forest.offsets, forest.normal_index)
    )
    features, values = jax.tree.map(jnp.asarray, (forest.normal_features, forest.normal_values))

    def descend(row: Array, place: Array) -> Array:
        cut = jnp.maximum(place, 0)
        normal = take(normal_index, cut)

        def term(j: Any) -> Array:
            if features is None:
                return take(values, normal, j) * take(X, row, j)
            rows = row[:, None] if isinstance(j, slice) else row
            return take(values, normal, j) * take(X, rows, take(features, normal, j))

        above = (_dot(term, values.shape[1]) > take(offsets, cut)).astype(jnp.int32)
        return jnp.where(place >= 0, take(children, 2 * cut + above), place)

    def walk(row: Array, place: Array) -> Array:
        """Descend until few pairs of a tree and a row are under way, then go on with those."""
        few = len(row) // 4 if len(row) >= _LEAST_SIEVED else 0
        step = functools.partial(descend, row)
        place = lax.while_loop(lambda place: (place >= 0).sum() > few, step, place)
        if not few:
            return place
        slots = true_indices(place >= 0, few)
        kept = jnp.minimum(slots, len(row) - 1)
        return put(place, slots, walk(take(row, kept), take(place, kept)))

    reached = walk(jnp.tile(iota(n_rows), n_trees), jnp.repeat(places[:, 0], n_rows))
    return -1 - reached.reshape(n_trees, n_rows)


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
