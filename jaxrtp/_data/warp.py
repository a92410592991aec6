"""Features that no few values can stretch: each is averaged with its ranks.

A cut's offset is uniform over a width, and the limit's kernel sees distances, so both models need
the bulk of a feature to fill its range. Far values keep their order, and the warp has a gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrtp._numerics.robust import quantiles, weighted_moments

_KNOTS, _MOST_ROWS = 17, 2048
_SOFT = 3.0  # standard deviations, beyond which a feature grows as its logarithm


class Warp(NamedTuple):
    """A feature of two values becomes 0 and 1, less its mean, and a constant one 0."""

    centre: Array  # (n_features,)
    inverse: Array  # (n_features,): of the spread; 0 for a constant
    softened: Array  # (n_features,): the factor of the softened value
    ranked: Array  # (n_features,): the factor of the rank
    knots: Array  # (n_knots, n_features): quantiles, in standard deviations

    @staticmethod
    def of(X: Array, used: Array) -> "Warp":
        """The rows must be in a random order, with those that are used last."""
        inside = used[:, None]
        low, high = (
            X.min(0, initial=jnp.inf, where=inside),
            X.max(0, initial=-jnp.inf, where=inside),
        )
        varies = high > low
        binary = (~inside | (low[None] == X) | (high[None] == X)).all(0)
        centre, spread = jax.vmap(weighted_moments, (1, None))(X, used.astype("f4"))
        inverse = jnp.where(
            varies, 1 / jnp.where(binary, high - low, jnp.maximum(spread, 1e-30)), 0
        )
        sample, counted = (X[-_MOST_ROWS:] - centre[None]) * inverse[None], used[-_MOST_ROWS:]
        levels = jnp.linspace(0, 1, _KNOTS, dtype="f4")
        knots = jax.vmap(quantiles, (1, None, None), 1)(sample, counted, levels)
        ranks = jax.vmap(weighted_moments, (1, None))(_ranks(sample, knots), counted.astype("f4"))
        ranked = jnp.where(binary | (ranks[1] < 1e-3), 0, 0.5 / jnp.maximum(ranks[1], 1e-3))
        return Warp(centre, inverse, jnp.where(binary, 1, 0.5).astype("f4"), ranked, knots)

    def __call__(self, X: Array) -> Array:
        z = jnp.clip((X - self.centre[None]) * self.inverse[None], -1e15, 1e15)
        soft = _SOFT * jnp.sign(z) * jnp.log(abs(z) / _SOFT + jnp.sqrt(1 + jnp.square(z / _SOFT)))
        soft = jnp.where(abs(z) < 1e-2, z, soft)  # the sign has no gradient
        return self.softened[None] * soft + self.ranked[None] * _ranks(z, self.knots)


def _ranks(z: Array, knots: Array) -> Array:
    """Interpolate from -1/2 to 1/2. Where knots tie, a value among them is half way up."""
    middles, widths = (knots[1:] + knots[:-1]) / 2, jnp.maximum(knots[1:] - knots[:-1], 1e-3)
    ramps = (
        jnp.clip((z - middle[None]) * slope[None], -0.5, 0.5)
        for middle, slope in zip(middles, 1 / widths, strict=True)
    )
    return sum(ramps, jnp.float32(0)) / len(widths)
