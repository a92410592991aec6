"""Normals, dense or sparse, and what float32 can resolve along them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrtp._numerics.arrays import iota, matmul, pad_to, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.kernels import norm, sum_over
from jaxrtp._numerics.tolerances import PROJECTION_ROUNDING
from jaxrtp._numerics.types import Array


class Normals(NamedTuple):
    """An array of normals, each held as `size` terms along the first axis."""

    features: Array | None
    """(size, ...) int32; None if term j is feature j."""
    values: Array
    """(size, ...) float32; 0 in a term that is not used."""

    def project(self, X: Array) -> Array:
        """Project (n_rows, n_features) on a vector of normals: (n_rows, n_normals)."""
        if self.features is None:
            return matmul(X, self.values)
        terms = take(X, iota(len(X), 1, 3), self.features[:, None]) * self.values[:, None]
        return sum_over(terms)

    def rounding(self, X: Array) -> Array:
        """Return the rounding error of `project`."""
        return PROJECTION_ROUNDING * self._replace(values=jnp.abs(self.values)).project(jnp.abs(X))

    def unit(self) -> tuple["Normals", Array]:
        """Return the normals at unit length, and the lengths that they had."""
        length = jnp.maximum(norm(self.values, 0), 1e-37)
        return self._replace(values=self.values / length[None]), length

    def dense(self, n_features: int) -> "Normals":
        if self.features is None:
            return self
        xp = array_namespace(self)
        is_term = self.features[None] == iota(n_features, 0, self.features.ndim + 1, xp)
        return Normals(None, sum_over(xp.where(is_term, self.values[None], 0), 1))

    def padded(self, size: int) -> "Normals":
        """Add unused terms to sparse normals."""
        return jax.tree.map(lambda terms: pad_to(terms, size), self)

    def axes(self, features: Array, support: Array) -> "Normals":
        """Return the normals of features, in this form. They are 0 outside the support."""
        values = take(support, features).astype("float32")
        axes = Normals(features[None], values[None])
        return axes.dense(len(support)) if self.features is None else axes.padded(len(self.values))

    def terms_last(self) -> "Normals":
        return jax.tree.map(lambda terms: array_namespace(terms).moveaxis(terms, 0, -1), self)


def offset_between(low: Array, high: Array, share: Array) -> Array:
    """Return an offset in [low, high). A row is above a cut if it projects beyond the offset."""
    offset = low + share * (high - low)
    return jnp.where(offset < high, offset, low)


def clear_of_rows(offset: Array, below: Array, above: Array, rounding: Array) -> Array:
    """Move an offset away from the nearest row on either side, by at most the rounding error.

    Prediction sums a projection in another order than fitting, and must find the same side.
    """
    margin = jnp.minimum(rounding, (above - below) / 2)
    offset = jnp.clip(offset, below + margin, above - margin)
    return jnp.where(offset < above, offset, below)
