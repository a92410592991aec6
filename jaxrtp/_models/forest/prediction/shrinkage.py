"""Hierarchical shrinkage of a tree's nodes (Agarwal et al. 2022). In NumPy or JAX.

With m a node's mean statistics and W the total weight of its rows, a node's mean becomes

    m(root) + Σ (m(child) - m(parent)) · W(parent) / (W(parent) + λ) · min(1, W(child) / u)

summed over the cuts above it. That is a weighted average over its ancestors, so it serves any
likelihood. The last factor is for rows with weights, of which u is the typical one: a node that
holds less than one typical row mostly takes its parent's mean, and counts as one such row.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import lax
from jaxtyping import Float, Int

from jaxrtp._models.forest.trees import Trees, divided_nodes
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.kernels import any_in_batch
from jaxrtp._numerics.tolerances import TINY_DIVISOR
from jaxrtp._numerics.types import Array, Scalar


class _Nodes(NamedTuple):
    weight: Float[Array, "*nodes 1"]
    mean: Float[Array, "*nodes stats"]
    parent_cut: Int[Array, "*nodes"]
    """The cut that made the node, among all the trees' cuts; one past them for a root."""


def hierarchical_shrinkage(
    forest: Trees, unit_weight: Float[Array, ""] | None, index: Int[Array, "*nodes"] | None = None
) -> Callable[[Scalar], Float[Array, "stats *nodes"]]:
    """Return the function from λ to the shrunken statistics of some nodes, or else of all.

    Nodes are numbered tree after tree. The work that does not depend on λ is done once, here.
    """
    xp, (n_trees, capacity) = array_namespace(forest, unit_weight), forest.offsets.shape
    n_nodes, no_cut = forest.n_nodes, n_trees * capacity
    all_stats = forest.node_stats.reshape(n_trees * n_nodes, -1)

    def describe(nodes: Array) -> _Nodes:
        stats, tree = take(all_stats, nodes), nodes // n_nodes
        weight = forest.leaf_model.count(xp.moveaxis(stats, -1, 0))[..., None]
        node = nodes - tree * n_nodes
        parent_cut = xp.where(node > 0, tree * capacity + (node - 1) // 2, no_cut)
        return _Nodes(weight, stats / xp.where(weight > 0, weight, 1), parent_cut)

    divided = divided_nodes(forest.node_cut) + iota(n_trees, 0, 2, xp) * n_nodes
    weight, mean, parent_cut = describe(divided.ravel())
    parents = _Nodes(
        weight=pad_to(weight, no_cut + 1),
        mean=pad_to(mean, no_cut + 1),
        parent_cut=pad_to(parent_cut, no_cut + 1, fill=no_cut),
    )

    def step_from_parent(nodes: _Nodes) -> Array:
        step = nodes.mean - take(parents.mean, nodes.parent_cut)
        if unit_weight is None:
            return step
        is_root = (nodes.parent_cut == no_cut)[..., None]
        return step * xp.where(is_root, 1, xp.minimum(nodes.weight / unit_weight, 1))

    def kept_share(nodes: _Nodes, strength: Scalar) -> Array:
        weight = take(parents.weight, nodes.parent_cut)
        return xp.where(weight > 0, weight / xp.maximum(weight + strength, TINY_DIVISOR), 1)

    index = iota(len(all_stats), xp=xp) if index is None else index
    nodes, raw_stats = describe(index), take(all_stats, index)
    parent_steps, steps = step_from_parent(parents), step_from_parent(nodes)
    leaf_weight = nodes.weight if unit_weight is None else xp.maximum(nodes.weight, unit_weight)

    def shrunken(strength: Scalar) -> Array:
        stats = raw_stats
        if not on_host(strength) or strength > 0:
            means = sum_along_paths(
                parent_steps * kept_share(parents, strength), parents.parent_cut
            )
            mean = take(means, nodes.parent_cut) + steps * kept_share(nodes, strength)
            stats = xp.where(strength > 0, leaf_weight * mean, stats)
        # NumPy is slow to sum along an axis that is short and innermost.
        return xp.moveaxis(stats, -1, 0).copy()

    return shrunken


def sum_along_paths(values: Array, parent: Int[Array, "entries"]) -> Array:
    """Sum along each path to the root, by pointer jumping. The last entry is above all roots."""

    def jump(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        totals, ancestor = carry
        return totals + take(totals, ancestor), take(ancestor, ancestor)

    def is_unfinished(carry: tuple[Array, Array]) -> Array:
        return carry[1].min() < len(parent) - 1

    if not on_host(values, parent):
        return lax.while_loop(lambda c: any_in_batch(is_unfinished(c)), jump, (values, parent))[0]
    carry = values, parent
    while is_unfinished(carry):
        carry = jump(carry)
    return carry[0]
