"""Sets of rows as bits, 32 to a word."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.backend import on_host
from jaxrtp._numerics.kernels import max_over, min_over
from jaxrtp._numerics.types import Array

WORD = 32
FULL_WORD = np.uint32(0xFFFFFFFF)


def pack_word(flags: Array, axis: int) -> Array:
    """Turn an axis of up to 32 booleans into one uint32."""
    bit = np.uint32(1) << iota(flags.shape[axis], axis, flags.ndim).astype(jnp.uint32)
    return jnp.where(flags, bit, 0).sum(axis, dtype=jnp.uint32)


def pack(flags: Array) -> Array:
    """Turn (n_rows, ...) booleans into (n_rows / 32, ...) words."""
    if on_host(flags):
        return np.ascontiguousarray(np.packbits(flags.T, -1, "little")).view("<u4").T  # type: ignore[return-value]
    return pack_word(flags.reshape(-1, WORD, *flags.shape[1:]), 1)


def unpack(words: Array) -> Array:
    """Turn (n_words, ...) sets into (n_rows, ...) booleans."""
    shift = iota(WORD, 1, words.ndim + 1).astype(jnp.uint32)
    return (words[:, None] >> shift & 1).astype(bool).reshape(-1, *words.shape[1:])


def any_row(words: Array) -> Array:
    return max_over(words) != 0


def count_bits(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def first_row(words: Array) -> Array:
    """Return the first row of each set, or the last of all rows for an empty set."""
    row = iota(len(words), 0, words.ndim) * WORD + count_bits(~words & (words - 1))
    return min_over(jnp.where(words != 0, row, len(words) * WORD - 1))
