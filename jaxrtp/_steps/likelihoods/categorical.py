"""Class labels, with a Dirichlet prior in each leaf."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrtp._steps.arrays import first_true, iota, max_over, sum_over
from jaxrtp._steps.likelihoods.base import Likelihood, log_gamma
from jaxrtp._steps.measures.base import as_leaf, per_feature
from jaxrtp._steps.status import check_count


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Categorical(Likelihood):
    """The Dirichlet-multinomial likelihood `B(α + counts) / B(α)` (Ge et al. 2019, section 2.2).

    Args:
        n_classes: Labels are the integers 0 to `n_classes - 1`.
        alpha: (n_classes,) positive. None means `n_k / max(1000, n)`, from the labelled rows;
            an absent class counts as a thousandth of a row.
    """

    n_classes: int = field(metadata={"static": True})
    alpha: Any = None

    _counts: ClassVar[bool] = True
    _label_rule: ClassVar[str] = "labels must be integers from 0 to n_classes - 1"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_classes", check_count("n_classes", self.n_classes))
        object.__setattr__(self, "alpha", as_leaf(self.alpha))

    @property
    def _n_stats(self) -> int:
        return self.n_classes

    def _is_label(self, y: Any) -> Any:
        return (y >= 0) & (y < self.n_classes) & (y == y.round())

    def _parameters(self) -> list[tuple[str, Any, tuple[int, ...], float]]:
        return [("alpha", self.alpha, (self.n_classes,), 0.0)]

    def _with_defaults(self, y: Array, weight: Array) -> "Categorical":
        if self.alpha is not None:
            return self
        counts = (self._row_stats(y) * weight[None]).sum(1)
        alpha = jnp.where(counts > 0, counts, 1e-3) / jnp.maximum(1000.0, counts.sum())
        return Categorical(self.n_classes, alpha)

    def _row_stats(self, y: Array) -> Array:
        return (y[None] == iota(self.n_classes, 0, y.ndim + 1).astype(y.dtype)).astype(jnp.float32)

    def _log_marginal(self, stats: Array) -> Array:
        def log_beta(values: Array) -> Array:
            total = sum_over(values)
            return sum_over(log_gamma(values, total[None] + 3)) - log_gamma(total, total + 3)

        counts = jnp.maximum(stats, 0)  # a difference of weighted counts can round below zero
        return log_beta(counts + per_feature(self.alpha, stats, 0)) - log_beta(self.alpha)

    def _summary(self, stats: Array) -> Array:
        """Return the posterior predictive, then a vote for its mode."""
        posterior = stats + per_feature(self.alpha, stats, 0)
        vote = self._row_stats(first_true(posterior == max_over(posterior)[None]))
        return jnp.concatenate([posterior / sum_over(posterior)[None], vote])

    def _uncertainty(self, summary: Array) -> Array:
        """Return the probabilities."""
        return summary[: self.n_classes].T

    def _point(self, summary: Array) -> Array:
        """Return the class with most votes; of several, the most probable; -1 for NaN."""
        votes = summary[self.n_classes :]
        leading = votes == votes.max(0, keepdims=True)
        best = jnp.where(leading, summary[: self.n_classes], -1).argmax(0).astype(jnp.int32)
        return jnp.where(leading.any(0), best, -1)

    def _log_loss(self, summary: Array, y: Array) -> Array:
        return -jnp.log((summary[: self.n_classes] * self._row_stats(y)).sum(0))
