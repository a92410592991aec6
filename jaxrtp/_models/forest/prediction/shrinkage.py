"""Leaves that borrow from their ancestors: hierarchical shrinkage (Agarwal et al. 2022).

A node's mean statistics become the root's plus, for each cut above it,
`(child's - parent's) / (1 + λ / parent's rows)`. That is a weighted average over its ancestors,
so it serves any likelihood. The node keeps its own number of rows.
"""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxrtp._models.forest.forest import Forest, divided_nodes
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.kernels import any_in_batch
from jaxrtp._process.likelihoods.base import leaf_model_of


def hierarchical_shrinkage(forest: Forest) -> Callable[..., Array]:
    """Return the function from λ, and nodes or else all, to their (n_stats, ...) statistics."""
    assert forest.likelihood is not None
    xp, (n_trees, capacity) = array_namespace(forest), forest.offsets.shape
    n_nodes, none = 2 * capacity + 1, n_trees * capacity
    count = leaf_model_of(forest.likelihood).count
    stats = forest.node_stats.reshape(n_trees * n_nodes, -1)

    def means_and_cuts(nodes: Array) -> tuple[Array, Array, Array]:
        """Return the nodes' rows, their mean statistics, and the cuts that made them."""
        own, tree = take(stats, nodes), nodes // n_nodes
        rows, place = count(xp.moveaxis(own, -1, 0))[..., None], nodes - tree * n_nodes
        cut = xp.where(place > 0, tree * capacity + (place - 1) // 2, none)
        return rows, own / xp.where(rows > 0, rows, 1), cut

    divided = divided_nodes(forest.node_cut)
    cells = means_and_cuts((divided + iota(n_trees, 0, 2, xp) * n_nodes).ravel())
    rows, means = (pad_to(values, none + 1) for values in cells[:2])
    above = pad_to(cells[2], none + 1, fill=none)

    def kept(cuts: Array, strength: Any) -> Array:
        size = take(rows, cuts)
        return xp.where(size > 0, size / xp.maximum(size + strength, 1e-37), 1)

    change = means - take(means, above)

    def borrowed(strength: Any, nodes: Any = None) -> Array:
        nodes = iota(len(stats), xp=xp) if nodes is None else nodes
        found = take(stats, nodes)
        if not on_host(strength) or strength > 0:
            totals = sum_along_paths(change * kept(above, strength), above)
            size, own, cuts = means_and_cuts(nodes)
            own = take(totals, cuts) + (own - take(means, cuts)) * kept(cuts, strength)
            found = xp.where(strength > 0, size * own, found)
        return xp.moveaxis(found, -1, 0)

    return borrowed


def sum_along_paths(values: Array, above: Array) -> Array:
    """Add to each entry the sum above it, and then look twice as far up. The last is above all."""

    def double(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        totals, above = carry
        return totals + take(totals, above), take(above, above)

    def is_short(carry: tuple[Array, Array]) -> Array:
        return carry[1].min() < len(above) - 1

    if not on_host(values, above):
        return lax.while_loop(lambda c: any_in_batch(is_short(c)), double, (values, above))[0]
    carry = values, above
    while is_short(carry):
        carry = double(carry)
    return carry[0]
