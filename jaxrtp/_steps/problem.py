"""The data and the model that a sampler is given."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import WORD, iota
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.measures.base import Directions, Measure
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import Status, flag

LATEST = float(jnp.finfo(jnp.float32).max)
"""Clocks stop here, so that an infinite budget admits every cut."""


class Problem(NamedTuple):
    """Rows are padded to a multiple of 32, with `mask` false in the padding."""

    X: Array  # (n_rows, n_features) float32
    y: Array  # (n_rows,) float32
    mask: Array  # (n_rows,) bool: rows that take part
    labelled: Array  # (n_rows,) bool: rows whose label is known
    sample_weight: Array | None  # (n_rows,) float32: how many rows each stands for
    measure: Measure
    likelihood: Likelihood | None  # None for a draw from the prior, with no labels
    budget: Array  # () float32

    @property
    def directions(self) -> Directions:
        return self.measure._directions(self.X.shape[1])

    @property
    def counts(self) -> bool:
        """Whether `row_stats` are all 0 or 1."""
        counts = self.likelihood is None or self.likelihood._counts
        return counts and self.sample_weight is None

    @property
    def n_stats(self) -> int:
        return 1 if self.likelihood is None else self.likelihood._n_stats

    def in_budget(self, time: Array) -> Array:
        """The test is strict, since a wait can round to zero."""
        return jnp.minimum(time, LATEST) < self.budget

    def log_marginal(self, stats: Array) -> Array:
        assert self.likelihood is not None
        return self.likelihood._log_marginal(stats)

    @property
    def label_weight(self) -> Array:
        weight = jnp.float32(1) if self.sample_weight is None else self.sample_weight
        return jnp.where(self.labelled, weight, 0)

    @property
    def row_stats(self) -> Array:
        """(n_stats, n_rows), zero for a row with no label."""
        if self.likelihood is None:
            return self.label_weight[None]
        stats = self.likelihood._row_stats(self.y) * self.label_weight[None]
        return jnp.where(self.labelled[None], stats, 0)

    def map_rows(self, change: Callable[[Array], Array]) -> "Problem":
        """Apply a function to each array that has an entry for every row."""
        return self._replace(
            **dict(zip(self._fields, jax.tree.map(change, self[:5]), strict=False))
        )

    def fingerprints(self) -> Array:
        """(2, n_rows) uint32, equal for rows that coincide in the features that cuts can use."""
        used = self.directions.support[None] & (self.X != 0)  # -0.0 has other bits than 0.0
        bits = jnp.where(used, lax.bitcast_convert_type(self.X, jnp.uint32), 0)
        hashed = Seed(bits, bits).fold(iota(self.X.shape[1], 1, 2)).fold(0)
        return jnp.stack([half.sum(1, dtype=jnp.uint32) for half in hashed])


def sanitise(problem: Problem) -> tuple[Problem, Array]:
    """Clear what is masked, fill in the default prior, and return the status of the input.

    Bad input, which gets this far only under a trace, masks every row, so that the fit ends.
    """
    X, y, mask, labelled, sample_weight, measure, likelihood, budget = problem
    chex.assert_rank(X, 2)
    chex.assert_shape([y, mask, labelled], (len(X),))
    chex.assert_is_divisible(len(X), WORD)

    valid = budget >= 0
    for _, values, _ in measure._parameters(X.shape[1]):
        valid &= jnp.all(jnp.isfinite(values) & (values >= 0)) & jnp.any(values > 0)
    if sample_weight is not None:
        valid &= jnp.all(~mask | jnp.isfinite(sample_weight) & (sample_weight >= 0))
        mask &= sample_weight > 0
    labelled &= mask
    status = flag(jnp.any(mask[:, None] & ~jnp.isfinite(X)), Status.BAD_FEATURES)
    if likelihood is not None:
        status |= flag(jnp.any(labelled & ~likelihood._is_label(y)), Status.BAD_LABELS)
        for _, values, _, bound in likelihood._parameters():
            if values is not None:
                valid &= jnp.all(jnp.isfinite(values) & (values > bound))
    status |= flag(~valid, Status.BAD_PARAMETERS)

    mask, labelled = mask & (status == 0), labelled & (status == 0)
    problem = problem._replace(
        X=jnp.where(mask[:, None], X, 0), y=jnp.where(labelled, y, 0), mask=mask, labelled=labelled
    )
    if likelihood is not None:
        likelihood = likelihood._with_defaults(problem.y, problem.label_weight)
        problem = problem._replace(likelihood=likelihood)
    return jax.tree.map(jnp.asarray, problem), status
