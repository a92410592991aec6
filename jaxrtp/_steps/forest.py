"""A fitted forest, and the changes of shape that keep its trees."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxrtp._steps.arrays import iota, namespace, put, take
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.normals import Normals


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Forest:
    """Trees as padded arrays; a pytree.

    Node 0 is a tree's root. Cut `i` makes node `2i + 1`, for rows with `normal · x <= offset`,
    and node `2i + 2` for the rest. A cut comes after the one that made its node. Under `SMC`,
    cuts are also in order of time.
    """

    n_cuts: Array  # (n_trees,) int32
    log_evidence: Array  # (n_trees,); NaN if the sampler gives none
    status: Array  # (n_trees,) int32: bits of `Status`
    ess: Array  # (n_trees, n_steps): SMC's effective sample sizes; NaN after a tree's last step
    offsets: Array  # (n_trees, capacity); 0 in the padding
    times: Array  # (n_trees, capacity); infinite in the padding
    node_cut: Array  # (n_trees, 2 capacity + 1) int32: the cut of a node; -1 in leaves and padding
    node_stats: Array  # (n_trees, 2 capacity + 1, n_stats): label statistics; 0 in the padding
    normal_index: Array  # (n_trees, capacity) int32: a cut's row in the two tables below
    normal_features: Array | None  # (n_normals, n_terms) int32; None if normals are dense
    normal_values: Array  # (n_normals, n_terms)
    likelihood: Likelihood | None  # with its defaults filled in; None from `sample_prior`
    n_features: int = field(metadata={"static": True})

    @property
    def n_trees(self) -> int:
        return self.n_cuts.shape[-1]

    def normals(self, tree: int) -> Array:
        """Return a tree's unit normals as (capacity, n_features), 0 in the padding."""
        index = jnp.asarray(self.normal_index)[tree]
        features = None if self.normal_features is None else self.normal_features[index].T
        dense = Normals(features, self.normal_values[index].T).dense(self.n_features).values.T
        return jnp.where(iota(len(index), 0, 2) < self.n_cuts[tree], dense, 0)

    def __repr__(self) -> str:
        shape = getattr(self.n_cuts, "shape", None)
        return f"Forest(trees={shape}, n_features={self.n_features}, likelihood={self.likelihood})"


PER_TREE = (
    "n_cuts",
    "log_evidence",
    "status",
    "ess",
    "offsets",
    "times",
    "node_cut",
    "node_stats",
    "normal_index",
)


def with_input_status(forest: Forest, status: Array) -> Forest:
    """Record the status of the input. Bad input also makes the evidence NaN."""
    return replace(
        forest,
        status=forest.status | status,
        log_evidence=jnp.where(status == 0, forest.log_evidence, jnp.nan),
    )


def slice_trees(forest: Forest, start: int, stop: int) -> Forest:
    return _compact(replace(forest, **{n: getattr(forest, n)[start:stop] for n in PER_TREE}))


def _fit_to(values: Array, size: int, fill: float) -> Array:
    if size <= values.shape[1]:
        return values[:, :size]
    widths = [(0, 0), (0, size - values.shape[1])] + [(0, 0)] * (values.ndim - 2)
    return namespace(values).pad(values, widths, constant_values=fill)


def resize(forest: Forest, capacity: int) -> Forest:
    """Add or drop padding. The capacity must hold every tree's cuts."""
    resized = replace(
        forest,
        offsets=_fit_to(forest.offsets, capacity, 0),
        times=_fit_to(forest.times, capacity, jnp.inf),
        normal_index=_fit_to(forest.normal_index, capacity, 0),
        node_cut=_fit_to(forest.node_cut, 2 * capacity + 1, -1),
        node_stats=_fit_to(forest.node_stats, 2 * capacity + 1, 0),
    )
    return _compact(resized)


def _compact(forest: Forest) -> Forest:
    """Keep one normal for each cut, if that makes the table smaller."""
    index = forest.normal_index
    if index.size >= len(forest.normal_values):
        return forest
    features, values = jax.tree.map(
        lambda table: table[index.ravel()], (forest.normal_features, forest.normal_values)
    )
    index = namespace(index).arange(index.size, dtype="int32").reshape(index.shape)
    return replace(forest, normal_index=index, normal_features=features, normal_values=values)


def flatten(blocks: Forest) -> Forest:
    """Join forests that are stacked along a first axis."""
    n_blocks, n_normals = blocks.normal_values.shape[:2]
    first = n_normals * namespace(blocks).arange(n_blocks, dtype="int32")
    arrays = replace(blocks, normal_index=blocks.normal_index + first[:, None, None])
    joined = jax.tree.map(
        lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), replace(arrays, likelihood=None)
    )
    return replace(joined, likelihood=jax.tree.map(lambda a: a[0], blocks.likelihood))


def concatenate(forests: Sequence[Forest]) -> Forest:
    """Join forests of any capacities, whose normals have one form."""
    capacity = max(forest.offsets.shape[1] for forest in forests)
    n_steps = max(forest.ess.shape[1] for forest in forests)
    parts, n_normals = [], 0
    for forest in forests:
        forest = resize(forest, capacity)
        ess, index = _fit_to(forest.ess, n_steps, jnp.nan), forest.normal_index + n_normals
        parts.append(replace(forest, ess=ess, normal_index=index, likelihood=None))
        n_normals += len(forest.normal_values)
    joined = jax.tree.map(lambda *arrays: namespace(arrays).concatenate(arrays), *parts)
    return replace(joined, likelihood=forests[0].likelihood)


def earliest_cuts(forest: Forest, limit: Array | int) -> Forest:
    """Keep each tree's first `limit` cuts, in order of time."""
    n_trees, capacity = forest.offsets.shape
    tree, position = iota(n_trees, 0, 2), iota(capacity, 1, 2)
    order = jnp.argsort(forest.times, axis=1, stable=True).astype(jnp.int32)
    rank = put(order, (tree, order), jnp.broadcast_to(position, order.shape))
    n_cuts = jnp.minimum(forest.n_cuts, limit)
    kept = position < n_cuts[:, None]

    children = jnp.stack([2 * order + 1, 2 * order + 2], -1).reshape(n_trees, -1)
    old_node = jnp.pad(children, ((0, 0), (1, 0)))
    exists = iota(2 * capacity + 1, 1, 2) <= 2 * n_cuts[:, None]
    old_cut = take(forest.node_cut, tree, old_node)
    cut = take(rank, tree, jnp.maximum(old_cut, 0))
    return replace(
        forest,
        n_cuts=n_cuts,
        log_evidence=jnp.where(n_cuts < forest.n_cuts, jnp.nan, forest.log_evidence),
        offsets=jnp.where(kept, take(forest.offsets, tree, order), 0),
        times=jnp.where(kept, take(forest.times, tree, order), jnp.inf),
        normal_index=take(forest.normal_index, tree, order),
        node_cut=jnp.where(exists & (old_cut >= 0) & (cut < n_cuts[:, None]), cut, -1),
        node_stats=jnp.where(exists[..., None], take(forest.node_stats, tree, old_node), 0),
    )
