"""Following rows down trees, at a cost of the trees' depth.

`Routes` are made in NumPy or JAX. `descend` follows them in JAX. `walk_levels` follows them in
NumPy, for a few rows, which then compile nothing, and for the importances, which see every level.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from jaxrtp._models.forest.trees import Trees
from jaxrtp._numerics.arrays import iota, put, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.kernels import SHORT, any_in_batch, dot_last, running_sum, true_indices
from jaxrtp._numerics.types import AnyArray, Array

_LEVELS_IN_A_PASS = 6
"""Rows go down so many levels between two looks at which have arrived."""


class Routes(NamedTuple):
    """Nodes, tree after tree. A leaf leads to itself, so a row that has arrived may step on."""

    child: Int[Array, "nodes"]
    """The lower one, which the upper one follows."""
    offset: Float[Array, "nodes"]
    """Infinite in a leaf."""
    normal: Int[Array, "nodes"]
    """A row of the two tables."""
    features: Int[Array, "normals terms"] | None
    """None if the normals are dense."""
    values: Float[Array, "normals terms"]

    @staticmethod
    def of(forest: Trees, max_cuts: Int[Array, ""] | None = None) -> "Routes":
        """Return a forest's routes, or those through each tree's first `max_cuts` cuts."""
        xp, (n_trees, n_nodes) = array_namespace(forest, max_cuts), forest.node_cut.shape
        tree, cut = iota(n_trees, 0, 2, xp), forest.node_cut
        is_cut = cut >= 0 if max_cuts is None else (cut >= 0) & (cut < max_cuts)
        place = tree * forest.offsets.shape[1] + xp.maximum(cut, 0)
        return Routes(
            child=(tree * n_nodes + xp.where(is_cut, 2 * cut + 1, iota(n_nodes, 1, 2, xp))).ravel(),
            offset=xp.where(is_cut, take(forest.offsets.ravel(), place), np.inf).ravel(),
            normal=take(forest.normal_index.ravel(), place).ravel(),
            features=forest.normal_features,
            values=forest.normal_values,
        )


def roots_of(trees: Array, n_nodes: int) -> Array:
    """Return the first nodes of trees. A negative number stands for none, here and there."""
    return trees * np.int32(n_nodes)


def walk_levels(
    routes: PyTree, X: AnyArray, nodes: Int[np.ndarray, "pairs"], rows: Int[np.ndarray, "pairs"]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Move pairs of a node and a row down in NumPy, which writes their leaves to `nodes`.

    Each level yields the pairs still under way, their nodes, and the terms of their projections.
    """
    pairs = np.arange(len(nodes))
    at = nodes.copy()
    flat = X.ravel()
    starts = rows * X.shape[1]
    while True:
        child = routes.child[at]
        if len(moving := (child != at).nonzero()[0]) < len(at):
            nodes[pairs] = at
            pairs, at, child = pairs[moving], at[moving], child[moving]
        if not len(pairs):
            return
        normal = routes.normal[at]
        if routes.features is None:
            terms = X.take(rows[pairs], 0)
        else:
            terms = flat.take(routes.features.take(normal, 0) + starts[pairs, None])
        terms *= routes.values.take(normal, 0)
        yield pairs, at, terms
        at = child + (np.einsum("pt->p", terms) > routes.offset[at])


def descend(
    accelerator: bool,
    routes: Routes,
    X: Float[Array, "rows features"],
    roots: Int[Array, "visits rows"],
    n_rows: Int[Array, ""] | None = None,
) -> Int[Array, "visits rows"]:
    """Return the leaves that the rows reach from some roots, in JAX.

    A negative root gives node 0, and rows after the first `n_rows` stay at their roots.
    """
    routes, X = lax.stop_gradient((routes, X))
    n_terms, start = routes.values.shape[1], jnp.maximum(roots, 0).ravel()
    is_active = (
        (roots >= 0) & (iota(len(X), 1, 2) < (len(X) if n_rows is None else n_rows))
    ).ravel()

    def projection(normal: Array, row: Array) -> Array:
        features, values = routes.features, routes.values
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
        row = lax.rem(pairs, np.int32(len(X)))

        def level(node: Array, _: None) -> tuple[Array, None]:
            above = projection(take(routes.normal, node), row) > take(routes.offset, node)
            return take(routes.child, node) + above.astype(jnp.int32), None

        node = lax.scan(level, node, length=_LEVELS_IN_A_PASS)[0]
        return node, take(routes.child, node) != node

    if accelerator:

        def all_down(at: tuple[Array, Array]) -> tuple[Array, Array]:
            node, is_under_way = go_down(iota(len(start)), at[0])
            return node, is_under_way & is_active

        nodes = lax.while_loop(lambda at: any_in_batch(at[1].any()), all_down, (start, is_active))[
            0
        ]
        return jnp.where(is_active, nodes, start).reshape(roots.shape)

    # A few pairs go much deeper than the rest, so a CPU keeps a ring of those still under way.
    length = cast(int, np.int32(len(start)))  # `lax.rem` needs the dtype
    size = min(length, 2048 if n_terms <= SHORT else 512 if n_terms < 256 else 64)

    def some_down(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        ring, nodes, head, n_waiting = carry
        pairs = take(ring, lax.rem(head + iota(size), length))
        is_waiting = iota(size) < n_waiting
        node, is_under_way = go_down(pairs, take(nodes, pairs))
        rank = running_sum(is_under_way & is_waiting)
        n_taken = jnp.minimum(n_waiting, size)
        places = jnp.where(
            is_under_way & is_waiting, lax.rem(head + n_waiting + rank - 1, length), length
        )
        nodes = put(nodes, jnp.where(is_waiting, pairs, length), node)
        n_waiting += rank[-1] - n_taken
        return put(ring, places, pairs), nodes, lax.rem(head + n_taken, length), n_waiting

    ring = jnp.minimum(true_indices(is_active, length), length - 1)
    first: tuple[Array, ...] = ring, start, jnp.int32(0), is_active.sum(dtype=jnp.int32)
    return lax.while_loop(lambda c: any_in_batch(c[3] > 0), some_down, first)[1].reshape(
        roots.shape
    )
