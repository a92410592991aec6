"""Features that no few values can stretch. The warp is fitted in NumPy or JAX.

A cut's offset is uniform over a width, and the limit's kernel sees distances, so both models need
the bulk of a feature to fill its range. With z a standardised feature, the warp is

    (3 asinh(z / 3) + rank(z) / std(rank)) / 2

where the rank is piecewise linear between quantiles. Far values keep their order, and the warp has
a gradient. That gradient is the density of cuts along the feature. The limit learns it, by changing
the factors of the two terms, the 3, and the rank's rise between each pair of quantiles. Its warp
goes on beyond the data at its mean slope, so that a far row does not look near.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.backend import array_namespace, stop_gradient
from jaxrtp._numerics.robust import quantiles, weighted_moments
from jaxrtp._numerics.tolerances import HUGE_ROOT, TINY
from jaxrtp._numerics.types import Array
from jaxrtp._numerics.validation import expect_floats

N_KNOTS = 17
"""Quantiles of each feature, the least and the greatest included."""

_MAX_KNOT_ROWS = 2048
"""So many rows place the knots well enough."""

SOFTENING = 3.0
"""In standard deviations. Beyond this, a feature grows as its logarithm."""

_LINEAR_RANGE = 1e-2 / SOFTENING
"""Within this, asinh is the identity in float32."""

_MIN_KNOT_GAP = 1e-3
"""In standard deviations. Tied knots are this far apart, and ranks that vary less are dropped."""


class Warp(NamedTuple):
    """A monotone map of each feature. One of two values gets a step of 1, and a constant one 0."""

    centre: Float[Array, "features"]
    inverse_std: Float[Array, "features"]
    """0 for a constant."""
    value_factor: Float[Array, "features"]
    rank_factor: Float[Array, "features"]
    knots: Float[Array, "knots features"]
    """In standard deviations."""
    rises: Float[Array, "intervals features"] | None = None
    """The factor of the rank's rise between each knot and the next. None means 1."""
    softening: Float[Array, "features"] | None = None
    """In standard deviations. None means the usual."""

    def __call__(self, X: Float[Array, "rows features"]) -> Float[Array, "rows features"]:
        """Warp the rows, in JAX."""
        z = jnp.clip((X - self.centre[None]) * self.inverse_std[None], -HUGE_ROOT, HUGE_ROOT)
        if self.rises is None:
            return self._of_standardised(z)
        ends = self.knots[:: N_KNOTS - 1]
        inside = jnp.where(z < ends[:1], ends[:1], jnp.where(z > ends[1:], ends[1:], z))
        warped = self._of_standardised(jnp.concatenate([ends, inside]))
        mean_slope = (warped[1] - warped[0]) / jnp.maximum(ends[1] - ends[0], 1)
        # A rare value may have no knot.
        mean_slope = jnp.where(ends[1] > ends[0], mean_slope, self.value_factor)
        return warped[2:] + (z - inside) * mean_slope[None]

    def _of_standardised(self, z: Float[Array, "rows features"]) -> Float[Array, "rows features"]:
        radius = SOFTENING if self.softening is None else self.softening[None]
        asinh = jnp.log(abs(z) / radius + jnp.sqrt(1 + jnp.square(z / radius)))
        # The sign has no gradient at 0.
        softened = jnp.where(abs(z) < _LINEAR_RANGE * radius, z, radius * jnp.sign(z) * asinh)
        ranks = _ranks(z, self.knots, self.rises)

        return self.value_factor[None] * softened + self.rank_factor[None] * ranks

    def resized(self, n_features: int) -> "Warp":
        """Add constant features at the end, or drop some."""
        resized = jax.tree.map(lambda values: pad_to(values, n_features, -1), self)
        if self.softening is None:
            return resized
        return resized._replace(softening=pad_to(self.softening, n_features, fill=SOFTENING))

    def validate(self, n_features: int) -> None:
        """Raise a ValueError if a warp from a file does not suit so many features."""
        vectors = dict.fromkeys(self._fields[:4], (n_features,))
        expect_floats(self, **vectors, knots=(N_KNOTS, n_features))
        if self.rises is not None or self.softening is not None:
            expect_floats(self, rises=(N_KNOTS - 1, n_features), softening=(n_features,))


def fit_warp(X: Float[Array, "rows features"], is_used: Bool[Array, "rows"]) -> Warp:
    """Fit the warp to rows in a random order, of which those that are used come last."""
    xp, X, inside = array_namespace(X, is_used), stop_gradient(X), is_used[:, None]
    low = X.min(0, initial=np.inf, where=inside)
    high = X.max(0, initial=-np.inf, where=inside)
    is_binary = (~inside | (low[None] == X) | (high[None] == X)).all(0)
    centre, std = weighted_moments(X, is_used.astype("float32"))
    unit = xp.maximum(xp.where(is_binary, high - low, std), TINY)
    inverse_std = xp.where(high > low, 1 / unit, 0)

    is_sampled = is_used[-_MAX_KNOT_ROWS:]
    sample = (X[-_MAX_KNOT_ROWS:] - centre[None]) * inverse_std[None]
    knots = quantiles(sample, is_sampled, np.linspace(0, 1, N_KNOTS, dtype="float32"))
    _, rank_std = weighted_moments(_ranks(sample, knots), is_sampled.astype("float32"))
    has_ranks = ~is_binary & (rank_std >= _MIN_KNOT_GAP)
    return Warp(
        centre=centre,
        inverse_std=inverse_std,
        value_factor=xp.where(is_binary, 1, 0.5).astype("float32"),
        rank_factor=xp.where(has_ranks, 0.5 / xp.maximum(rank_std, _MIN_KNOT_GAP), 0),
        knots=knots,
    )


def _ranks(
    z: Float[Array, "rows features"],
    knots: Float[Array, "knots features"],
    rises: Float[Array, "intervals features"] | None = None,
) -> Float[Array, "rows features"]:
    """Interpolate from -1/2 to 1/2. Where knots tie, a value among them is half way up."""
    xp = array_namespace(z, knots)
    middles = (knots[1:] + knots[:-1]) / 2
    inverse_gaps = 1 / xp.maximum(knots[1:] - knots[:-1], _MIN_KNOT_GAP)

    def ramp(k: int | slice) -> Array:
        return xp.clip((z - middles[k, None]) * inverse_gaps[k, None], -0.5, 0.5)

    if rises is None:
        return sum(map(ramp, range(1, len(middles))), ramp(0)) / len(middles)
    z = z[None]  # as one reduction, its gradient compiles far sooner
    return (ramp(slice(None)) * rises[:, None]).mean(0)
