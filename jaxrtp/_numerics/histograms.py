"""Histograms of rows by cell and bin, in integers, whose sums do not depend on their order."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrtp._numerics.arrays import iota, matmul
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.tolerances import TINY_DIVISOR
from jaxrtp._numerics.types import Array

N_BINS = 32
"""Each projection is cut into so many."""

_LOW_BITS = 15
"""Of a packed word, for the Hessian. The other 17 hold the gradient, with its sign."""

_HEADROOM = 0.95
"""The share of a field that the sum of all rows fills, before they are rounded."""

_GOLDEN_STEP = np.uint32(0x9E3779B9)
"""Its multiples fill the 32-bit integers evenly."""


class FixedPoint(NamedTuple):
    """Rows of values as integers."""

    integers: Int[Array, "sets_times_rows values"]
    """The same for each set of bins. A CPU's scatter needs the copies, so they are made once."""
    unit: Float[Array, "values"]

    @staticmethod
    def of(values: Float[Array, "rows values"], bits: int, n_sets: int = 1) -> "FixedPoint":
        """Round so that any sum fits in so many bits."""
        unit = abs(values).sum(0) * 2.0**-bits + TINY_DIVISOR
        return FixedPoint(_repeated(jnp.round(values / unit[None]).astype("int32"), n_sets), unit)

    def sums(self, index: Int[Array, "sets rows"], size: int) -> Int[Array, "values size"]:
        """Add each row to its bin in every set."""
        return _scatter(self.integers, index, size)


class Packed(NamedTuple):
    """A gradient and a Hessian in each word, so that one addition sums both.

    They are rounded up or down at random, which leaves their sums unbiased. A few bits for each row
    choose cuts as well as floats do (Shi et al. 2022).
    """

    words: Int[Array, "sets_times_rows scores"]
    unit: Float[Array, "2_times_scores"]

    @staticmethod
    def of(
        gradient: Float[Array, "rows scores"],
        hessian: Float[Array, "rows scores"],
        dither: Array,
        n_sets: int,
    ) -> "Packed":
        """Round so that any sum fits in its field. `dither` is a random uint32."""
        of_one_sign = (abs(gradient).sum(0) + abs(gradient.sum(0))) / 2
        units = [
            total / (_HEADROOM * 2.0**bits) + TINY_DIVISOR
            for total, bits in ((of_one_sign, 31 - _LOW_BITS), (hessian.sum(0), _LOW_BITS))
        ]
        steps = (len(gradient) - iota(len(gradient), 0, 2)).astype("uint32") * _GOLDEN_STEP
        uniform = ((steps + dither) >> 12).astype("int32").astype("float32") * 2.0**-20
        high, low = (
            jnp.floor(values * (1 / unit[None]) + uniform).astype("int32")
            for values, unit in zip((gradient, hessian), units, strict=True)
        )
        return Packed(_repeated((high << _LOW_BITS) + low, n_sets), jnp.concatenate(units))

    def sums(self, index: Int[Array, "sets rows"], size: int) -> Int[Array, "2_times_scores size"]:
        """Add each row to its bin in every set: the gradients, and then the Hessians."""
        words = _scatter(self.words, index, size)[None]
        is_low = iota(2, 0, 3) == 1
        fields = jnp.where(is_low, words & (2**_LOW_BITS - 1), words >> _LOW_BITS)
        return fields.reshape(-1, size)


def _repeated(integers: Int[Array, "rows values"], n_sets: int) -> Int[Array, "_ values"]:
    if n_sets == 1:
        return integers

    def copies(flat: Array) -> Array:
        return jnp.broadcast_to(flat[None], (n_sets, len(flat)))

    return unfused(copies, integers.ravel()).reshape(-1, integers.shape[1])


def _scatter(integers: Int[Array, "terms values"], index: Array, size: int) -> Array:
    terms = integers[:, 0] if integers.shape[1] == 1 else integers
    bins = jnp.zeros((size, *terms.shape[1:]), "int32").at[index.ravel()]
    sums = bins.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
    return sums.reshape(size, -1).T


def sums_below(
    rounded: FixedPoint | Packed,
    bins: Int[Array, "normals rows"],
    cells: Int[Array, "rows"],
    n_cells: int,
) -> Float[Array, "values cells normals bins"]:
    """Return the integers' sums over each cell's rows that are in a bin or below it."""
    n_normals = len(bins)

    def histogram_index(cells: Array, bins: Array) -> Array:
        return (cells[None] * n_normals + iota(n_normals, 0, 2)) * N_BINS + bins.astype("int32")

    sums = rounded.sums(unfused(histogram_index, cells, bins), n_cells * n_normals * N_BINS)
    triangle = np.triu(np.ones((N_BINS, N_BINS), "float32"))
    below = matmul(sums.astype("float32").reshape(-1, N_BINS), triangle)
    return below.reshape(-1, n_cells, n_normals, N_BINS)
