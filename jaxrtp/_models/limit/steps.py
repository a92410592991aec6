"""Steps of the map and the noise, towards predicting each row better from all the others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrtp._models.limit.kernel import times
from jaxrtp._numerics.arrays import along_axis, matmul
from jaxrtp._numerics.linalg import cholesky, solve_lower


class Step(NamedTuple):
    stretch: Any  # (n_features,): the logarithm of each feature's factor
    turn: Any  # (n_features, n_features): added to the identity after the map; 0 for a diagonal
    noise: Any  # (): the logarithm of its factor


_RATES = Step(0.4, 0.5, 1.2)


class Trial(NamedTuple):
    matrix: Array  # (n_features, n_features), or (n_features,) for a diagonal
    noise: Array

    def mapped(self, X: Array) -> Array:
        return times(X, self.matrix)

    def no_step(self) -> Step:
        turn = 0 * self.matrix if self.matrix.ndim == 2 else jnp.float32(0)
        return Step(jnp.zeros(len(self.matrix), "f4"), turn, jnp.float32(0))

    def moved(self, step: Step) -> "Trial":
        matrix = self.matrix
        if matrix.ndim == 2:
            matrix += matmul(matrix, step.turn + step.turn.T) / 2
        factors = along_axis(jnp.exp(step.stretch), matrix, 0)
        return Trial(factors * matrix, self.noise * jnp.exp(step.noise))


def left_out_slope(matrix: Array, target: Array, weight: Array) -> tuple[Array, Array]:
    """Return `matrix⁻¹ target`, and the gradient in the matrix of `n log Σ weight · miss²`.

    A row's miss from all the others is its entry of the first, over its entry of the inverse's
    diagonal. By hand, the gradient takes one product of large matrices, where JAX's takes four.
    """
    root = solve_lower(cholesky(matrix), jnp.eye(len(matrix), dtype="f4"))
    inverse = matmul(root.T, root)
    alpha, diagonal = matmul(inverse, target), jnp.diagonal(inverse)[:, None]
    miss = alpha / diagonal
    pull = weight[:, None] * miss / diagonal
    slope = matmul(inverse * (pull * miss).sum(1)[None], inverse)
    slope -= matmul(matmul(inverse, pull), alpha.T)
    return alpha, slope * 2 * (weight > 0).sum(dtype="f4") / ((pull * alpha).sum() + 1e-30)


def adam(gradient: Step, moments: tuple[Step, Step], count: Array) -> tuple[Step, Any]:
    """Return a step and the new moments. Unlike optax's, it scales the turn as a whole.

    Its memory is short, and a slope of under a nat moves little.
    """
    squares = jax.tree.map(jnp.square, gradient)
    squares = squares._replace(turn=squares.turn.sum())
    mean = jax.tree.map(lambda old, new: 0.5 * old + 0.5 * new, moments[0], gradient)
    square = jax.tree.map(lambda old, new: 0.8 * old + 0.2 * new, moments[1], squares)

    def step(rate: float, mean: Array, square: Array) -> Array:
        return -rate * mean / (1 - 0.5**count) / (jnp.sqrt(square / (1 - 0.8**count)) + 1)

    return jax.tree.map(step, _RATES, mean, square), (mean, square)
