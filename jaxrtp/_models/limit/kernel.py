"""The limit's kernel, and the Cholesky factor of its matrix.

Give each leaf of a random tessellation an independent random function, and add many such
tessellations. The sum tends to a Gaussian process, whose correlation at two rows x and x' is the
probability that they share a cell, times the correlation of a leaf's function (Balog et al. 2016;
O'Reilly and Tran 2022). With u = φ(x) the warped features, T a matrix and r = ‖(u - u') T‖, it is

    exp(-r / scale) · exp(-Σ_j w_j |u_j - u'_j|) · Matérn₅⁄₂(r / leaf_scale)

The first factor is from the cuts of `Uniform`, and the second from those of `Mondrian(w)`: rates of
measures add, so their probabilities multiply. The third gives a leaf a smooth function in place of
a constant. Any of the three can be 1.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Shaped

from jaxrtp._data.warp import Warp
from jaxrtp._numerics.arrays import iota, matmul, pad_to
from jaxrtp._numerics.linalg import cholesky, solve_lower
from jaxrtp._numerics.tolerances import TINY_ROOT
from jaxrtp._numerics.types import Array, Scalar
from jaxrtp._numerics.validation import expect, expect_array, expect_floats

_DISTANCE_ROUNDING = 8
"""A squared distance's rounding error, in units of the last place of a row's squared length."""

_FIRST_JITTER, _JITTER_GROWTH, _N_JITTERS = 1e-6, 10.0, 8
"""A matrix with no Cholesky factor gets more and more variance on its diagonal."""

MAX_AXES = 12
"""A learned Mondrian part cuts so many features. Each costs a pass over all pairs of rows."""

_AXES_AT_ONCE = 16
"""The Mondrian part adds so many features in one pass over the pairs of rows."""

_SERIES_RANGE = 1.0
_MATERN_SERIES = np.array(
    [(-1) ** n * (n - 1) * (n - 3) / 3 / math.factorial(n) * (n > 0) for n in range(12, -1, -1)]
)
"""The Taylor series of Matérn₅⁄₂ less 1, highest power first. Float32 needs no more terms."""

_MAX_LEAF_DISTANCE = 100.0
"""The leaf's correlation is 0 in float32 long before this, and its polynomial is still finite."""


def apply_matrix(
    X: Float[Array, "rows features"], matrix: Float[Array, "features *dimensions"]
) -> Float[Array, "rows mapped"]:
    """Multiply rows by a map's matrix. A vector stands for a diagonal."""
    return X * matrix[None] if matrix.ndim == 1 else matmul(X, matrix)


class Map(NamedTuple):
    """From features to the space in which oblique cuts and leaves measure distances."""

    warp: Warp | None
    origin: Float[Array, "features"]
    """Among the rows, so that float32 keeps their differences."""
    matrix: Float[Array, "features *dimensions"]
    """A vector stands for a diagonal."""

    def warped(self, X: Shaped[Array, "rows features"]) -> Float[Array, "rows features"]:
        """Return the features before the matrix, in JAX."""
        X = jnp.asarray(X, jax.dtypes.canonicalize_dtype(self.matrix.dtype))
        return (X if self.warp is None else self.warp(X)) - self.origin[None]

    def __call__(self, X: Shaped[Array, "rows features"]) -> Float[Array, "rows mapped"]:
        """Map the rows, in JAX."""
        return apply_matrix(self.warped(X), self.matrix)

    def resized(self, n_features: int, n_dimensions: int) -> "Map":
        """Add or drop features and dimensions that play no part."""
        matrix = pad_to(self.matrix, n_features)
        return Map(
            warp=self.warp and self.warp.resized(n_features),
            origin=pad_to(self.origin, n_features),
            matrix=matrix if matrix.ndim == 1 else pad_to(matrix, n_dimensions, 1),
        )


class Terms(NamedTuple):
    """What a kernel has besides its oblique cuts."""

    axes: Int[Array, "axes"]
    """The features that the Mondrian part cuts."""
    axis_rates: Float[Array, "axes"]
    leaf_scale: Float[Array, ""]
    """Infinite for a constant in each leaf."""
    variance: Float[Array, ""]
    """Of the function, as a share of the labels'."""

    def validate(self, n_features: int) -> None:
        """Raise a ValueError if terms from a file are inconsistent."""
        axes = expect_array(self, "axes", (len(self.axes),), np.int32)
        expect((axes >= 0) & (axes < n_features), "an axis is out of range")
        expect_floats(self, axis_rates=axes.shape, variance=())
        leaf_scale = expect_array(self, "leaf_scale", (), np.float32, finite=False)
        expect((leaf_scale > 0) & (self.variance > 0), "a term is not positive")


class Kernel(NamedTuple):
    """The prior correlation of the function at two rows."""

    map: Map
    scale: Float[Array, ""]
    terms: Terms | None = None

    def __call__(
        self, A: Shaped[Array, "a features"], B: Shaped[Array, "b features"]
    ) -> Float[Array, "a b"]:
        """Return the correlation between each row of A and each of B, in JAX."""
        return self.between(self.embed(A), self.embed(B))

    def embed(self, X: Shaped[Array, "rows features"]) -> Float[Array, "rows dimensions"]:
        """Return the mapped rows over the shorter scale, and then the Mondrian part's features."""
        if self.terms is None:
            return self.map(X) / self.scale
        warped = self.map.warped(X)
        along_axes = jnp.take(warped, self.terms.axes, 1) * self.terms.axis_rates[None]
        mapped = apply_matrix(warped, self.map.matrix) * self._rate(self.terms)
        return jnp.concatenate([mapped, along_axes], 1)

    def between(
        self, A: Float[Array, "a dimensions"], B: Float[Array, "b dimensions"]
    ) -> Float[Array, "a b"]:
        """Return the correlation between embedded rows."""
        if self.terms is None:
            return oblique_kernel(A, B)
        n_cuts, leaf = self._distances(self.terms, A, B)
        return jnp.exp(-n_cuts - leaf) * (1 + leaf + leaf * leaf / 3)

    def weighted_sum(
        self,
        A: Float[Array, "a dimensions"],
        B: Float[Array, "b dimensions"],
        weights: Float[Array, "b targets"],
    ) -> Float[Array, "a targets"]:
        """Return `between(A, B) @ weights`, with less rounding.

        Under long scales every correlation is near 1, and the weights are large and nearly cancel.
        So the product is taken with the correlation less 1, which keeps its digits.
        """
        if self.terms is None:
            return matmul(oblique_kernel(A, B), weights)
        n_cuts, leaf = self._distances(self.terms, A, B)
        series = jnp.polyval(
            _MATERN_SERIES.astype(A.dtype), jnp.minimum(leaf, _SERIES_RANGE), unroll=16
        )
        of_leaf = jnp.exp(-leaf) * (1 + leaf + leaf * leaf / 3) - 1
        of_leaf = jnp.where((leaf < _SERIES_RANGE) & (A.dtype == np.float32), series, of_leaf)
        less_one = of_leaf + jnp.expm1(-n_cuts) * (1 + of_leaf)
        return matmul(less_one, weights) + matmul(jnp.ones((1, len(B)), A.dtype), weights)

    def _distances(
        self, terms: Terms, A: Float[Array, "a dimensions"], B: Float[Array, "b dimensions"]
    ) -> tuple[Float[Array, "a b"], Float[Array, "a b"]]:
        """Return the mean number of cuts between embedded rows, and `√5 r / leaf_scale`."""
        first_axis = A.shape[1] - len(terms.axes)
        rate = self._rate(terms)
        distance = distances(A[:, :first_axis], B[:, :first_axis])
        n_cuts = distance * (1 / self.scale / rate)
        n_cuts += city_block_distances(A[:, first_axis:], B[:, first_axis:])
        return n_cuts, jnp.minimum(
            distance * (5**0.5 / terms.leaf_scale / rate), _MAX_LEAF_DISTANCE
        )

    def _rate(self, terms: Terms) -> Float[Array, ""]:
        return lax.stop_gradient(
            jnp.maximum(1 / jnp.minimum(self.scale, terms.leaf_scale), TINY_ROOT)
        )


@jax.custom_jvp
def city_block_distances(
    A: Float[Array, "a axes"], B: Float[Array, "b axes"]
) -> Float[Array, "a b"]:
    """Return the sums of absolute differences, with no array of all three axes."""

    def add_axis(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + abs(pair[0][:, None] - pair[1][None]), None

    zeros = jnp.zeros((len(A), len(B)), A.dtype)
    return lax.scan(add_axis, zeros, (A.T, B.T), unroll=_AXES_AT_ONCE)[0] if A.shape[1] else zeros


@city_block_distances.defjvp
def _city_block_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate all the axes in one reduction, where the loop would take two for each."""

    @jax.checkpoint
    def change(A: Array, B: Array, of_A: Array, of_B: Array) -> Array:
        signs = jnp.sign(A.T[:, :, None] - B.T[:, None])
        return (signs * (of_A.T[:, :, None] - of_B.T[:, None])).sum(0)

    return city_block_distances(*primals), change(*primals, *tangents)


def distances(
    A: Float[Array, "a dimensions"], B: Float[Array, "b dimensions"]
) -> Float[Array, "a b"]:
    """Return Euclidean distances. One that is all rounding is 0, and has a gradient of 0."""
    squared_lengths = (A * A).sum(1)[:, None] + (B * B).sum(1)[None]
    rounding = _DISTANCE_ROUNDING * float(jnp.finfo(A.dtype).eps)
    return _safe_sqrt(squared_lengths - (2 + rounding) * matmul(A, B.T))


@jax.custom_jvp
def _safe_sqrt(squares: Array) -> Array:
    return jnp.sqrt(jnp.maximum(squares, 0))


@_safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _safe_sqrt(*primals)
    return root, tangents[0] * jnp.where(root > 0, 0.5 / jnp.where(root > 0, root, 1), 0)


def oblique_kernel(
    A: Float[Array, "a dimensions"], B: Float[Array, "b dimensions"]
) -> Float[Array, "a b"]:
    """Return the probability that no cut of `Uniform` separates each pair of points."""
    return jnp.exp(-distances(A, B))


def with_noise(
    gram: Float[Array, "rows rows"], weight: Float[Array, "rows"], noise: Scalar
) -> Float[Array, "rows rows"]:
    """Add `noise / weight` to the diagonal. A row of weight zero becomes one of the identity."""
    used = (weight > 0).astype(gram.dtype)
    index = iota(len(weight))
    diagonal = 1 + used * noise / jnp.where(weight > 0, weight, 1)
    return (gram * used[:, None] * used[None]).at[index, index].set(diagonal, unique_indices=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def jittered_cholesky(
    matrix: Float[Array, "rows rows"], min_pivot_share: float = 0.0
) -> Float[Array, "rows rows"]:
    """Return the lower Cholesky factor, with as much jitter on the diagonal as that takes.

    For correlations plus noise, a squared pivot is a row's variance given the rows before it, so it
    is at least the row's noise. One below `min_pivot_share` of that also gets more jitter.
    """
    noise = jnp.maximum(jnp.diagonal(matrix) - 1, 0)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        jitter = (
            _FIRST_JITTER * _JITTER_GROWTH ** carry[1] * jnp.eye(len(matrix), dtype=matrix.dtype)
        )
        return cholesky(matrix + jitter).T, carry[1] + 1

    def has_failed(carry: tuple[Array, Array]) -> Array:
        jitter = jnp.where(carry[1] > 0, _FIRST_JITTER * _JITTER_GROWTH ** (carry[1] - 1), 0)
        is_sound = jnp.diagonal(carry[0]) > jnp.sqrt(min_pivot_share * (noise + jitter))
        return ~is_sound.all() & (carry[1] < _N_JITTERS)

    # A loop would copy LAPACK's factor to reorder it, but takes its transpose as it is.
    return lax.while_loop(has_failed, retry, (cholesky(matrix).T, jnp.zeros((), matrix.dtype)))[0].T


@jittered_cholesky.defjvp
def _cholesky_jvp(
    min_pivot_share: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    lower = jittered_cholesky(primals[0], min_pivot_share)
    inner = solve_lower(lower, solve_lower(lower, tangents[0]).T)
    return lower, matmul(lower, jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2)
