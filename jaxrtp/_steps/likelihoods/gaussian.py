"""Real labels, with a normal-inverse-gamma prior in each leaf."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrtp._steps.likelihoods.base import Likelihood, log_gamma

_NOISE_SHARE = 0.3
"""The default guess of the noise's standard deviation, as a share of the labels'."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """Gaussian labels whose mean and variance are unknown in each leaf.

    `σ² ~ InverseGamma(noise_rows / 2, noise_rows · noise² / 2)`, `μ ~ N(mean, σ² / mean_rows)`
    and `y ~ N(μ, σ²)`.

    Args:
        mean: The prior mean. None means that of the labelled rows.
        noise: The prior guess of σ. None means 0.3 of the labels' standard deviation.
        mean_rows: The number of rows that the prior mean is worth.
        noise_rows: The number of rows that the guess of σ is worth; above 2.
    """

    mean: Any = None
    noise: Any = None
    mean_rows: Any = 0.01
    noise_rows: Any = 10.0

    _counts: ClassVar[bool] = False
    _label_rule: ClassVar[str] = "labels must be finite"

    @property
    def _n_stats(self) -> int:
        return 3

    def _is_label(self, y: Any) -> Any:
        return abs(y) < math.inf

    def _parameters(self) -> list[tuple[str, Any, tuple[int, ...], float]]:
        bounds = {"mean": -math.inf, "noise": 0.0, "mean_rows": 0.0, "noise_rows": 2.0}
        return [(name, getattr(self, name), (), bound) for name, bound in bounds.items()]

    def _with_defaults(self, y: Array, weight: Array) -> "Gaussian":
        share = weight / jnp.maximum(weight.sum(), 1e-37)
        mean = (share * y).sum()
        deviation = jnp.where(weight > 0, y - mean, 0)
        unit = jnp.maximum(jnp.abs(deviation).max(), 1e-30)
        spread = unit * jnp.sqrt((share * jnp.square(deviation / unit)).sum())
        noise = jnp.maximum(_NOISE_SHARE * spread, jnp.maximum(1e-7 * jnp.abs(mean), 1e-30))
        return Gaussian(
            mean if self.mean is None else self.mean,
            noise if self.noise is None else self.noise,
            self.mean_rows,
            self.noise_rows,
        )

    def _row_stats(self, y: Array) -> Array:
        """Return 1, z and z², where z is the label in the prior's units."""
        z = (y - self.mean) / self.noise
        return jnp.stack([jnp.ones_like(z), z, z * z])

    def _posterior(self, stats: Array) -> tuple[Array, Array]:
        """Return the posterior mean of z, and the sum of squares about it, prior included."""
        count, total, squares = stats
        centre = total / (self.mean_rows + count)
        return centre, self.noise_rows + jnp.maximum(squares - centre * total, 0)

    def _log_marginal(self, stats: Array) -> Array:
        count, prior_shape = stats[0], self.noise_rows / 2
        shape = prior_shape + count / 2
        _, squares = self._posterior(stats)
        return (
            log_gamma(shape, squares / 2)
            - log_gamma(prior_shape, prior_shape)
            - jnp.log1p(count / self.mean_rows) / 2
            - count * (jnp.log(self.noise) + (1 + math.log(2 * math.pi)) / 2)
        )

    def _summary(self, stats: Array) -> Array:
        """Return the first two moments of the Student-t predictive of z."""
        centre, squares = self._posterior(stats)
        variance = squares / (self.noise_rows + stats[0] - 2)
        variance *= 1 + 1 / (self.mean_rows + stats[0])
        return jnp.stack([centre, centre * centre + variance])

    def _point(self, summary: Array) -> Array:
        return self.mean + self.noise * summary[0]

    def _uncertainty(self, summary: Array) -> Array:
        """Return the standard deviation."""
        return self.noise * jnp.sqrt(jnp.maximum(summary[1] - summary[0] ** 2, 1e-7 * summary[1]))

    def _log_loss(self, summary: Array, y: Array) -> Array:
        return -jax.scipy.stats.norm.logpdf(y, self._point(summary), self._uncertainty(summary))
