"""A sum of tessellations, and how it predicts."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._calibration.residuals import Misses
from jaxrtp._data.warp import Warp
from jaxrtp._models.additive.losses import class_scores
from jaxrtp._models.additive.rounds import Tree, leaves_in
from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.kernels import sum_over, unfused
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of

TREES_IN_A_BLOCK = 20  # their heights stay in a CPU's cache


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Additive:
    """The sum of the first `n_trees` trees, on warped features; a pytree."""

    columns: Array  # (n_used,) int32: the features that it reads
    warp: Warp
    trees: Any  # `Tree`s, stacked, round after round, with room to spare
    n_trees: Array  # () int32
    n_rounds: Array  # () int32: each has one tree from every chain
    base: Array  # (n_scores,)
    gains: Array  # (n_used,): what the cuts gained, shared among their features
    misses: Misses
    likelihood: Likelihood
    status: Array  # () int32: bits of `Status`
    n_features: int = field(metadata={"static": True})
    link: str = field(metadata={"static": True})  # "identity", "exp" or "softmax"

    def __repr__(self) -> str:
        return f"Additive(n_features={self.n_features}, likelihood={self.likelihood})"


def summed(trees: Tree, n_trees: Array, Z: Array, block: int = TREES_IN_A_BLOCK) -> Array:
    """Return the (n_rows, n_scores) sums of the first trees."""
    (room, n_leaves, n_scores), Z = trees.values.shape, lax.stop_gradient(Z)
    block = min(block, room)

    def add(index: Array, total: Array) -> Array:
        first = jnp.minimum(index * block, room - block)
        own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, block), trees)
        number = first + iota(block, 0, 3)
        values = jnp.where((number >= index * block) & (number < n_trees), own.values, 0)
        leaves = unfused(leaves_in, own.normals, own.offsets, Z) + n_leaves * iota(block, 0, 2)
        return total + sum_over(unfused(take, values.reshape(-1, n_scores), leaves))

    nothing = jnp.zeros((len(Z), n_scores), "f4")
    return lax.fori_loop(jnp.int32(0), -(-n_trees // block), add, nothing)


def linked(link: str, n_classes: Any, scores: Array) -> tuple[Any, Array]:
    """Return means and spreads, or None and probabilities."""
    if link == "softmax":
        return None, jax.nn.softmax(class_scores(scores, n_classes))
    if link == "exp":
        return jnp.exp(scores[:, 0]), jnp.exp(scores[:, 0] / 2)
    return scores[:, 0], jnp.ones(len(scores), "f4")


def additive_answers(accelerator: bool, model: Additive, X: Array) -> tuple[Any, Array]:
    """Return means and standard deviations, or None and probabilities."""
    Z = model.warp(jnp.asarray(X, "f4")[:, model.columns])
    block = TREES_IN_A_BLOCK * (10 if accelerator else 1)
    scores = model.base[None] + summed(model.trees, model.n_trees, Z, block)
    mean, spread = linked(model.link, leaf_model_of(model.likelihood).n_classes, scores)
    return mean, spread if mean is None else spread * model.misses.scale
