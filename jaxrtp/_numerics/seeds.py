"""Counter-based random numbers that fuse into the expression that uses them.

A seed is 64 bits, and `fold` derives independent seeds from it by a Feistel network over a
32-bit integer hash. Any variate can thus be made again from its coordinates (tree, step,
index), so a sampler logs an index in place of a normal. `jax.random` offers the same, but on
a CPU each of its calls is a separate loop, which costs more to run and to compile than the
rest of a step. Seeds give the same variates in NumPy or JAX.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.types import AnyArray, Array, PyTreeT

u32 = np.uint32


def _elementwise(function: Callable[..., PyTreeT]) -> Callable[..., PyTreeT]:
    """Let a function broadcast its arguments, and wrap its integers. It is traced once a shape."""
    jitted = jax.jit(lambda *arrays: function(*jnp.broadcast_arrays(*arrays)))

    @functools.wraps(function)
    def wrapped(*arrays: AnyArray) -> PyTreeT:
        if not on_host(arrays):
            return jitted(*arrays)
        with np.errstate(over="ignore"):
            return function(*arrays)

    return wrapped


def _unsigned(values: AnyArray | int) -> AnyArray:
    return (values if isinstance(values, jax.Array) else np.asarray(values)).astype(u32)


def _mix(x: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """Scramble 32 bits, with the constants of Wellons' "lowbias32" hash."""
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        x = (x ^ (x >> u32(shift))) * u32(factor)
    return x ^ (x >> u32(16))


mix = _elementwise(_mix)


_UNIFORM_STEP = 2.0**-23
"""A uniform draw is the middle of one of 2²³ equal steps, all of which float32 holds exactly."""


def as_uniform(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn random uint32 into draws from (0, 1), ends excluded."""
    return ((bits >> 9).astype("int32").astype("float32") + 0.5) * _UNIFORM_STEP


def as_exponential(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn random uint32 into standard exponential draws."""
    return -array_namespace(bits).log(as_uniform(bits))


class Seed(NamedTuple):
    """An array of seeds, as two uint32 arrays of one shape. Each yields one variate."""

    high: UInt32[Array, "*seeds"]
    low: UInt32[Array, "*seeds"]

    @staticmethod
    def of(words: Array) -> "Seed":
        """Return the seed of a JAX key of any kind, or of its words."""
        words = words if words.dtype == u32 else jax.random.key_data(words)
        seed = Seed(words[0], words[min(1, len(words) - 1)]).fold(0)
        for i in range(2, len(words)):
            seed = seed.fold(words[i])
        return seed

    @staticmethod
    def of_keys(keys: Array) -> "Seed":
        """Undo `key`."""
        words = jax.random.key_data(keys)
        return Seed(words[..., 0], words[..., 1])

    def key(self) -> Array:
        """Return JAX keys of this shape."""
        return jax.random.wrap_key_data(jnp.stack(self, axis=-1), impl="threefry2x32")

    def fold(self, index: AnyArray | int) -> "Seed":
        """Return a seed for each index. Seeds and indices broadcast together."""
        return Seed(*_feistel(self.high, self.low, _unsigned(index)))

    def split(self, count: int) -> "Seed":
        """Return `count` seeds for each, along a new first axis."""
        return self.fold(iota(count, 0, self.low.ndim + 1, array_namespace(self)))

    def split_last(self, count: int) -> "Seed":
        """Return `count` seeds for each, along a new last axis."""
        index = iota(count, -1, self.low.ndim + 1, array_namespace(self))
        return Seed(self.high[..., None], self.low[..., None]).fold(index)

    def split_into(self, *shapes: tuple[int, ...]) -> list["Seed"]:
        """Return an array of seeds of each shape, all from one kernel."""
        ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        high, low = unfused(lambda seed: seed.split(ends[-1]), self)
        return [
            Seed(high[start:end].reshape(shape), low[start:end].reshape(shape))
            for start, end, shape in zip([0, *ends], ends, shapes, strict=False)
        ]

    def uniform(self) -> Float[Array, "*seeds"]:
        """Draw from (0, 1)."""
        return as_uniform(self.low)

    def exponential(self) -> Float[Array, "*seeds"]:
        """Draw from the standard exponential distribution."""
        return as_exponential(self.low)

    def gaussian(self) -> Float[Array, "*seeds"]:
        """Draw from the standard normal distribution."""
        return _gaussian_quantile(self.uniform())

    def below(self, limit: AnyArray | int) -> Int[Array, "*seeds"]:
        """Draw an int32 from [0, limit), as the top half of a 64-bit product."""
        return _top_half(self.low, _unsigned(limit))


def _quantile_divisor(s: np.ndarray) -> np.ndarray:
    """Return `x / Φ⁻¹((1 + x) / 2)` as a function of `s = (1 - x²)^(1/8)`."""
    x = np.sqrt(1 - s**8)
    return x / np.vectorize(statistics.NormalDist().inv_cdf)((1 + x) / 2)


_DIVISOR = np.polynomial.Chebyshev.interpolate(_quantile_divisor, 12, [2 ** (-22 / 8), 1])
_SHIFT, _STRETCH = map(float, _DIVISOR.mapparms())
_TERMS = np.polynomial.chebyshev.cheb2poly(_DIVISOR.coef).tolist()[::-1]


@_elementwise
def _gaussian_quantile(uniform: Array) -> Array:
    """Return the standard normal quantile, to six digits.

    With `x = 2u - 1`, `x / quantile` is a smooth function of `(1 - x²)^(1/8)`. A polynomial in that
    is more than twice as fast on a CPU as `erf_inv`.
    """
    x, sqrt = 2 * uniform - 1, array_namespace(uniform).sqrt
    t = _SHIFT + _STRETCH * sqrt(sqrt(sqrt((1 - x) * (1 + x))))
    divisor = _TERMS[0]
    for term in _TERMS[1:]:
        divisor = divisor * t + term
    return x / divisor


@_elementwise
def _feistel(high: Array, low: Array, index: Array) -> tuple[Array, Array]:
    """Mix an index into a seed, by two rounds of a Feistel network."""
    high = high ^ _mix(low + (index + u32(1)) * u32(0x9E3779B9))
    return high, low ^ _mix(high + u32(0x85EBCA6B))


@_elementwise
def _top_half(a: Array, b: Array) -> Array:
    """Return the high 32 bits of a product, with no 64-bit integers."""
    a_high, a_low = a >> 16, a & 0xFFFF
    b_high, b_low = b >> 16, b & 0xFFFF
    # Long multiplication in digits of 16 bits, with each carry added to the next product.
    middle = a_high * b_low + ((a_low * b_low) >> 16)
    carry = (a_low * b_high + (middle & 0xFFFF)) >> 16
    return (a_high * b_high + (middle >> 16) + carry).astype("int32")
