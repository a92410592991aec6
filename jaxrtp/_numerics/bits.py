"""Sets of rows as bits, 32 to a word."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int, UInt32

from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.backend import on_host
from jaxrtp._numerics.kernels import max_over, min_over
from jaxrtp._numerics.types import Array

WORD = 32
"""The rows in a word. Row r is bit `r % 32` of word `r // 32`."""
FULL_WORD = np.uint32(0xFFFFFFFF)


def pack_word(flags: Bool[Array, "..."], axis: int) -> UInt32[Array, "..."]:
    """Turn an axis of up to 32 booleans into one uint32."""
    bit = np.uint32(1) << iota(flags.shape[axis], axis, flags.ndim).astype(jnp.uint32)
    return jnp.where(flags, bit, 0).sum(axis, dtype=jnp.uint32)


def pack(flags: Bool[Array, "rows *sets"]) -> UInt32[Array, "words *sets"]:
    """Turn sets of rows into words, in NumPy or JAX."""
    if on_host(flags):
        return np.ascontiguousarray(np.packbits(flags.T, -1, "little")).view("<u4").T  # type: ignore[return-value]
    return pack_word(flags.reshape(-1, WORD, *flags.shape[1:]), 1)


def has_bit(words: Array, index: Array) -> Bool[Array, "..."]:
    """Say whether a bit of each integer is set. Bit 0 is the lowest."""
    return ((words >> index) & 1) != 0


def unpack(words: UInt32[Array, "words *sets"]) -> Bool[Array, "rows *sets"]:
    """Undo `pack`."""
    shift = iota(WORD, 1, words.ndim + 1).astype(jnp.uint32)
    return has_bit(words[:, None], shift).reshape(-1, *words.shape[1:])


def any_row(words: UInt32[Array, "words *sets"]) -> Bool[Array, "*sets"]:
    """Say which sets are not empty."""
    return max_over(words) != 0


def count_bits(words: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return the number of rows in each word."""
    return lax.population_count(words).astype(jnp.int32)


def first_row(words: UInt32[Array, "words *sets"]) -> Int[Array, "*sets"]:
    """Return the first row of each set, or the last of all rows for an empty set."""
    below_lowest_bit = ~words & (words - 1)
    row = iota(len(words), 0, words.ndim) * WORD + count_bits(below_lowest_bit)
    return min_over(jnp.where(words != 0, row, len(words) * WORD - 1))
