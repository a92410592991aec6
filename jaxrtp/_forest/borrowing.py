"""Leaves that borrow from their ancestors: hierarchical shrinkage (Agarwal et al. 2022).

A node's mean statistics become the root's plus, for each cut above it,
`(child's - parent's) / (1 + λ / parent's rows)`. That is a weighted average over its ancestors,
so it serves any likelihood. The node keeps its own number of rows.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._core.arrays import iota, put, take
from jaxrtp._core.backend import namespace, on_host
from jaxrtp._core.kernels import in_any_job
from jaxrtp._forest.forest import Forest
from jaxrtp._process.likelihoods.base import leaves_of


def borrower(forest: Forest) -> Callable[[Any], Array]:
    """Return the function from λ to (n_nodes, n_stats) statistics, tree after tree."""
    assert forest.likelihood is not None
    stats = forest.node_stats.reshape(forest.node_cut.size, -1)
    rows = leaves_of(forest.likelihood).count(stats.T)[:, None]
    means = stats / namespace(stats).where(rows > 0, rows, 1)
    sums = _by_levels if on_host(forest) else _by_doubling
    along_paths = sums(forest.node_cut, means, rows)
    return lambda strength: rows * along_paths(strength)


def _by_levels(node_cut: Any, means: Any, rows: Any) -> Callable[[Any], Array]:
    """Go down the trees a level at a time, which NumPy can do with no padding."""
    n_nodes, levels = node_cut.shape[1], []
    cuts, nodes = node_cut.ravel(), np.arange(len(node_cut)) * n_nodes
    while len(parents := nodes[cuts[nodes] >= 0]):
        nodes = ((parents - parents % n_nodes + 2 * cuts[parents])[:, None] + [1, 2]).ravel()
        parents = parents.repeat(2)
        levels.append((nodes, parents, take(means, nodes) - take(means, parents), rows[parents]))

    def along_paths(strength: Any) -> Any:
        totals = means.copy()
        for nodes, parents, change, size in levels if strength > 0 else ():
            totals[nodes] = take(totals, parents) + change * (size / (size + strength))
        return totals

    return along_paths


def _by_doubling(node_cut: Array, means: Array, rows: Array) -> Callable[[Any], Array]:
    """Add the sum above each node, and then look twice as far up."""
    (n_trees, n_nodes), none = node_cut.shape, node_cut.size
    root = iota(n_trees, 0, 2) * n_nodes
    lower = jnp.where(node_cut < 0, none + 1, root + 2 * node_cut + 1).ravel()
    parent = put(jnp.full(none + 1, none), jnp.stack([lower, lower + 1]), iota(none, 1, 2))
    parent = parent.astype(jnp.int32)
    means, rows = (jnp.pad(values, ((0, 1), (0, 0))) for values in (means, rows))
    change, size = means - take(means, parent), take(rows, parent)

    def double(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        totals, above = carry
        return totals + take(totals, above), take(above, above)

    def along_paths(strength: Any) -> Array:
        start = change * jnp.where(size > 0, size / (size + strength), 1), parent
        totals, _ = lax.while_loop(lambda carry: in_any_job(carry[1].min() < none), double, start)
        return jnp.where(strength > 0, totals, means)[:-1]

    return along_paths
