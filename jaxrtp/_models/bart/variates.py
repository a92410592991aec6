"""Random variates for Gibbs steps, none of which needs a loop."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, Int

from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array, Scalar

_FAR_TAIL = 10.0
"""In standard deviations. Float32 loses the normal tail soon after, so its asymptote is used."""


def draw_index(seed: Seed, log_weights: Float[Array, "options *draws"]) -> Int[Array, "*draws"]:
    """Pick along the first axis, in proportion to the weights, by the Gumbel-max trick."""
    waits = seed.split(len(log_weights)).exponential()
    return lax.argmax(log_weights - jnp.log(waits), 0, jnp.int32)


def gamma_step(seed: Seed, present: Array, shape: Scalar, rate: Scalar) -> Array:
    """Try once to draw from a gamma distribution (Marsaglia and Tsang 2000), or stay put.

    Over 95% of tries succeed, whatever the present value, so the distribution is invariant.
    """
    d = shape + 2 / 3  # for a shape greater by 1, which the power of a uniform then undoes
    z = seed.fold(0).gaussian()
    step = z / jnp.sqrt(9 * d)
    log_v = 3 * jnp.log1p(step)
    is_drawn = -seed.fold(1).exponential() < z * z / 2 + d * (log_v - jnp.expm1(log_v))
    drawn = d * jnp.exp(log_v - seed.fold(2).exponential() / shape) / rate
    return jnp.where(is_drawn, drawn, present)


def gaussian_above(seed: Seed, low: Float[Array, "*seeds"]) -> Float[Array, "*seeds"]:
    """Draw from the standard normal distribution above a bound, by inversion."""
    uniform = seed.uniform()
    inverted = -ndtri(uniform * ndtr(-jnp.minimum(low, _FAR_TAIL)))
    far = jnp.sqrt(low * low - 2 * jnp.log(uniform))
    return jnp.where(low < _FAR_TAIL, jnp.maximum(inverted, low), far)
