"""Cholesky factors and triangular solves that are safe under `vmap` on a CPU.

In jaxlib 0.10 to 0.11.0, a batched LAPACK call can wait for ever on the thread pool in which it
runs. So on a CPU these functions take a batch of matrices one at a time.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxrtp._numerics.arrays import matmul
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.types import Array


def _over_matrices(
    function: Callable[..., Array], plain: Callable[..., Array], *batch: Array
) -> Array:
    """Map `function` over a batch in a loop on a CPU, and `plain` at once elsewhere."""
    return lax.platform_dependent(
        *batch,
        cpu=lambda *batch: lax.map(lambda member: function(*member), batch),
        default=jax.vmap(plain),
    )


def _plain_cholesky(matrix: Array) -> Array:
    """LAPACK works on columns. Between flat arrays XLA does too, and so transposes nothing."""

    def upper(flat: Array) -> Array:
        return lax.linalg.cholesky(flat.reshape(matrix.shape).T, symmetrize_input=False).T.ravel()

    return unfused(upper, matrix.ravel()).reshape(matrix.shape).T


@jax.custom_batching.custom_vmap
def cholesky(matrix: Float[Array, "rows rows"]) -> Float[Array, "rows rows"]:
    """Return the lower Cholesky factor, or NaN if there is none. It has no reverse mode."""
    return _plain_cholesky(matrix)


@cholesky.def_vmap
def _batched_cholesky(size: int, is_batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    return _over_matrices(cholesky, _plain_cholesky, matrices), True


@functools.cache
def _substitution(transposed: bool) -> Callable[[Array, Array], Array]:
    """Return forward substitution, or back substitution if the factor is `transposed`."""
    plain = functools.partial(
        lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed
    )
    substitute = jax.custom_batching.custom_vmap(lambda lower, right: plain(lower, right))

    @substitute.def_vmap
    def batched(
        size: int, is_batched: list[bool], lower: Array, right: Array
    ) -> tuple[Array, bool]:
        if not is_batched[0]:  # one matrix takes all the right-hand sides in one call
            columns = right.swapaxes(0, 1)
            solved = substitute(lower, columns.reshape(len(lower), -1))
            return solved.reshape(columns.shape).swapaxes(0, 1), True
        right = right if is_batched[1] else jnp.broadcast_to(right, (size, *right.shape))
        return _over_matrices(substitute, plain, lower, right), True

    return substitute


def solve_lower(
    lower: Float[Array, "rows rows"], right: Float[Array, "rows columns"], transposed: bool = False
) -> Float[Array, "rows columns"]:
    """Return `lower⁻¹ right`, or `lower⁻ᵀ right`. It is differentiable in both."""
    triangle = jnp.tril(lower)
    return lax.custom_linear_solve(
        lambda solution: matmul(triangle.T if transposed else triangle, solution),
        right,
        solve=lambda _, right: _substitution(transposed)(lower, right),
        transpose_solve=lambda _, right: _substitution(not transposed)(lower, right),
    )
