"""Following rows down trees, at a cost of the trees' depth."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._core.arrays import iota, put, take
from jaxrtp._core.kernels import SHORT, dot_last, in_any_job, running_sum

_LEVELS_IN_A_PASS = 6


class Routes(NamedTuple):
    """A forest's cuts, tree after tree. The arrays may be longer, so that their sizes are few."""

    capacity: Array  # () int32
    n_trees: Array  # () int32
    node_cut: Array
    offsets: Array
    normal_index: Array
    normal_features: Array | None  # (·, n_terms)
    normal_values: Array  # (·, n_terms)

    @staticmethod
    def of(forest: Any) -> "Routes":
        n_trees, capacity = forest.offsets.shape
        per_cut = forest.node_cut.ravel(), forest.offsets.ravel(), forest.normal_index.ravel()
        sizes: tuple[Any, Any] = np.int32(capacity), np.int32(n_trees)
        return Routes(*sizes, *per_cut, forest.normal_features, forest.normal_values)


def descend(
    routes: Routes, X: Array, trees: Array, max_cuts: Any, accelerator: bool, n_rows: Any = None
) -> Array:
    """Return the node that each row reaches in (·, len(X)) trees, by cuts before `max_cuts`.

    Nodes are numbered through the forest. A tree that does not exist gives any of them, and so
    does a row after the first `n_rows`.
    """
    n_nodes, n_terms = 2 * routes.capacity + 1, routes.normal_values.shape[1]
    real = ((trees >= 0) & (trees < routes.n_trees)).ravel()
    tree = jnp.where(real, trees.ravel(), 0)

    def goes_on(cut: Array) -> Array:
        return (cut >= 0) & (cut < max_cuts)

    def height(normal: Array, row: Array) -> Array:
        features, values = routes.normal_features, routes.normal_values
        if n_terms > SHORT:
            x = take(X, row) if features is None else take(X, row[:, None], take(features, normal))
            return dot_last(take(values, normal), x)
        total = jnp.float32(0)
        for term in range(n_terms):
            place = normal * n_terms + term
            feature = term if features is None else take(features.ravel(), place)
            total += take(values.ravel(), place) * take(X.ravel(), row * X.shape[1] + feature)
        return total

    def go_down(pairs: Array, node: Array) -> tuple[Array, Array]:
        """Move pairs of a tree and a row a few levels, and say which have further to go."""
        own, row = take(tree, pairs), lax.rem(pairs, np.int32(len(X)))

        def level(node: Array, _: None) -> tuple[Array, None]:
            cut = take(routes.node_cut, node)
            place = own * routes.capacity + jnp.maximum(cut, 0)
            above = height(take(routes.normal_index, place), row) > take(routes.offsets, place)
            child = own * n_nodes + 2 * cut + 1 + above.astype(jnp.int32)
            return node + (child - node) * goes_on(cut).astype(jnp.int32), None

        node = lax.scan(level, node, length=_LEVELS_IN_A_PASS)[0]
        return node, goes_on(take(routes.node_cut, node)) & take(real, pairs)

    if accelerator:

        def all_down(at: tuple[Array, Array]) -> tuple[Array, Array]:
            return go_down(iota(len(tree)), at[0])

        nodes = lax.while_loop(lambda at: in_any_job(at[1].any()), all_down, (tree * n_nodes, real))
        return nodes[0].reshape(trees.shape)

    # A few pairs go much deeper than the rest, so a CPU keeps a ring of those still under way.
    length: Any = np.int32(len(tree))
    size = min(length, 4096 if n_terms <= SHORT else 256 if n_terms < 256 else 64)

    def some_down(carry: Any) -> Any:
        ring, nodes, head, n_waiting = carry
        pairs, waits = take(ring, lax.rem(head + iota(size), length)), iota(size) < n_waiting
        node, further = go_down(pairs, take(nodes, pairs))
        rank, n_taken = running_sum(further & waits), jnp.minimum(n_waiting, size)
        places = jnp.where(further & waits, lax.rem(head + n_waiting + rank - 1, length), length)
        nodes = put(nodes, jnp.where(waits, pairs, length), node)
        n_waiting += rank[-1] - n_taken
        return put(ring, places, pairs), nodes, lax.rem(head + n_taken, length), n_waiting

    n_rows = jnp.int32(len(X)) if n_rows is None else n_rows
    ring = lax.div(iota(length), n_rows) * len(X) + lax.rem(iota(length), n_rows)
    start = jnp.minimum(ring, length - 1), tree * n_nodes, jnp.int32(0), len(trees) * n_rows
    return lax.while_loop(lambda c: in_any_job(c[3] > 0), some_down, start)[1].reshape(trees.shape)
