"""Real labels, with a normal-inverse-gamma prior in each leaf. In NumPy or JAX.

With z the labels in the prior's units, n their number, and κ and ν the rows that the prior's mean
and noise are worth, the posterior has the mean `m = Σ z / (κ + n)` and the sum of squares
`s = ν + Σ z² - m Σ z`. A new label is a Student-t of `ν + n` degrees of freedom (Murphy 2007).
"""

import math
from dataclasses import dataclass, replace

import jax

from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.robust import weighted_moments, winsorize
from jaxrtp._numerics.tolerances import HUGE_ROOT, RESOLUTION, TINY
from jaxrtp._numerics.types import Array, Parameter, PRNGKey, Scalar
from jaxrtp._process.likelihoods.base import Bound, LeafModel, Likelihood, log_gamma

_NOISE_SHARE = 0.3
"""The default guess of the noise's standard deviation, as a share of the labels'."""

_MIN_CLIP_RADIUS = 5 / _NOISE_SHARE
"""Five of the labels' standard deviations, in the default prior's units."""


_DOUBTED_SHARE, _DOUBT_RANGE = 0.15, 0.25
"""Far leaves are clipped if up to this share of the trees have one, and believed so much above."""


class _Standardised(LeafModel):
    """Leaves of numbers, summarised in the prior's units so that float32 keeps the variance."""

    label_rule = "labels must be finite"
    n_stats = 3
    scalable = True

    def bounds(self) -> list[Bound]:
        bounds = {"mean": -math.inf, "noise": 0.0, "mean_rows": 0.0, "noise_rows": 2.0}
        bounds |= {} if self.likelihood.reach is None else {"reach": -1.0}
        return [
            Bound(name, getattr(self.likelihood, name), (), bound) for name, bound in bounds.items()
        ]

    def units(self) -> tuple[Scalar, Scalar]:
        return self.likelihood.mean, self.likelihood.noise

    def summary(self, stats: Array) -> Array:
        """Return the three moments. With a `reach`, also those of the clipped leaf, and a flag."""
        xp = array_namespace(stats, self.likelihood)
        mean, variance = replace(self.likelihood, mean=0.0, noise=1.0).predictive(stats)

        def moments(mean: Array, variance: Array) -> list[Array]:
            return [mean, mean * mean + variance, mean * mean]

        if self.likelihood.reach is None:
            return xp.stack(moments(mean, variance))
        radius = xp.maximum(_MIN_CLIP_RADIUS, self.likelihood.reach / self.likelihood.noise)
        most_variance = xp.minimum(radius, HUGE_ROOT) ** 2
        clipped = moments(xp.clip(mean, -radius, radius), xp.minimum(variance, most_variance))
        is_clipped = (abs(mean) > radius).astype("float32")
        return xp.stack([*moments(mean, variance), *clipped, is_clipped])

    def draw(self, key: PRNGKey, stats: Array) -> Array:
        prior = self.likelihood
        centre, squares = prior._posterior(stats)
        freedom = prior.noise_rows + stats[0]
        std = (squares / freedom / (prior.mean_rows + stats[0])) ** 0.5
        return prior.mean + prior.noise * (centre + std * jax.random.t(key, freedom, dtype="f4"))

    def without_outliers(self, summary: Array) -> Array:
        """Believe far leaves only if many trees agree, as they do in a real long tail."""
        if self.likelihood.reach is None:
            return summary
        belief = array_namespace(summary).clip((summary[6:] - _DOUBTED_SHARE) / _DOUBT_RANGE, 0, 1)
        return belief * summary[:3] + (1 - belief) * summary[3:6]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """Numbers, whose mean μ and variance σ² are unknown in each leaf.

    `σ² ~ InverseGamma(noise_rows / 2, noise_rows · noise² / 2)`, `μ ~ N(mean, σ² / mean_rows)` and
    `y ~ N(μ, σ²)`. No wild label has a part in the defaults. A fit raises a ValueError for a
    parameter that is out of range.

    Args:
        mean: The prior mean. None means that of the labelled rows.
        noise: The prior guess of σ. None means 0.3 of the labels' standard deviation.
        mean_rows: The number of rows that the prior mean is worth.
        noise_rows: The number of rows that the guess of σ is worth; above 2.
        reach: How far from `mean` a label may plausibly be. A calibrated forest clips a leaf that
            is beyond both this and five standard deviations. None clips no leaf.

    Example:
        >>> import jaxrtp, numpy as np
        >>> prior = jaxrtp.Gaussian(mean=0.0, noise=1.0, mean_rows=1.0)
        >>> stats = prior.statistics(np.float32([2, 4, 6])).sum(1)
        >>> float(prior.predictive(stats)[0])
        3.0
    """

    mean: Parameter = None
    noise: Parameter = None
    mean_rows: Parameter = 0.01
    noise_rows: Parameter = 10.0
    reach: Parameter = None

    _leaves = _Standardised

    def with_defaults(self, y: Array, weight: Array) -> "Gaussian":
        if self.mean is not None and self.noise is not None:
            return self
        xp = array_namespace(y, weight)
        mean, std = weighted_moments(winsorize(y, weight), weight)
        noise = xp.maximum(_NOISE_SHARE * std, xp.maximum(RESOLUTION * abs(mean), TINY))
        return replace(
            self,
            mean=mean if self.mean is None else self.mean,
            noise=noise if self.noise is None else self.noise,
        )

    def statistics(self, y: Array) -> Array:
        """Return 1, z and z², where z is the label in the prior's units."""
        xp = array_namespace(y, self)
        z = xp.clip(
            (y - self.mean) / self.noise, -HUGE_ROOT, HUGE_ROOT
        )  # sums of squares must be finite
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
