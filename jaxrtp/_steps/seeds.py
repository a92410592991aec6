"""Counter-based random numbers that fuse into the expression that uses them.

A seed is 64 bits, and `fold` derives independent seeds from it by a Feistel network over a
32-bit integer hash. Any variate can thus be made again from its coordinates (tree, step,
index), so a sampler logs an index in place of a normal. `jax.random` offers the same, but on
a CPU each of its calls is a separate loop, which costs more to run and to compile than the
rest of a step.
"""

import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

u32 = np.uint32


def mix(x: Array) -> Array:
    """Scramble 32 bits, with the constants of Wellons' "lowbias32" hash."""
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        x = lax.mul(lax.bitwise_xor(x, lax.shift_right_logical(x, u32(shift))), u32(factor))
    return lax.bitwise_xor(x, lax.shift_right_logical(x, u32(16)))


def as_uniform(bits: Array) -> Array:
    """Turn random uint32 into draws from (0, 1), ends excluded."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


class Seed(NamedTuple):
    """An array of seeds, as two uint32 arrays of one shape. Each yields one variate."""

    high: Array
    low: Array

    @staticmethod
    def of(key: Array) -> "Seed":
        """Return the seed of a JAX key, typed or raw."""
        words = jax.random.key_data(key) if key.dtype != u32 else key
        seed = Seed(words[0], words[1]).fold(0)
        for i in range(2, len(words)):
            seed = seed.fold(words[i])
        return seed

    def key(self) -> Array:
        """Return JAX keys of this shape."""
        return jax.random.wrap_key_data(jnp.stack(self, axis=-1), impl="threefry2x32")

    def fold(self, index: ArrayLike) -> "Seed":
        """Return a seed for each index. Seeds and indices broadcast together."""
        return Seed(*_feistel(self.high, self.low, jnp.asarray(index).astype(u32)))

    def spread(self, count: int) -> "Seed":
        """Return `count` seeds for each, along a new first axis."""
        return self.fold(lax.broadcasted_iota(u32, (count,) + (1,) * self.low.ndim, 0))

    def uniform(self) -> Array:
        return as_uniform(self.low)

    def exponential(self) -> Array:
        return -jnp.log(self.uniform())

    def gaussian(self) -> Array:
        return _gaussian_quantile(self.uniform())

    def below(self, limit: ArrayLike) -> Array:
        """Draw an int32 from [0, limit), as the top half of a 64-bit product."""
        return _top_half(self.low, jnp.asarray(limit).astype(u32))


def _quantile_divisor(s: np.ndarray) -> np.ndarray:
    x = np.sqrt(1 - s**8)
    return x / np.vectorize(statistics.NormalDist().inv_cdf)((1 + x) / 2)


_DIVISOR = np.polynomial.Chebyshev.interpolate(_quantile_divisor, 12, [2 ** (-22 / 8), 1])


# These are jitted so that they are traced once for each shape.
@jax.jit
def _gaussian_quantile(uniform: Array) -> Array:
    """With `x = 2u - 1`, `x / quantile` is a smooth function of `(1 - x²)^(1/8)`.

    Its polynomial gives six digits, and is more than twice as fast on a CPU as `erf_inv`.
    """
    x = 2 * uniform - 1
    shift, stretch = _DIVISOR.mapparms()
    t = float(shift) + float(stretch) * jnp.sqrt(jnp.sqrt(jnp.sqrt((1 - x) * (1 + x))))
    divisor, *terms = np.polynomial.chebyshev.cheb2poly(_DIVISOR.coef).tolist()[::-1]
    for term in terms:
        divisor = divisor * t + term
    return x / divisor


@jax.jit
def _feistel(high: Array, low: Array, index: Array) -> tuple[Array, Array]:
    high, low, index = jnp.broadcast_arrays(high, low, index)
    high = high ^ mix(low + (index + u32(1)) * u32(0x9E3779B9))
    return high, low ^ mix(high + u32(0x85EBCA6B))


@jax.jit
def _top_half(a: Array, b: Array) -> Array:
    a, b = jnp.broadcast_arrays(a, b)
    a0, a1, b0, b1 = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    middle = a1 * b0 + (a0 * b0 >> 16)
    return (a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)).astype(jnp.int32)
