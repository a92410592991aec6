"""The data and the model that a sampler is given: padded, cleaned and with defaults filled in."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrtp._data.copies import leaders
from jaxrtp._numerics.arrays import iota, pad_to
from jaxrtp._numerics.backend import array_namespace, to_32_bits
from jaxrtp._numerics.buckets import cut_bucket, feature_bucket, row_bucket
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.seeds import Seed, mix
from jaxrtp._numerics.status import Status, flag
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of
from jaxrtp._process.measures.base import Directions, Measure, pytree

MAX_TIME = float(np.finfo(np.float32).max)
"""Clocks stop here, so that an infinite budget admits every cut."""

TINY = float(np.finfo(np.float32).tiny)


class ForestInputs(NamedTuple):
    """The arrays of a call to `fit`, in the caller's sizes."""

    X: Array  # (n_rows, n_features)
    y: Array  # (n_rows,)
    mask: Array  # (n_rows,) bool
    labelled: Array  # (n_rows,) bool
    sample_weight: Array | None  # (n_rows,)
    measure: Measure
    likelihood: Likelihood | None  # None for a draw from the prior, with no labels
    budget: Array  # ()
    max_cuts: Array  # () int32
    groups: Array | None = None  # (n_rows,) int32

    def map_rows(self, change: Callable[[Array], Array]) -> "ForestInputs":
        """Apply a function to each array that has an entry for every row."""
        *rows, groups = jax.tree.map(change, (*self[:5], self.groups))
        return ForestInputs._make((*rows, *self[5:-1], groups))


class StaticShape(NamedTuple):
    """What a compiled program depends on. The sizes include padding."""

    n_rows: int
    n_features: int
    n_terms: int  # of a normal
    n_stats: int
    room: int  # for a tree's cuts
    n_classes: int | None
    weighted: bool
    axis_aligned: bool
    accelerator: bool
    limited: bool = False  # whether there is a `max_cuts`
    holds_out: bool = False

    @property
    def counts(self) -> bool:
        """Whether each row's statistics are an indicator of its class."""
        return self.n_classes is not None and not self.weighted

    @staticmethod
    def of(
        given: ForestInputs, max_cuts: int | None, accelerator: bool, n_rows: int | None = None
    ) -> "StaticShape":
        n_features, measure = given.X.shape[1], given.measure
        n_rows = row_bucket(n_rows or len(given.X))
        n_features = feature_bucket(n_features) if measure._is_built_in() else n_features
        leaves = given.likelihood and leaf_model_of(given.likelihood)
        n_stats = leaves.n_padded_stats if leaves else 1
        n_classes = n_stats if leaves and leaves.n_classes else None
        return StaticShape(
            n_rows,
            n_features,
            measure._n_terms(n_features),
            n_stats,
            cut_bucket(max_cuts, n_rows),
            n_classes,
            given.sample_weight is not None,
            measure._has_exact_ball_rate(),
            accelerator,
        )


@pytree
class Problem:
    """What a sampler works on. Padding and masked rows hold zeros, as do padded features."""

    X: Array  # (n_rows, n_features) float32
    y: Array  # (n_rows,) float32; NaN for a row with no label
    mask: Array  # (n_rows,) bool: rows that take part
    statistics: Array  # (n_stats, n_rows): times the rows' weights; 0 for a row with no label
    likelihood: Any  # with its defaults filled in
    budget: Array  # () float32
    max_cuts: Array  # () int32
    directions: Directions
    points: Array  # (n_rows,) float32: a hash, equal for rows that no cut can separate
    leaders: Array  # (n_rows,) int32: as in `copies`
    tables: Any  # what the sampler made in advance
    shape: StaticShape = field(metadata={"static": True})

    def draw_normals(self, key: Array, count: int) -> Array:
        """Return (count, n_features) unit normals from the measure."""
        normals, _ = self.directions.draw(Seed.of(key).split(count))
        return normals.dense(self.shape.n_features).values.T

    def in_budget(self, time: Array) -> Array:
        """The test is strict, since a wait can round to zero."""
        return jnp.minimum(time, MAX_TIME) < self.budget

    def log_marginal(self, stats: Array) -> Array:
        return unfused(type(self.likelihood).log_marginal, self.likelihood, stats)


class InputSummary(NamedTuple):
    """What a forest keeps of its input."""

    status: Array  # () int32
    likelihood: Likelihood | None  # with its defaults filled in, and not padded
    moments: Array  # (2, n_features): as in `Forest`


def make_problem(shape: StaticShape, given: ForestInputs) -> tuple[Problem, InputSummary]:
    """Bad input, which gets this far only in JAX arrays, masks every row so that the fit ends."""
    xp, n_features = array_namespace(given), given.X.shape[1]
    given = given if xp is np else jax.tree.map(jnp.asarray, given)
    X, y = xp.asarray(given.X, "f4"), xp.asarray(given.y, "f4")
    mask, labelled = given.mask, given.labelled
    weight = (mask if given.sample_weight is None else given.sample_weight).astype("float32")
    status = input_status(given)
    mask = mask & (weight > 0) & (status == 0)
    labelled = labelled & mask
    # XLA takes subnormal numbers for zero, and -0.0 has other bits than 0.0.
    X = pad_to(xp.where(mask[:, None] & (abs(X) >= TINY), X, 0), shape.n_features, 1)
    y, weight = xp.where(labelled, y, 0), xp.where(labelled, weight, 0)

    likelihood, padded, statistics = given.likelihood, None, weight[None]
    if likelihood is not None:
        likelihood = jax.tree.map(to_32_bits, likelihood.with_defaults(y, weight))
        padded = leaf_model_of(likelihood).padded()
        statistics = xp.where(labelled[None], padded.statistics(y) * weight[None], 0)
    directions = given.measure._directions(iota(shape.n_features, xp=xp) < n_features)
    own = leaders(X, y, mask, given.groups) if shape.holds_out else iota(len(y), xp=xp)
    problem = Problem(
        X=pad_to(X, shape.n_rows),
        y=pad_to(xp.where(labelled, y, np.nan), shape.n_rows, fill=np.nan),
        mask=pad_to(mask, shape.n_rows),
        statistics=pad_to(statistics, shape.n_rows, 1),
        likelihood=padded,
        budget=given.budget.astype("float32"),
        max_cuts=xp.minimum(given.max_cuts, shape.room),
        directions=directions,
        points=pad_to(_by_slices(_hashed, X, directions.support), shape.n_rows),
        leaders=pad_to(own, shape.n_rows),
        tables=None,
        shape=shape,
    )
    findings = InputSummary(status, likelihood, _moments(X[:, :n_features], mask))
    return jax.tree.map(to_32_bits, (problem, findings))


def is_suspect(given: ForestInputs) -> Array:
    """Say whether the checks on NumPy arrays would refuse these."""
    used = given.mask if given.sample_weight is None else given.mask & (given.sample_weight > 0)
    return (input_status(given) != 0) | ~used.any()


def input_status(given: ForestInputs) -> Array:
    X, y, mask, labelled, weight, measure, likelihood, budget, *_ = given
    xp = array_namespace(given)
    X, y = xp.asarray(X, "float32"), xp.asarray(y, "float32")
    valid = budget >= 0
    if weight is not None:
        valid &= xp.all(~mask | xp.isfinite(weight) & (weight >= 0))
    for _, values, _ in measure._parameters(X.shape[1]):
        valid &= xp.all(xp.isfinite(values) & (values >= 0)) & xp.any(values > 0)
    status = flag(xp.any(mask & ~xp.isfinite(X).all(1)), Status.BAD_FEATURES)
    if likelihood is not None:
        status |= flag(xp.any(mask & labelled & ~likelihood.is_label(y)), Status.BAD_LABELS)
        for _, values, _, bound in leaf_model_of(likelihood).bounds():
            if values is not None:
                valid &= xp.all(xp.isfinite(values) & (values > bound))
    return status | flag(~valid, Status.BAD_PARAMETERS)


def _by_slices(function: Callable[..., Array], X: Any, *more: Any) -> Any:
    """Keep NumPy's temporaries small."""
    if array_namespace(X, more) is not np:
        return function(X, *more)
    return np.concatenate(
        [function(part, *more) for part in np.array_split(X, X.size // 2**18 + 1)]
    )


def _hashed(X: Array, support: Array) -> Array:
    """Return 30 bits for each row, as a finite float that is not subnormal."""
    xp = array_namespace(X, support)
    salts = mix(iota(X.shape[1], 1, 2, xp).astype("uint32") + 1)
    terms = xp.where(support[None], mix(X.view("uint32") ^ salts), 0)
    return ((terms.sum(1, dtype="uint32") >> 2) + 2**23).view("float32")


def _moments(X: Array, mask: Array) -> Array:
    """A sample of rows is enough, but a spread is zero only if the feature is constant."""
    xp, inside, step = array_namespace(X, mask), mask[:, None], len(X) // 4096 + 1
    low, high = X.min(0, initial=np.inf, where=inside), X.max(0, initial=-np.inf, where=inside)
    low, half = xp.where(high >= low, low, 0), xp.where(high > low, high / 2 - low / 2, 0)
    scaled = (X[::step] / 2 - low[None] / 2) / xp.where(half > 0, half, np.inf)[None]
    share = inside[::step].astype("float32") / xp.maximum(inside[::step].sum(dtype="float32"), 1)
    mean = (share * scaled).sum(0)
    variance = xp.maximum(4 * (share * xp.square(scaled - mean[None])).sum(0), 1 / len(X))
    return xp.stack([low + half * mean + half * mean, half * xp.sqrt(variance)])
