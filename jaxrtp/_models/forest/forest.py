"""A fitted forest, and the changes of shape that keep its trees."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrtp._models.queries import check_kind
from jaxrtp._numerics.arrays import iota, pad_to, put, take, take_each
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._process.likelihoods.base import Likelihood


class Calibration(NamedTuple):
    """What a forest's held-out rows chose."""

    guided_share: Array  # (): the weight of the guided trees together
    borrowing: Array  # (): λ, in rows
    power: Array  # (): of the class probabilities; in regression, the factor of a stretch
    labels: Array  # (3,): the least, the median and the greatest in regression; else empty
    errors: Array  # (500,): quantiles of |error| / spread in regression; else empty
    skewed: Array | None = None  # (500,): the same with their signs, over the standard deviation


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
    moments: Array | None = None  # (2, n_features): the features' means and spreads in the fit
    guided: Array | None = None  # (n_trees,) bool; None if the sampler guides no tree
    held_out: Array | None = None  # (n_rounds, n_rows) int32: trees that left a row out, or -1
    calibration: Calibration | None = None

    @property
    def n_trees(self) -> int:
        return self.n_cuts.shape[-1]

    def normals(self, tree: int) -> Array:
        """Return a tree's unit normals as (capacity, n_features), 0 in the padding."""
        xp = array_namespace(self, tree)
        index, n_cuts = xp.asarray(self.normal_index)[tree], xp.asarray(self.n_cuts)[tree]
        features, values = take_each((self.normal_features, self.normal_values), index)
        cut = iota(len(index), 0, 2, xp)
        values = xp.where(cut < n_cuts, values, 0)
        if features is None:
            return values
        dense = xp.zeros((len(index), self.n_features), "float32")
        if xp is not np:
            return dense.at[cut, features].add(values)
        np.add.at(dense, (cut, features), values)
        return dense

    def __repr__(self) -> str:
        shape = getattr(self.n_cuts, "shape", None)
        return f"Forest(trees={shape}, n_features={self.n_features}, likelihood={self.likelihood})"


_PER_CUT = {"offsets": 0, "times": np.inf, "normal_index": 0}
_PER_NODE = {"node_cut": -1, "node_stats": 0}
_PER_TREE = ("n_cuts", "log_evidence", "status", "ess", "guided", *_PER_CUT, *_PER_NODE)


def resize(forest: Forest, capacity: int) -> Forest:
    """Add or drop padding. The capacity must hold every tree's cuts."""
    sizes = dict.fromkeys(_PER_CUT, capacity) | dict.fromkeys(_PER_NODE, 2 * capacity + 1)
    fills = (_PER_CUT | _PER_NODE).items()
    return replace(forest, **{n: pad_to(getattr(forest, n), sizes[n], 1, f) for n, f in fills})


def _keep_normals(forest: Forest, kept: Any, index: Any) -> Forest:
    features, values = take_each((forest.normal_features, forest.normal_values), kept)
    index = index.astype("int32").reshape(forest.normal_index.shape)
    return replace(forest, normal_index=index, normal_features=features, normal_values=values)


def with_fewer_normals(forest: Forest) -> Forest:
    """Keep one normal for each cut, if that makes the table smaller."""
    index = forest.normal_index
    if index.size >= len(forest.normal_values):
        return forest
    return _keep_normals(forest, index.ravel(), iota(index.size, xp=array_namespace(index)))


def trim_padding(forest: Forest) -> Forest:
    """Drop all the padding and the unused normals of a forest of NumPy arrays."""
    forest = resize(forest, max(1, int(forest.n_cuts.max())))
    real = np.arange(forest.offsets.shape[1]) < forest.n_cuts[:, None]
    used = np.zeros(len(forest.normal_values), bool)
    used[forest.normal_index[real]] = used[0] = True
    index = np.where(real, (used.cumsum() - 1)[forest.normal_index], 0)
    kept = _keep_normals(forest, np.flatnonzero(used), index)
    return jax.tree.map(lambda array: np.asarray(array, order="C"), kept)


def concatenate(forests: Sequence[Forest]) -> Forest:
    """Join forests of any capacities, whose normals have one form.

    The likelihood and the calibration are the first's. Held-out rows are kept if the forests that
    have them have as many rows.
    """
    if len(forests) == 1:
        return forests[0]
    xp, first = array_namespace(forests), forests[0]
    capacity = max(forest.offsets.shape[1] for forest in forests)
    n_steps = max(forest.ess.shape[1] for forest in forests)
    any_guided = any(forest.guided is not None for forest in forests)
    parts, rounds, n_normals, n_trees = [], [], 0, 0
    for forest in forests:
        forest = resize(forest, capacity)
        plain = xp.zeros(forest.n_trees, bool) if any_guided else None
        own = {name: getattr(forest, name) for name in _PER_TREE} | {
            "ess": pad_to(forest.ess, n_steps, 1, np.nan),
            "guided": plain if forest.guided is None else forest.guided,
            "normal_index": forest.normal_index + n_normals,
            "normal_features": forest.normal_features,
            "normal_values": forest.normal_values,
        }
        parts.append(own)
        if forest.held_out is not None:
            rounds.append(xp.where(forest.held_out < 0, -1, forest.held_out + n_trees))
        n_normals, n_trees = n_normals + len(forest.normal_values), n_trees + forest.n_trees
    moments = [forest.moments for forest in forests if forest.moments is not None]
    return replace(
        first,
        **jax.tree.map(lambda *arrays: xp.concatenate(arrays), *parts),
        moments=_pooled(xp.stack(moments)) if len(moments) == len(forests) else None,
        held_out=xp.concatenate(rounds) if len({r.shape[1] for r in rounds}) == 1 else None,
    )


def _pooled(moments: Array) -> Array:
    """A feature stays constant only if it had one value in all the fits."""
    means, spreads = moments[:, 0], moments[:, 1]
    xp, apart = array_namespace(moments), means.max(0) - means.min(0)
    return xp.stack([means[0], xp.maximum(spreads.max(0), apart / 2)])


def put_in_trees(table: Any, places: Any) -> Array:
    """Write 0, 1, ... at each tree's (n_trees, ·) places, and drop those past the end."""
    if not on_host(table, places):
        index: Any = iota(places.shape[1], 1, 2) + 0 * places
        return put(table, (iota(len(table), 0, 2), places), index)
    tree, index = np.nonzero(places < table.shape[1])
    table[tree, places[tree, index]] = index
    return table


def divided_nodes(node_cut: Array) -> Array:
    """Return the (n_trees, capacity) nodes that the cuts divide; 0 in the padding."""
    xp, capacity = array_namespace(node_cut), node_cut.shape[1] // 2
    places = xp.where(node_cut < 0, capacity, node_cut)
    return put_in_trees(xp.zeros((len(node_cut), capacity), "int32"), places)


def earliest_cuts(forest: Forest, limit: Array | int) -> Forest:
    """Keep each tree's first `limit` cuts, in order of time."""
    xp, (n_trees, capacity) = array_namespace(forest, limit), forest.offsets.shape
    tree = iota(n_trees, 0, 2, xp)
    order = xp.argsort(forest.times, axis=1, stable=True).astype("int32")
    rank = put_in_trees(xp.zeros_like(order), order)
    n_cuts = xp.minimum(forest.n_cuts, limit)
    kept = iota(capacity, 1, 2, xp) < n_cuts[:, None]

    children = xp.stack([2 * order + 1, 2 * order + 2], -1).reshape(n_trees, -1)
    old_node = xp.pad(children, ((0, 0), (1, 0)))
    exists = iota(2 * capacity + 1, 1, 2, xp) <= 2 * n_cuts[:, None]
    old_cut = take(forest.node_cut, tree, old_node)
    cut = take(rank, tree, xp.maximum(old_cut, 0))
    return replace(
        forest,
        n_cuts=n_cuts,
        log_evidence=xp.where(n_cuts < forest.n_cuts, np.nan, forest.log_evidence),
        offsets=xp.where(kept, take(forest.offsets, tree, order), 0),
        times=xp.where(kept, take(forest.times, tree, order), np.inf),
        normal_index=take(forest.normal_index, tree, order),
        node_cut=xp.where(exists & (old_cut >= 0) & (cut < n_cuts[:, None]), cut, -1),
        node_stats=xp.where(exists[..., None], take(forest.node_stats, tree, old_node), 0),
    )


def check_forest(forest: Any) -> Forest:
    if not isinstance(forest, Forest):
        raise TypeError(f"forest must be a jaxrtp.Forest, not {type(forest).__name__}.")
    if forest.n_cuts.ndim != 1:
        raise ValueError("forest is a batch of forests: map over it with jax.vmap.")
    return forest


def check_fitted(forest: Any, caller: str, classes: bool | None = None) -> Forest:
    if (likelihood := check_forest(forest).likelihood) is None:
        raise ValueError(f"{caller} needs labels, and a draw from the prior has none: use apply.")
    check_kind(likelihood, caller, classes)
    return forest
