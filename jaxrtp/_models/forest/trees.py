"""The arrays of a forest, and the changes of shape that keep its trees. In NumPy or JAX."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrtp._calibration.repeats import Repeats
from jaxrtp._calibration.spread import Spread
from jaxrtp._models.interface import Model
from jaxrtp._numerics.arrays import iota, pad_to, put, take, take_each
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.segments import add_at
from jaxrtp._numerics.types import AnyArray, Array, required
from jaxrtp._numerics.validation import expect, expect_array, expect_floats
from jaxrtp._process.likelihoods.base import LeafModel, Likelihood, leaf_model_of, n_classes_of


class Calibration(NamedTuple):
    """What a forest's held-out rows chose."""

    guided_share: Float[Array, ""]
    """The weight of the guided trees together."""
    shrinkage: Float[Array, ""]
    """λ of hierarchical shrinkage, in units of weight."""
    inverse_temperature: Float[Array, ""]
    """In regression, it is the factor of a stretch."""
    label_range: Float[Array, "range"]
    """The least label, the median and the greatest; empty for classes."""
    absolute_residuals: Float[Array, "levels"]
    """Quantiles of `|residual| / raw standard deviation`; empty for classes."""
    signed_residuals: Float[Array, "levels"] | None = None
    """Quantiles of `residual / calibrated standard deviation`."""
    unit_weight: Float[Array, ""] | None = None
    """The weight of a typical row, if the rows had weights."""


@dataclass(frozen=True, eq=False, repr=False)
class Trees(Model):
    """The fields of a `Forest`, whose docstring describes them. Its methods are built on these."""

    n_cuts: Int[Array, "trees"]
    log_evidence: Float[Array, "trees"]
    status: Int[Array, "trees"]
    ess: Float[Array, "trees steps"]
    offsets: Float[Array, "trees cuts"]
    times: Float[Array, "trees cuts"]
    node_cut: Int[Array, "trees nodes"]
    node_stats: Float[Array, "trees nodes stats"]
    normal_index: Int[Array, "trees cuts"]
    """A cut's row in the two tables below."""
    normal_features: Int[Array, "normals terms"] | None
    """None if the normals are dense."""
    normal_values: Float[Array, "normals terms"]
    likelihood: Likelihood | None
    n_features: int = field(metadata={"static": True})
    moments: Float[Array, "2 features"] | None = None
    guided: Bool[Array, "trees"] | None = None
    held_out: Int[Array, "rounds rows"] | None = None
    calibration: Calibration | None = None
    repeats: Repeats | None = None
    spread: Spread | None = None

    @property
    def n_trees(self) -> int:
        """The number of trees."""
        return self.n_cuts.shape[-1]

    @property
    def n_nodes(self) -> int:
        """The number of nodes that each tree has room for."""
        return self.node_cut.shape[-1]

    @property
    def is_batch(self) -> bool:
        """Whether `vmap` made it, so that each array has a further axis."""
        return self.n_cuts.ndim > 1

    @property
    def leaf_model(self) -> LeafModel:
        """How its leaves make a prediction. A draw from the prior has none."""
        return leaf_model_of(required(self.likelihood))

    def normals(self, tree: int) -> Float[Array, "cuts features"]:
        """Return a tree's unit normals, with zeros in the padding."""
        xp = array_namespace(self, tree)
        index = xp.asarray(self.normal_index)[tree]
        n_cuts = xp.asarray(self.n_cuts)[tree]
        features, values = take_each((self.normal_features, self.normal_values), index)
        cut = iota(len(index), 0, 2, xp)
        values = xp.where(cut < n_cuts, values, 0)
        if features is None:
            return values
        dense = xp.zeros(len(index) * self.n_features, "float32")
        dense = add_at(dense, (cut * self.n_features + features).ravel(), values.ravel())
        return dense.reshape(len(index), self.n_features)


TreesT = TypeVar("TreesT", bound=Trees)

_PER_CUT = {"offsets": 0, "times": np.inf, "normal_index": 0}
_PER_NODE = {"node_cut": -1, "node_stats": 0}
_PER_TREE = ("n_cuts", "log_evidence", "status", "ess", "guided", *_PER_CUT, *_PER_NODE)


def resize(forest: TreesT, capacity: int) -> TreesT:
    """Add or drop padding. The capacity must hold every tree's cuts."""
    sizes = dict.fromkeys(_PER_CUT, capacity) | dict.fromkeys(_PER_NODE, 2 * capacity + 1)
    fills = (_PER_CUT | _PER_NODE).items()
    return replace(forest, **{n: pad_to(getattr(forest, n), sizes[n], 1, f) for n, f in fills})


def _keep_normals(forest: TreesT, kept: AnyArray, index: AnyArray) -> TreesT:
    features, values = take_each((forest.normal_features, forest.normal_values), kept)
    by_cut = cast(Array, index.astype("int32").reshape(forest.normal_index.shape))
    return replace(forest, normal_index=by_cut, normal_features=features, normal_values=values)


def with_fewer_normals(forest: TreesT) -> TreesT:
    """Keep one normal for each cut, if that makes the table smaller."""
    index = forest.normal_index
    if index.size >= len(forest.normal_values):
        return forest
    return _keep_normals(forest, index.ravel(), iota(index.size, xp=array_namespace(index)))


def trim_padding(forest: TreesT) -> TreesT:
    """Drop all the padding and the unused normals of a forest of NumPy arrays."""
    forest = resize(forest, max(1, int(forest.n_cuts.max())))
    is_cut = np.arange(forest.offsets.shape[1]) < forest.n_cuts[:, None]
    is_used = np.zeros(len(forest.normal_values), bool)
    is_used[forest.normal_index[is_cut]] = is_used[0] = True
    index = np.where(is_cut, (is_used.cumsum() - 1)[forest.normal_index], 0)
    kept = _keep_normals(forest, np.flatnonzero(is_used), index)
    return jax.tree.map(lambda array: np.asarray(array, order="C"), kept)


def concatenate(forests: Sequence[TreesT]) -> TreesT:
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
        fields = {name: getattr(forest, name) for name in _PER_TREE} | {
            "ess": pad_to(forest.ess, n_steps, 1, np.nan),
            "guided": plain if forest.guided is None else forest.guided,
            "normal_index": forest.normal_index + n_normals,
            "normal_features": forest.normal_features,
            "normal_values": forest.normal_values,
        }
        parts.append(fields)
        if forest.held_out is not None:
            rounds.append(xp.where(forest.held_out < 0, -1, forest.held_out + n_trees))
        n_normals = n_normals + len(forest.normal_values)
        n_trees = n_trees + forest.n_trees
    moments = [forest.moments for forest in forests if forest.moments is not None]
    return replace(
        first,
        **jax.tree.map(lambda *arrays: xp.concatenate(arrays), *parts),
        moments=_pooled(xp.stack(moments)) if len(moments) == len(forests) else None,
        held_out=xp.concatenate(rounds) if len({r.shape[1] for r in rounds}) == 1 else None,
    )


def _pooled(moments: Float[Array, "fits 2 features"]) -> Float[Array, "2 features"]:
    """Return the moments of several fits. A feature is constant only if it had one value in all."""
    means, stds = moments[:, 0], moments[:, 1]
    xp, mean_range = array_namespace(moments), means.max(0) - means.min(0)
    return xp.stack([means[0], xp.maximum(stds.max(0), mean_range / 2)])


def put_in_trees(table: Int[Array, "trees size"], places: Int[Array, "trees count"]) -> Array:
    """Write 0, 1, ... at each tree's places, and drop those past the end."""
    if not on_host(table, places):
        index = iota(places.shape[1], 1, 2) + 0 * places
        return put(table, (iota(len(table), 0, 2), places), index)
    tree, column = np.nonzero(places < table.shape[1])
    np.asarray(table)[tree, places[tree, column]] = column
    return table


def divided_nodes(node_cut: Int[Array, "trees nodes"]) -> Int[Array, "trees cuts"]:
    """Return the node that each cut divides; 0 in the padding."""
    xp, capacity = array_namespace(node_cut), node_cut.shape[1] // 2
    places = xp.where(node_cut < 0, capacity, node_cut)
    return put_in_trees(xp.zeros((len(node_cut), capacity), "int32"), places)


def earliest_cuts(forest: TreesT, limit: Array | int) -> TreesT:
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


def validate_trees(forest: Trees) -> None:
    """Raise a ValueError if the arrays are not trees. A walk would loop on a cycle."""
    (n_trees, capacity), (n_normals, n_terms) = forest.offsets.shape, forest.normal_values.shape
    n_features, per_cut = forest.n_features, (n_trees, capacity)
    expect(isinstance(n_features, int), "n_features is not an integer")
    expect(min(n_trees, capacity, n_normals, n_terms, n_features) > 0, "it is empty")
    n_cuts = expect_array(forest, "n_cuts", (n_trees,), np.int32)
    expect((n_cuts >= 0) & (n_cuts <= capacity), "n_cuts is out of range")
    expect_array(forest, "status", (n_trees,), np.int32)
    expect_array(forest, "log_evidence", (n_trees,), np.float32, finite=False)
    expect_array(forest, "ess", (n_trees, forest.ess.shape[-1]), np.float32, finite=False)
    expect_array(forest, "times", per_cut, np.float32, finite=False)
    expect_floats(forest, offsets=per_cut, normal_values=(n_normals, n_terms))
    index = expect_array(forest, "normal_index", per_cut, np.int32)
    expect((index >= 0) & (index < n_normals), "normal_index is out of range")
    if forest.normal_features is None:
        expect(n_terms == n_features, "normal_values does not match n_features")
    else:
        features = expect_array(forest, "normal_features", (n_normals, n_terms), np.int32)
        expect((features >= 0) & (features < n_features), "normal_features is out of range")

    cut = expect_array(forest, "node_cut", (n_trees, 2 * capacity + 1), np.int32)
    is_in_order = (2 * cut + 1 > np.arange(cut.shape[1])) & (cut < n_cuts[:, None])
    expect((cut == -1) | (cut >= 0) & is_in_order, "node_cut is not a tree")
    expect((cut >= 0).sum(1) == n_cuts, "node_cut does not match n_cuts")
    n_stats = 1
    if forest.likelihood is not None:
        n_stats, parameters = forest.leaf_model.n_stats, forest.leaf_model.bounds()
        expect([p is not None for _, p, *_ in parameters], "the likelihood lacks a parameter")
    stats = expect_array(forest, "node_stats", (*cut.shape, n_stats), np.float32)
    expect(not n_classes_of(forest.likelihood) or stats >= 0, "a count is negative")

    if forest.moments is not None:
        expect_floats(forest, moments=(2, n_features))
    if forest.guided is not None:
        expect_array(forest, "guided", (n_trees,), bool)
    if forest.held_out is not None:
        shape = len(forest.held_out), forest.held_out.shape[1]
        trees = expect_array(forest, "held_out", shape, np.int32)
        expect((trees >= -1) & (trees < n_trees), "held_out is out of range")
