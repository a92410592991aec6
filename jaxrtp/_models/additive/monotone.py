"""Trees that rise or fall with chosen features.

Each feature has a direction: 1, -1, or 0 if it is free. A cut is *rising* if its normal uses a
constrained feature, and has the sign of the direction in all of those. Moving a constrained feature
in its direction can then take a row only from below a rising cut to above it, and across no other
cut. So a tree is monotone if, across each rising cut, no leaf above is lower than its neighbour
below. A sum of such trees is monotone too, and so is any increasing function of it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.bits import has_bit
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array

_MIN_CONSTRAINED_SHARE = 0.2
"""Of a normal's squared length. Smaller constrained terms are dropped, which frees the cut."""

_N_SWEEPS = 3
"""Neighbours are pooled so many times along each level."""


def monotone_normals(
    normals: Float[Array, "normals features"], directions: Float[Array, "features"]
) -> tuple[Float[Array, "normals features"], Bool[Array, "normals"]]:
    """Make each unit normal rising or free, and say which are rising."""
    along = normals * directions[None]
    normals *= jnp.where((along * abs(along)).sum(1, keepdims=True) < 0, -1, 1)
    along = normals * directions[None]
    is_rising = jnp.square(jnp.maximum(along, 0)).sum(1) >= _MIN_CONSTRAINED_SHARE
    normals = jnp.where((along == 0) | (is_rising[:, None] & (along > 0)), normals, 0)
    return normals / jnp.sqrt(jnp.square(normals).sum(1, keepdims=True) + TINY), is_rising


def monotone_values(
    values: Float[Array, "leaves 1"],
    weight: Float[Array, "leaves 1"],
    is_rising: Bool[Array, "depth"],
) -> Float[Array, "leaves 1"]:
    """Return monotone values that are near these in weighted least squares.

    Pooling the neighbours that are out of order comes close. The mean of the least monotone values
    above the result, and of the greatest below it, is then exactly monotone.
    """
    leaves, levels = iota(len(values)), iota(len(is_rising))

    def across(level: Array) -> tuple[Array, Array, Array]:
        """Return each leaf's neighbour, and whether a rising cut has it below or above."""
        is_above = has_bit(leaves, level)[:, None]
        return leaves ^ (1 << level), is_rising[level] & ~is_above, is_rising[level] & is_above

    def pool(values: Array, level: Array) -> tuple[Array, None]:
        neighbour, is_below, is_above = across(level)
        other, other_weight = take(values, neighbour), take(weight, neighbour)
        is_out_of_order = (is_below & (values > other)) | (is_above & (values < other))
        mean = (weight * values + other_weight * other) / (weight + other_weight)
        return jnp.where(is_out_of_order, mean, values), None

    def widen(bounds: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], None]:
        (low, high), (neighbour, is_below, is_above) = bounds, across(level)
        low = jnp.where(is_below, jnp.minimum(low, take(low, neighbour)), low)
        return (low, jnp.where(is_above, jnp.maximum(high, take(high, neighbour)), high)), None

    values, _ = lax.scan(pool, values, jnp.tile(levels, _N_SWEEPS))
    (low, high), _ = lax.scan(widen, (values, values), levels)
    return (low + high) / 2
