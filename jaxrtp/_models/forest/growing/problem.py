"""What a sampler is given: a data set and the process, padded. It is made in NumPy or JAX."""

from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrtp._data.copies import fingerprints_of
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds
from jaxrtp._numerics.arrays import iota, pad_to
from jaxrtp._numerics.backend import array_namespace, fetch, on_host, to_32_bits
from jaxrtp._numerics.buckets import cut_bucket, feature_bucket, row_bucket
from jaxrtp._numerics.checks import as_array, as_float32, check_count, check_shape, require
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.status import Status, flag
from jaxrtp._numerics.tolerances import MAX_TIME, SMALLEST_NORMAL
from jaxrtp._numerics.types import Array, ArrayLike, PyTree
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of
from jaxrtp._process.measures.base import (
    Directions,
    Measure,
    check_measure,
    directions_of,
    is_built_in,
    pytree,
)

_MOMENT_ROWS = 4096
"""A sample of so many rows gives the features' moments well enough."""


class Process(NamedTuple):
    """The parameters of the random tessellation process."""

    measure: Measure
    budget: Float[Array, ""]
    max_cuts: Int[Array, ""]


def check_process(
    measure: Measure, budget: ArrayLike, max_cuts: int | None, n_features: int
) -> Process:
    """Return a caller's parameters as arrays, which are on the host unless they are traced."""
    time = fetch(check_shape("budget", budget, (), "a scalar"))
    if on_host(time):
        require("budget", time, time >= 0, "it must be at least 0")
    no_limit = np.iinfo(np.int32).max
    limit = no_limit if max_cuts is None else min(check_count("max_cuts", max_cuts, 0), no_limit)
    return Process(
        measure=check_measure(measure, n_features),
        budget=as_float32(time),
        max_cuts=as_array("max_cuts", np.int32(limit)),
    )


class ForestInputs(NamedTuple):
    """The arrays that a forest is grown from."""

    data: Dataset
    process: Process
    folds: Folds | None = None
    """None if no tree leaves a row out."""


class StaticShape(NamedTuple):
    """What a compiled program depends on. The sizes include padding."""

    n_rows: int
    n_features: int
    n_terms: int
    """In a normal."""
    n_stats: int
    capacity: int
    """For a tree's cuts."""
    n_classes: int | None
    weighted: bool
    axis_aligned: bool
    accelerator: bool
    limited: bool = False
    """Whether the sampler may grow past `max_cuts`, and must be stopped."""

    @property
    def counts(self) -> bool:
        """Whether each row's statistics are an indicator of its class."""
        return self.n_classes is not None and not self.weighted

    @staticmethod
    def of(inputs: ForestInputs, max_cuts: int | None, accelerator: bool) -> "StaticShape":
        """Round the sizes of the inputs up to their buckets. Only their shapes are read."""
        data, measure = inputs.data, inputs.process.measure
        n_rows, n_features = row_bucket(len(data.X)), data.X.shape[1]
        n_features = feature_bucket(n_features) if is_built_in(measure) else n_features
        n_stats = 1 if data.likelihood is None else leaf_model_of(data.likelihood).n_padded_stats
        return StaticShape(
            n_rows=n_rows,
            n_features=n_features,
            n_terms=measure._n_terms(n_features),
            n_stats=n_stats,
            capacity=cut_bucket(max_cuts, n_rows),
            n_classes=n_stats if data.n_classes else None,
            weighted=data.weight_scale is not None,
            axis_aligned=measure._has_exact_ball_rate(),
            accelerator=accelerator,
        )


@pytree
class Problem:
    """What a sampler works on. Padding and masked rows hold zeros, as do padded features."""

    X: Float[Array, "rows features"]
    y: Float[Array, "rows"]
    """NaN for a row with no label."""
    mask: Bool[Array, "rows"]
    statistics: Float[Array, "stats rows"]
    """Times the rows' weights; 0 for a row with no label."""
    likelihood: PyTree
    """Padded, and with its defaults filled in; None for a draw from the prior."""
    budget: Float[Array, ""]
    max_cuts: Int[Array, ""]
    directions: Directions
    points: Float[Array, "rows"]
    """A hash, which is equal for rows that no cut can separate."""
    position: Float[Array, "rows"]
    """As in `Folds`."""
    tables: PyTree
    """What the sampler made in advance."""
    shape: StaticShape = field(metadata={"static": True})

    def draw_normals(self, key: Array, count: int) -> Float[Array, "count features"]:
        """Draw unit normals from the measure."""
        normals, _ = self.directions.draw(Seed.of(key).split(count))
        return normals.dense(self.shape.n_features).values.T

    def in_budget(self, time: Float[Array, "*cuts"]) -> Bool[Array, "*cuts"]:
        """Say which times come before the budget. The test is strict, as a wait can round to 0."""
        return jnp.minimum(time, MAX_TIME) < self.budget

    def log_marginal(self, stats: Float[Array, "stats *cells"]) -> Float[Array, "*cells"]:
        """Return the log probability of the labels of cells with these statistics."""
        return unfused(type(self.likelihood).log_marginal, self.likelihood, stats)


class InputSummary(NamedTuple):
    """What a forest keeps of its input."""

    status: Int[Array, ""]
    likelihood: Likelihood | None
    """With its defaults filled in, and not padded."""
    moments: Float[Array, "2 features"]


def make_problem(shape: StaticShape, inputs: ForestInputs) -> tuple[Problem, InputSummary]:
    """Pad the inputs, and fill in the likelihood's defaults and the measure's tables."""
    xp, (n_rows, n_features) = array_namespace(inputs), inputs.data.X.shape
    data, process, folds = inputs if xp is np else jax.tree.map(jnp.asarray, inputs)
    data = data.with_status(_status_of(process, n_features))
    is_labelled = data.weight > 0

    likelihood, padded_likelihood, statistics = data.likelihood, None, data.weight[None]
    if likelihood is not None:
        likelihood = jax.tree.map(to_32_bits, likelihood.with_defaults(data.y, data.weight))
        padded_likelihood = leaf_model_of(likelihood).padded()
        statistics = padded_likelihood.statistics(data.y) * data.weight[None]
        statistics = xp.where(is_labelled[None], statistics, 0)

    # XLA takes subnormal numbers for zero.
    X = pad_to(xp.where(abs(data.X) >= SMALLEST_NORMAL, data.X, 0), shape.n_features, 1)
    directions = directions_of(process.measure, iota(shape.n_features, xp=xp) < n_features)
    position = xp.ones(n_rows, "float32") if folds is None else folds.position
    problem = Problem(
        X=pad_to(X, shape.n_rows),
        y=pad_to(xp.where(is_labelled, data.y, np.nan), shape.n_rows, fill=np.nan),
        mask=pad_to(data.mask, shape.n_rows),
        statistics=pad_to(statistics, shape.n_rows, 1),
        likelihood=padded_likelihood,
        budget=process.budget.astype("float32"),
        max_cuts=xp.minimum(process.max_cuts, shape.capacity),
        directions=directions,
        points=pad_to(_point_hashes(X, directions.support), shape.n_rows),
        position=pad_to(position, shape.n_rows, fill=1),
        tables=None,
        shape=shape,
    )
    summary = InputSummary(data.status, likelihood, feature_moments(data.X, data.mask))
    return jax.tree.map(to_32_bits, (problem, summary))


def _status_of(process: Process, n_features: int) -> Int[Array, ""]:
    """Return the bits of `Status` that traced parameters deserve."""
    xp, is_valid = array_namespace(process), process.budget >= 0
    for _, values, _ in process.measure._parameters(n_features):
        is_valid &= xp.all(xp.isfinite(values) & (values >= 0)) & xp.any(values > 0)
    return flag(~is_valid, Status.BAD_PARAMETERS)


def _point_hashes(X: Float[Array, "rows features"], support: Bool[Array, "features"]) -> Array:
    """Hash the features that a cut can use to 30 bits, as a finite float that is not subnormal."""
    hashes = fingerprints_of(array_namespace(X, support).where(support[None], X, 0))[:, 0]
    return ((hashes >> 2) + 2**23).view("float32")


def feature_moments(
    X: Float[Array, "rows features"], mask: Bool[Array, "rows"]
) -> Float[Array, "2 features"]:
    """Return the means and standard deviations. One is zero only if its feature is constant."""
    xp, inside, step = array_namespace(X, mask), mask[:, None], len(X) // _MOMENT_ROWS + 1
    low = X.min(0, initial=np.inf, where=inside)
    high = X.max(0, initial=-np.inf, where=inside)
    # In halves, so that no difference overflows.
    low, half_range = xp.where(high >= low, low, 0), xp.where(high > low, high / 2 - low / 2, 0)
    scaled = (X[::step] / 2 - low[None] / 2) / xp.where(half_range > 0, half_range, np.inf)[None]
    share = inside[::step].astype("float32") / xp.maximum(inside[::step].sum(dtype="float32"), 1)
    mean = (share * scaled).sum(0)
    variance = xp.maximum(4 * (share * xp.square(scaled - mean[None])).sum(0), 1 / len(X))
    return xp.stack([low + half_range * mean + half_range * mean, half_range * xp.sqrt(variance)])
