"""A sum of tessellations as a model."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import Repeats
from jaxrtp._calibration.residuals import ResidualQuantiles
from jaxrtp._calibration.spread import Spread
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.warp import Warp
from jaxrtp._models.additive.objectives import class_logits
from jaxrtp._models.additive.rounds import Tree, leaves_in
from jaxrtp._models.interface import Model
from jaxrtp._models.queries import (
    padded_likelihood,
    run_predictive,
    to_predict,
    warn_of_zero_gradient,
)
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.buckets import class_bucket, feature_bucket
from jaxrtp._numerics.kernels import sum_over, unfused
from jaxrtp._numerics.tolerances import HUGE, HUGE_ROOT
from jaxrtp._numerics.types import Array, Device
from jaxrtp._numerics.validation import expect, expect_array, expect_floats
from jaxrtp._process.likelihoods.base import Likelihood, n_classes_of
from jaxrtp._runtime.devices import is_accelerator

_TREES_AT_ONCE, _ACCELERATOR_TREES_AT_ONCE = 20, 200
"""The projections of so many trees stay in a CPU's cache, or fill an accelerator."""

MAX_DEPTH = 10
_DEPTHS = 6, 8, MAX_DEPTH
"""Trees are padded to one of these."""

_CAPACITY_STEP = 2000
"""A model that predicts is padded to a multiple of so many trees."""


def depth_bucket(depth: int) -> int:
    """Round up the levels of a tree."""
    return min(bucket for bucket in _DEPTHS if bucket >= depth)


class Sizes(NamedTuple):
    """The lengths of the axes of an `Additive`."""

    n_features: int
    n_columns: int
    capacity: int
    depth: int
    n_scores: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Additive(Model):
    """A sum of oblivious trees on warped features; a pytree.

    Attributes:
        n_rounds: () the rounds of boosting that the rows left out chose to keep.
        status: () bits of `Status`.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(200)
        >>> model = jaxrtp.fit_additive(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> int(model.n_rounds) <= 500
        True
    """

    columns: Int[Array, "used"]
    """The features that it reads."""
    warp: Warp
    trees: Tree
    """Round after round, with room to spare."""
    n_trees: Int[Array, ""]
    n_rounds: Int[Array, ""]
    """Each has one tree from every booster."""
    base: Float[Array, "scores"]
    gains: Float[Array, "used"]
    """What the cuts gained, shared among their features."""
    residuals: ResidualQuantiles
    likelihood: Likelihood
    status: Int[Array, ""]
    n_features: int = field(metadata={"static": True})
    link: str = field(metadata={"static": True})
    """One of "identity", "exp" and "softmax"."""
    variance_power: float = field(default=1.0, metadata={"static": True})
    """Under the link "exp", a label's variance is in proportion to this power of its mean."""
    repeats: Repeats | None = None
    spread: Spread | None = None

    def __repr__(self) -> str:
        return f"Additive(n_features={self.n_features}, likelihood={self.likelihood})"

    def predictive(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_std: bool
    ) -> Predictive:
        """Add the values of the rows' leaves, and apply the link."""
        model = to_predict(self, X, device)
        rows = warn_of_zero_gradient(X)
        predictive = run_predictive(_predict, (is_accelerator(device),), model, rows, device)
        return predictive.of_first_classes(n_classes_of(self.likelihood))

    def padded(self) -> Self:
        """Pad the features, the classes and the trees."""
        capacity, depth, n_columns = self.trees.normals.shape
        sizes = Sizes(
            n_features=feature_bucket(self.n_features),
            n_columns=feature_bucket(n_columns),
            capacity=_CAPACITY_STEP * math.ceil(capacity / _CAPACITY_STEP),
            depth=depth_bucket(depth),
            n_scores=class_bucket(len(self.base)),
        )
        return replace(self.resized(sizes), likelihood=padded_likelihood(self.likelihood))

    def resized(self, sizes: Sizes) -> Self:
        """Add or drop padding: constant features, impossible classes, and cuts above every row."""

        def shaped(values: Array, *shape: int, fill: float = 0) -> Array:
            for axis, size in enumerate(shape):
                values = pad_to(values, size, axis, fill)
            return values

        n_features, n_columns, capacity, depth, n_scores = sizes
        trees = Tree(
            normals=shaped(self.trees.normals, capacity, depth, n_columns),
            offsets=shaped(self.trees.offsets, capacity, depth, fill=HUGE_ROOT),
            values=shaped(self.trees.values, capacity, 2**depth, n_scores),
        )
        return replace(
            self,
            columns=pad_to(self.columns, n_columns),
            warp=self.warp.resized(n_columns),
            trees=trees,
            base=pad_to(self.base, n_scores, fill=-HUGE),
            gains=pad_to(self.gains, n_columns),
            n_features=n_features,
        )

    def importances(self, data: Dataset | None) -> Float[np.ndarray, "features"]:
        """Return what the cuts gained, by feature."""
        return np.bincount(np.asarray(self.columns), np.asarray(self.gains), self.n_features)

    def validate(self) -> None:
        """Raise a ValueError if a model from a file is inconsistent."""
        (capacity, depth, width), n_scores = self.trees.normals.shape, len(self.base)
        columns = expect_array(self, "columns", (width,), np.int32)
        expect((columns >= 0) & (columns < self.n_features), "a column is out of range")
        self.warp.validate(width)
        self.residuals.validate()
        expect_array(self, "status", (), np.int32)
        expect_floats(self.trees, normals=(capacity, depth, width), offsets=(capacity, depth))
        expect_floats(self.trees, values=(capacity, 2**depth, n_scores))
        expect_floats(self, base=(n_scores,), gains=(width,))
        expect(
            0 <= expect_array(self, "n_trees", (), np.int32) <= capacity, "n_trees is out of range"
        )
        expect(1 <= self.variance_power <= 2, "the power is out of range")
        n_classes = n_classes_of(self.likelihood)
        expect(
            self.link in (("softmax",) if n_classes else ("identity", "exp")),
            "the link does not match the likelihood",
        )
        expect(
            n_scores == (n_classes or 1) or (n_scores, n_classes) == (1, 2),
            "the scores do not match",
        )


def sum_trees(
    trees: Tree,
    n_trees: Int[Array, ""],
    Z: Float[Array, "rows features"],
    accelerator: bool = False,
) -> Float[Array, "rows scores"]:
    """Return the sum of the first trees' values at warped rows."""
    (capacity, n_leaves, n_scores), Z = trees.values.shape, lax.stop_gradient(Z)
    at_once = min(_ACCELERATOR_TREES_AT_ONCE if accelerator else _TREES_AT_ONCE, capacity)

    def add_block(index: Array, total: Array) -> Array:
        first = jnp.minimum(index * at_once, capacity - at_once)
        block = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, at_once), trees)
        number = first + iota(at_once, 0, 3)
        values = jnp.where((number >= index * at_once) & (number < n_trees), block.values, 0)
        leaves = unfused(leaves_in, block.normals, block.offsets, Z) + n_leaves * iota(
            at_once, 0, 2
        )
        return total + sum_over(unfused(take, values.reshape(-1, n_scores), leaves))

    zeros = jnp.zeros((len(Z), n_scores), "float32")
    return lax.fori_loop(jnp.int32(0), -(-n_trees // at_once), add_block, zeros)


def apply_link(model: Additive, scores: Float[Array, "rows scores"]) -> Predictive:
    """Return the predictions of scores."""
    if model.link == "softmax":
        return Predictive.of_probabilities(
            jax.nn.softmax(class_logits(scores, n_classes_of(model.likelihood)))
        )
    score, scale = scores[:, 0], model.residuals.scale
    if model.link == "exp":
        return Predictive(
            mean=jnp.exp(score), std=scale * jnp.exp(score * model.variance_power / 2)
        )
    return Predictive(mean=score, std=jnp.full_like(score, scale))


def _predict(accelerator: bool, model: Additive, X: Float[Array, "rows features"]) -> Predictive:
    sums = sum_trees(model.trees, model.n_trees, model.warp(X[:, model.columns]), accelerator)
    return apply_link(model, model.base[None] + sums)
