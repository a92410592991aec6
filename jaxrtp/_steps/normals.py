"""Normals, dense or sparse, and what float32 can resolve along them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrtp._steps.arrays import iota, matmul, norm, take, take_each

ROUNDING = 2.0**-22
"""A projection's rounding error, as a share of the sum of its terms' magnitudes."""


class Normals(NamedTuple):
    """An array of normals, each held as `size` terms along the first axis."""

    features: Array | None  # (size, ...) int32; None if term j is feature j
    values: Array  # (size, ...) float32; 0 in a term that is not used

    def project(self, X: Array) -> Array:
        """Project (n_rows, n_features) on a vector of normals: (n_rows, n_normals)."""
        if self.features is None:
            return matmul(X, self.values)
        return (take(X, slice(None), self.features) * self.values[None]).sum(1)

    def rounding(self, X: Array) -> Array:
        """Return the rounding error of `project`."""
        return ROUNDING * self._replace(values=jnp.abs(self.values)).project(jnp.abs(X))

    def unit(self) -> tuple["Normals", Array]:
        """Return the normals at unit length, and the lengths that they had."""
        length = jnp.maximum(norm(self.values, 0), 1e-37)
        return self._replace(values=self.values / length[None]), length

    def dense(self, n_features: int) -> "Normals":
        if self.features is None:
            return self
        is_term = self.features[None] == iota(n_features, 0, self.features.ndim + 1)
        return Normals(None, jnp.where(is_term, self.values[None], 0).sum(1))

    def padded(self, size: int) -> "Normals":
        """Add unused terms to sparse normals."""
        assert self.features is not None
        widths = [(0, size - len(self.values))] + [(0, 0)] * (self.values.ndim - 1)
        return Normals(jnp.pad(self.features, widths), jnp.pad(self.values, widths))

    def axes(self, features: Array, support: Array) -> "Normals":
        """Return the normals of features, in this form. They are 0 outside the support."""
        values = take(support, features).astype(jnp.float32)
        axes = Normals(features[None], values[None])
        return axes.dense(len(support)) if self.features is None else axes.padded(len(self.values))


def offset_between(low: Array, high: Array, share: Array) -> Array:
    """Return an offset in [low, high). A row is above a cut if it projects beyond the offset."""
    offset = low + share * (high - low)
    return jnp.where(offset < high, offset, low)


def widest_cut(low: Array, high: Array, support: Array) -> tuple[Array, Array]:
    """Return the feature and offset that halve each (n_cells, n_features) box at its widest.

    Float32 can always make this cut, so a cell gets it when a search has run out of patience.
    """
    feature = jnp.where(support[None] & (high > low), high - low, -1).argmax(1).astype(jnp.int32)
    low, high = take_each((low, high), iota(len(feature)), feature)
    return feature, offset_between(low, high, jnp.float32(0.5))


def clear_of_rows(offset: Array, below: Array, above: Array, rounding: Array) -> Array:
    """Move an offset away from the nearest row on either side, by at most the rounding error.

    Prediction sums a projection in another order than fitting, and must find the same side.
    """
    margin = jnp.minimum(rounding, (above - below) / 2)
    offset = jnp.clip(offset, below + margin, above - margin)
    return jnp.where(offset < above, offset, below)
