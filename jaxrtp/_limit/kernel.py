"""The chance that two rows share a cell, and conditioning on rows under that kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxrtp._core.arrays import matmul

_ROUNDING = 1e-6  # of a squared distance, as a share of the rows' squared lengths
_EXTRA_NOISES = 1e-6, 10.0, 8  # the first, the factor between them, and their number


def distances(A: Array, B: Array) -> Array:
    """A distance that is all rounding error is 0, with no gradient in place of an infinite one."""
    lengths = (A * A).sum(1)[:, None] + (B * B).sum(1)[None]
    squares = lengths - 2 * matmul(A, B.T)
    differ = squares > _ROUNDING * lengths
    return jnp.where(differ, jnp.sqrt(jnp.where(differ, squares, 1)), 0)


def kernel(A: Array, B: Array) -> Array:
    """Under `Uniform()`, cuts cross a segment at a rate in proportion to its length."""
    return jnp.exp(-distances(A, B))


@jax.custom_jvp
def factor(matrix: Array) -> Array:
    """Return the Cholesky factor, with as much more noise on the diagonal as that takes."""
    first, growth, n_tries = _EXTRA_NOISES
    eye = jnp.eye(len(matrix), dtype="f4")

    def attempt(carry: Any) -> Any:
        extra = jnp.where(carry[1] > 0, first * growth ** (carry[1] - 1), 0)
        found = lax.linalg.cholesky(matrix + extra * eye, symmetrize_input=False)
        return found, carry[1] + 1

    def failed(carry: Any) -> Array:
        return ~(jnp.diagonal(carry[0]) > 0).all() & (carry[1] <= n_tries)

    return lax.while_loop(failed, attempt, (jnp.zeros_like(matrix), jnp.float32(0)))[0]


@factor.defjvp
def _factor_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
    lower = factor(*primals)
    inner = forward(lower, forward(lower, tangents[0]).T)
    return lower, matmul(lower, jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2)


def forward(lower: Array, values: Array) -> Array:
    return solve_triangular(lower, values, lower=True)


def noisy_factor(among: Array, weight: Array, noise: Array) -> Array:
    """Factorise a kernel plus noise. A row of weight zero is a row of the identity."""
    used, own = weight > 0, jnp.eye(len(weight), dtype=bool)
    diagonal = jnp.where(used, 1 + noise / jnp.where(used, weight, 1), 1)
    return factor(jnp.where(own, diagonal[None], jnp.where(used[:, None] & used[None], among, 0)))


class Solution(NamedTuple):
    alpha: Array  # (n_rows, n_targets): a prediction is the kernel times this
    miss: Array  # (n_rows, n_targets): each row's target, less what the rows before it predict
    spread: Array  # (n_rows,): the standard deviation of that


def solve(among: Array, target: Array, weight: Array, noise: Array) -> Solution:
    lower = noisy_factor(among, weight, noise)
    white, spread = forward(lower, target), jnp.diagonal(lower)
    alpha = solve_triangular(lower, white, lower=True, trans=1)
    return Solution(alpha, white * spread[:, None], spread)
