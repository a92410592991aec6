"""The chance that two rows share a cell, and conditioning on rows under that kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._numerics.arrays import iota, matmul
from jaxrtp._numerics.linalg import cholesky, solve_lower

_ROUNDING = 2.0**-20  # of a squared distance, as a share of a row's squared length
_EXTRA_NOISES = 1e-6, 10.0, 8  # the first, the factor between them, and their number


def times(X: Array, matrix: Array) -> Array:
    """Multiply rows by a map's matrix. A vector stands for a diagonal."""
    return X * matrix[None] if matrix.ndim == 1 else matmul(X, matrix)


def distances(A: Array, B: Array) -> Array:
    """A distance that is all rounding error is 0, with no gradient in place of an infinite one."""
    return _root((A * A).sum(1)[:, None] + (B * B).sum(1)[None] - (2 + _ROUNDING) * matmul(A, B.T))


@jax.custom_jvp
def _root(squares: Array) -> Array:
    return jnp.sqrt(jnp.maximum(squares, 0))


@_root.defjvp
def _root_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = _root(*primals)
    return root, tangents[0] * jnp.where(root > 0, 0.5 / jnp.where(root > 0, root, 1), 0)


def kernel(A: Array, B: Array) -> Array:
    """Under `Uniform()`, cuts cross a segment at a rate in proportion to its length."""
    return jnp.exp(-distances(A, B))


@jax.custom_jvp
def factor(matrix: Array) -> Array:
    """Return the Cholesky factor, with as much more noise on the diagonal as that takes."""
    first, growth, n_tries = _EXTRA_NOISES

    def attempt(carry: Any) -> Any:
        extra = first * growth ** carry[1] * jnp.eye(len(matrix), dtype="f4")
        return cholesky(matrix + extra).T, carry[1] + 1

    def failed(carry: Any) -> Array:
        return ~(jnp.diagonal(carry[0]) > 0).all() & (carry[1] < n_tries)

    # A loop would copy LAPACK's factor to reorder it, but takes its transpose as it is.
    return lax.while_loop(failed, attempt, (cholesky(matrix).T, jnp.float32(0)))[0].T


@factor.defjvp
def _factor_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
    lower = factor(*primals)
    inner = solve_lower(lower, solve_lower(lower, tangents[0]).T)
    return lower, matmul(lower, jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2)


def with_noise(among: Array, weight: Array, noise: Array) -> Array:
    """Add noise to a kernel. A row of weight zero becomes a row of the identity."""
    used, index = (weight > 0).astype("f4"), iota(len(weight))
    diagonal = 1 + used * noise / jnp.where(weight > 0, weight, 1)
    return (among * used[:, None] * used[None]).at[index, index].set(diagonal, unique_indices=True)


class Solution(NamedTuple):
    alpha: Array  # (n_rows, n_targets): a prediction is the kernel times this
    miss: Array  # (n_rows, n_targets): each row's target, less what the rows before it predict
    spread: Array  # (n_rows,): the standard deviation of that


def solve(lower: Array, target: Array) -> Solution:
    white, spread = solve_lower(lower, target), jnp.diagonal(lower)
    alpha = solve_lower(lower, white, transposed=True)
    return Solution(alpha, white * spread[:, None], spread)
