"""The limit's kernel, and the Cholesky factor of its matrix.

Under `Uniform()`, cuts cross a segment at a rate in proportion to its length. So two points z and
z' share a cell with the probability

    k(z, z') = exp(-‖z - z'‖)

and a sum of many tessellations is a Gaussian process with that kernel (Balog et al. 2016;
O'Reilly and Tran 2022).
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxrtp._numerics.arrays import iota, matmul
from jaxrtp._numerics.linalg import cholesky, solve_lower
from jaxrtp._numerics.types import Array, Scalar

_DISTANCE_ROUNDING = 2.0**-20
"""The rounding error of a squared distance, as a share of a row's squared length."""

_FIRST_JITTER, _JITTER_GROWTH, _N_JITTERS = 1e-6, 10.0, 8
"""A matrix with no Cholesky factor gets more and more variance on its diagonal."""


def apply_matrix(
    X: Float[Array, "rows features"], matrix: Float[Array, "features *dimensions"]
) -> Float[Array, "rows mapped"]:
    """Multiply rows by a map's matrix. A vector stands for a diagonal."""
    return X * matrix[None] if matrix.ndim == 1 else matmul(X, matrix)


def distances(
    A: Float[Array, "a dimensions"], B: Float[Array, "b dimensions"]
) -> Float[Array, "a b"]:
    """Return Euclidean distances. One that is all rounding is 0, and has a gradient of 0."""
    squared_lengths = (A * A).sum(1)[:, None] + (B * B).sum(1)[None]
    return _safe_sqrt(squared_lengths - (2 + _DISTANCE_ROUNDING) * matmul(A, B.T))


@jax.custom_jvp
def _safe_sqrt(squares: Array) -> Array:
    return jnp.sqrt(jnp.maximum(squares, 0))


@_safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _safe_sqrt(*primals)
    return root, tangents[0] * jnp.where(root > 0, 0.5 / jnp.where(root > 0, root, 1), 0)


def kernel(A: Float[Array, "a dimensions"], B: Float[Array, "b dimensions"]) -> Float[Array, "a b"]:
    """Return the probability that each pair of points shares a cell."""
    return jnp.exp(-distances(A, B))


def with_noise(
    gram: Float[Array, "rows rows"], weight: Float[Array, "rows"], noise: Scalar
) -> Float[Array, "rows rows"]:
    """Add `noise / weight` to the diagonal. A row of weight zero becomes one of the identity."""
    used, index = (weight > 0).astype("float32"), iota(len(weight))
    diagonal = 1 + used * noise / jnp.where(weight > 0, weight, 1)
    return (gram * used[:, None] * used[None]).at[index, index].set(diagonal, unique_indices=True)


@jax.custom_jvp
def jittered_cholesky(matrix: Float[Array, "rows rows"]) -> Float[Array, "rows rows"]:
    """Return the lower Cholesky factor, with as much jitter on the diagonal as that takes."""

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        jitter = _FIRST_JITTER * _JITTER_GROWTH ** carry[1] * jnp.eye(len(matrix), dtype="float32")
        return cholesky(matrix + jitter).T, carry[1] + 1

    def has_failed(carry: tuple[Array, Array]) -> Array:
        return ~(jnp.diagonal(carry[0]) > 0).all() & (carry[1] < _N_JITTERS)

    # A loop would copy LAPACK's factor to reorder it, but takes its transpose as it is.
    return lax.while_loop(has_failed, retry, (cholesky(matrix).T, jnp.float32(0)))[0].T


@jittered_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = jittered_cholesky(*primals)
    inner = solve_lower(lower, solve_lower(lower, tangents[0]).T)
    return lower, matmul(lower, jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2)
