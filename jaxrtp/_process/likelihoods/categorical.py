"""Class labels, with a Dirichlet prior in each leaf. In NumPy or JAX.

With n_k a cell's rows of class k, and B the multivariate beta function, the cell's labels have the
probability `B(α + n) / B(α)`, and a new label is k with the probability `(α_k + n_k) / Σ (α + n)`
(Ge et al. 2019, section 2.2).
"""

from dataclasses import dataclass, field

import jax

from jaxrtp._numerics.arrays import along_axis, iota, pad_to
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.checks import as_leaf, check_count
from jaxrtp._numerics.kernels import first_true, max_over, sum_over
from jaxrtp._numerics.types import Array, Parameter, PRNGKey
from jaxrtp._process.likelihoods.base import Bound, LeafModel, Likelihood, log_gamma

FULL_PRIOR_ROWS = 1000
"""The paper's α is `n_k / 1000`, so with so many rows the prior is worth one."""

ABSENT_CLASS_ROWS = 1e-3
"""An absent class counts as so many rows."""


class _Classes(LeafModel):
    """Leaves of classes. A summary is the posterior predictive, and then a vote for its mode."""

    label_rule = "labels must be integers from 0 to n_classes - 1"

    def __init__(self, likelihood: "Categorical") -> None:
        self.likelihood, self.n_classes = likelihood, likelihood.n_classes

    @property
    def n_stats(self) -> int:
        return self.likelihood.n_classes

    def bounds(self) -> list[Bound]:
        return [Bound("alpha", self.likelihood.alpha, (self.n_stats,), minimum=0)]

    def padded(self) -> "Categorical":
        size = self.n_padded_stats
        return Categorical(size, pad_to(self.likelihood.alpha, size))

    def count(self, stats: Array) -> Array:
        return sum_over(stats)

    def summary(self, stats: Array) -> Array:
        probabilities = self.summary_without_votes(stats)
        vote = self.target(first_true(probabilities == max_over(probabilities)[None]))
        return array_namespace(probabilities).concatenate([probabilities, vote])

    def summary_without_votes(self, stats: Array) -> Array:
        return self.likelihood.predictive(stats)[0]

    def draw(self, key: PRNGKey, stats: Array) -> Array:
        return jax.random.dirichlet(key, stats + self.likelihood.alpha, dtype="f4")

    def estimate(self, summary: Array) -> Array:
        return summary[: self.n_classes]

    def target(self, y: Array) -> Array:
        return self.likelihood.statistics(y)

    def point(self, summary: Array) -> Array:
        """Return the class with most votes; of several, the most probable; -1 for NaN."""
        xp, votes = array_namespace(summary), summary[len(summary) // 2 :][: self.n_classes]
        leading = votes == votes.max(0, keepdims=True)
        best = xp.where(leading, self.estimate(summary), -1).argmax(0).astype("int32")
        return xp.where(leading.any(0), best, -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Categorical(Likelihood):
    """Classes, with the Dirichlet-multinomial likelihood `B(α + counts) / B(α)`.

    Args:
        n_classes: Labels are the integers 0 to `n_classes - 1`.
        alpha: (n_classes,) positive. None means `n_k / max(1000, n)`, where n_k of the n labelled
            rows have class k. An absent class counts as a thousandth of a row.

    Raises:
        ValueError: If `n_classes` is below 1. A fit checks `alpha`.

    Example:
        >>> import jaxrtp, numpy as np
        >>> counts = np.float32([[3], [1]])
        >>> jaxrtp.Categorical(2, alpha=[2.0, 2.0]).predictive(counts)[0].tolist()
        [[0.625], [0.375]]
    """

    n_classes: int = field(metadata={"static": True})
    alpha: Parameter = None

    _leaves = _Classes

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_classes", check_count("n_classes", self.n_classes))
        object.__setattr__(self, "alpha", as_leaf(self.alpha))

    def is_label(self, y: Array) -> Array:
        return (y >= 0) & (y < self.n_classes) & (y == y.round())

    def with_defaults(self, y: Array, weight: Array) -> "Categorical":
        if self.alpha is not None:
            return self
        xp = array_namespace(y, weight)
        counts = (self.statistics(y) * weight[None]).sum(1)
        alpha = xp.where(counts > 0, counts, ABSENT_CLASS_ROWS) / xp.maximum(
            FULL_PRIOR_ROWS, counts.sum()
        )
        return Categorical(self.n_classes, alpha)

    def statistics(self, y: Array) -> Array:
        """Return an indicator for each class."""
        classes = iota(self.n_classes, 0, y.ndim + 1, array_namespace(y)).astype(y.dtype)
        return (y[None] == classes).astype("float32")

    def log_marginal(self, stats: Array) -> Array:
        xp = array_namespace(stats, self.alpha)

        def log_beta(values: Array) -> Array:
            total = sum_over(values)
            # A class that is only padding has an alpha of zero.
            terms = xp.where(values > 0, log_gamma(values, total[None] + 3), 0)
            return sum_over(terms) - log_gamma(total, total + 3)

        return log_beta(stats + along_axis(self.alpha, stats, 0)) - log_beta(self.alpha)

    def predictive(self, stats: Array) -> tuple[Array, Array]:
        """Return the moments of each class's indicator."""
        posterior = stats + along_axis(self.alpha, stats, 0)
        probabilities = posterior / sum_over(posterior)[None]
        return probabilities, probabilities * (1 - probabilities)
