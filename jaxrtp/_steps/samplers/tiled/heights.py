"""Projecting tiles of rows on their own normals, which is most of a step's time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrtp._steps.arrays import iota, matmul, pack_word, take
from jaxrtp._steps.normals import Normals

_MOST_UNROLLED_FEATURES = 12
"""Up to this many, a dense sum in one kernel beats a matmul."""


def is_faster_dense(n_rows: int, n_features: int) -> bool:
    """Return whether sparse normals project faster in dense form than by their gathers."""
    # Measured on a CPU, where the matmul's lead is gone by 30,000 rows.
    return n_features <= (24 if n_rows <= 2**15 else _MOST_UNROLLED_FEATURES)


class Heights(NamedTuple):
    """Each way to project is fastest in a layout of its own."""

    values: Array  # (n_tiles, 32, k) or (n_tiles, k, 32)
    axis: int  # that of the rows

    def above(self, offsets: Array) -> Array:
        """Return a word of rows for each of (n_tiles, k) offsets."""
        return pack_word(self.values > jnp.expand_dims(offsets, self.axis), self.axis)

    def along(self, normal: Array) -> Array:
        """Return the (n_tiles, 32) heights along one of each tile's normals."""
        tile = iota(len(normal))
        if self.axis == 2:
            return take(self.values, tile, normal)
        return take(self.values, tile, slice(None), normal)


def project(X: Array, rows: Array, normals: Normals, absolute: bool = False) -> Heights:
    """Project (n_tiles, 32) rows on (n_terms, n_tiles, k) normals."""
    features, values = normals
    size = jnp.abs if absolute else lambda values: values
    if features is not None:
        axis, terms = 2, [size(take(X, rows[:, None], own[:, :, None])) for own in features]
    elif len(values) <= _MOST_UNROLLED_FEATURES:
        axis, terms = 1, jnp.split(size(take(X, rows)), len(values), 2)
    else:
        return Heights(matmul(size(take(X, rows)), values.swapaxes(0, 1)), 1)
    products = [a * jnp.expand_dims(b, axis) for a, b in zip(terms, values, strict=True)]
    return Heights(sum(products[1:], products[0]), axis)
