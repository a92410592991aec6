"""Normals, dense or sparse, and what float32 can resolve along them. Some run in NumPy or JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxrtp._numerics.arrays import iota, matmul, pad_to, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.kernels import norm, sum_over
from jaxrtp._numerics.tolerances import PROJECTION_ROUNDING, TINY_DIVISOR
from jaxrtp._numerics.types import Array


class Normals(NamedTuple):
    """An array of normals, each held as a few terms along the first axis."""

    features: Int[Array, "terms *normals"] | None
    """None if term j is feature j."""
    values: Float[Array, "terms *normals"]
    """0 in a term that is not used."""

    def project(self, X: Float[Array, "rows features"]) -> Float[Array, "rows normals"]:
        """Project rows on a vector of normals."""
        if self.features is None:
            return matmul(X, self.values)
        terms = take(X, iota(len(X), 1, 3), self.features[:, None]) * self.values[:, None]
        return sum_over(terms)

    def rounding(self, X: Float[Array, "rows features"]) -> Float[Array, "rows normals"]:
        """Return the rounding error of `project`."""
        return PROJECTION_ROUNDING * self._replace(values=jnp.abs(self.values)).project(jnp.abs(X))

    def unit(self) -> tuple["Normals", Array]:
        """Return the normals at unit length, and the lengths that they had."""
        length = jnp.maximum(norm(self.values, 0), TINY_DIVISOR)
        return self._replace(values=self.values / length[None]), length

    def dense(self, n_features: int) -> "Normals":
        """Return the normals with one term for each feature."""
        if self.features is None:
            return self
        xp = array_namespace(self)
        is_term = self.features[None] == iota(n_features, 0, self.features.ndim + 1, xp)
        return Normals(None, sum_over(xp.where(is_term, self.values[None], 0), 1))

    def padded(self, size: int) -> "Normals":
        """Add unused terms to sparse normals."""
        return jax.tree.map(lambda terms: pad_to(terms, size), self)

    def axes(self, features: Int[Array, "*normals"], support: Bool[Array, "features"]) -> "Normals":
        """Return the normals of features, in this form. They are 0 outside the support."""
        values = take(support, features).astype("float32")
        axes = Normals(features[None], values[None])
        return axes.dense(len(support)) if self.features is None else axes.padded(len(self.values))

    def terms_last(self) -> "Normals":
        """Move the axis of terms to the end."""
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
