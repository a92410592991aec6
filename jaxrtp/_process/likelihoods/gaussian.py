"""Real labels, with a normal-inverse-gamma prior in each leaf."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax

from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.robust import weighted_moments, winsorize_by_deciles
from jaxrtp._numerics.types import Array
from jaxrtp._process.likelihoods.base import LeafModel, Likelihood, log_gamma

_NOISE_SHARE = 0.3
"""The default guess of the noise's standard deviation, as a share of the labels'."""

_FAR = 5 / _NOISE_SHARE
"""Five of the labels' standard deviations, in the default prior's units."""


class _Standardised(LeafModel):
    """A summary is in the prior's units, in which float32 keeps the variance's digits."""

    label_rule = "labels must be finite"
    n_stats = 3
    scalable = True

    def bounds(self) -> list[tuple[str, Any, tuple[int, ...], float]]:
        bounds = {"mean": -math.inf, "noise": 0.0, "mean_rows": 0.0, "noise_rows": 2.0}
        bounds |= {} if self.likelihood.reach is None else {"reach": -1.0}
        return [(name, getattr(self.likelihood, name), (), bound) for name, bound in bounds.items()]

    def units(self) -> tuple[Any, Any]:
        return self.likelihood.mean, self.likelihood.noise

    def summary(self, stats: Array) -> Array:
        """Return the usual three, those of a leaf that is pulled in, and whether it had to be."""
        xp = array_namespace(stats, self.likelihood)
        mean, variance = replace(self.likelihood, mean=0.0, noise=1.0).predictive(stats)
        reach = self.likelihood.reach
        far = _FAR if reach is None else xp.maximum(_FAR, reach / self.likelihood.noise)
        near, bounded = xp.clip(mean, -far, far), xp.minimum(variance, xp.minimum(far, 1e15) ** 2)
        own, tame = ([m, m * m + v, m * m] for m, v in ((mean, variance), (near, bounded)))
        return xp.stack([*own, *tame, (abs(mean) > far).astype("float32")])

    def draw(self, key: Array, stats: Array) -> Array:
        own = self.likelihood
        centre, squares = own._posterior(stats)
        freedom = own.noise_rows + stats[0]
        spread = (squares / freedom / (own.mean_rows + stats[0])) ** 0.5
        return own.mean + own.noise * (centre + spread * jax.random.t(key, freedom, dtype="f4"))

    def without_outliers(self, summary: Array) -> Array:
        """Believe far leaves only if many trees agree, as they do in a real long tail."""
        belief = array_namespace(summary).clip((summary[6:] - 0.15) / 0.25, 0, 1)
        return belief * summary[:3] + (1 - belief) * summary[3:6]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """Gaussian labels whose mean and variance are unknown in each leaf.

    `σ² ~ InverseGamma(noise_rows / 2, noise_rows · noise² / 2)`, `μ ~ N(mean, σ² / mean_rows)`
    and `y ~ N(μ, σ²)`. The defaults first pull in the labels that lie far beyond the rest.

    Args:
        mean: The prior mean. None means that of the labelled rows.
        noise: The prior guess of σ. None means 0.3 of the labels' standard deviation.
        mean_rows: The number of rows that the prior mean is worth.
        noise_rows: The number of rows that the guess of σ is worth; above 2.
        reach: How far from `mean` a label may plausibly be. A calibrated forest doubts a leaf that
            is beyond both this and five standard deviations.
    """

    mean: Any = None
    noise: Any = None
    mean_rows: Any = 0.01
    noise_rows: Any = 10.0
    reach: Any = None

    _leaves = _Standardised

    def with_defaults(self, y: Array, weight: Array) -> "Gaussian":
        if self.mean is not None and self.noise is not None:
            return self
        xp = array_namespace(y, weight)
        mean, spread = weighted_moments(winsorize_by_deciles(y, weight > 0), weight)
        noise = xp.maximum(_NOISE_SHARE * spread, xp.maximum(1e-7 * abs(mean), 1e-30))
        return replace(
            self,
            mean=mean if self.mean is None else self.mean,
            noise=noise if self.noise is None else self.noise,
        )

    def statistics(self, y: Array) -> Array:
        """Return 1, z and z², where z is the label in the prior's units."""
        xp = array_namespace(y, self)
        z = xp.clip((y - self.mean) / self.noise, -1e15, 1e15)  # sums of squares must be finite
        return xp.stack([xp.ones_like(z), z, z * z])

    def _posterior(self, stats: Array) -> tuple[Array, Array]:
        """Return the posterior mean of z, and the sum of squares about it, prior included."""
        count, total, squares = stats
        centre = total / (self.mean_rows + count)
        return centre, self.noise_rows + array_namespace(centre).maximum(
            squares - centre * total, 0
        )

    def log_marginal(self, stats: Array) -> Array:
        xp, count, prior_shape = array_namespace(stats, self), stats[0], self.noise_rows / 2
        shape = prior_shape + count / 2
        _, squares = self._posterior(stats)
        return (
            log_gamma(shape, squares / 2)
            - log_gamma(prior_shape, prior_shape)
            - xp.log(1 + count / self.mean_rows) / 2
            - count * (xp.log(self.noise) + (1 + math.log(2 * math.pi)) / 2)
        )

    def predictive(self, stats: Array) -> tuple[Array, Array]:
        """Return the moments of a Student-t."""
        centre, squares = self._posterior(stats)
        variance = squares / (self.noise_rows + stats[0] - 2)
        variance *= 1 + 1 / (self.mean_rows + stats[0])
        return self.mean + self.noise * centre, self.noise**2 * variance
