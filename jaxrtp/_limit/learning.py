"""Learning the map and the noise, on the first rows, and judging them on the last.

A direction in which the fitted function changes quickly is stretched, and the fit is repeated, as
in recursive feature machines (Radhakrishnan et al. 2024).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._core.arrays import iota, matmul, take, take_each
from jaxrtp._core.kernels import norm
from jaxrtp._core.robust import weighted_moments
from jaxrtp._limit.kernel import distances, kernel, plain_factor, solve, with_noise
from jaxrtp._process.rows import Rows

_MOST_LEARNING_ROWS, _MOST_JUDGING_ROWS, _MOST_GRADIENT_ROWS = 1024, 1024, 512
_MOST_TARGETS = 4  # more classes are mixed down to so many for their gradients
_MOST_ROTATED_FEATURES = 128
_STEPS = 4  # for each form of the map
_POWER = 0.35
_SCALE = 3.0  # root mean squared distances between rows
_FIRST_NOISE, _NOISES = 0.04, (2e-4, 5.0)


def usual_scale(Z: Array, used: Array) -> Array:
    _, spreads = jax.vmap(weighted_moments, (1, None))(Z, used.astype("f4"))
    return jnp.where(spreads.any(), _SCALE * 2**0.5 * norm(spreads, 0), 1)


class _Trial(NamedTuple):
    loss: Array
    matrix: Array
    noise: Array
    gradients: Any  # (·, n_features): of the fit, at some of its rows


def learn(
    rows: Rows, X: Array, target: Array, matrix: Array, steps: bool, scale: Any, noise: Any
) -> tuple[Array, Array]:
    """Return a matrix for X, improved if `steps`, and a noise. A given scale or noise is kept."""
    judging = iota(min(len(X) // 3 + 1, _MOST_JUDGING_ROWS))
    judging += len(X) - len(judging)
    first = jnp.minimum(len(X) - rows.judged.sum(dtype="i4"), len(X))
    fitting = first - 1 - iota(min(len(X) * 3 // 4, _MOST_LEARNING_ROWS))
    weight = jnp.where(fitting >= 0, take(rows.weight, jnp.maximum(fitting, 0)), 0)
    own, fitted = take_each((X, target), jnp.maximum(fitting, 0))
    fitted = jnp.where(weight[:, None] > 0, fitted, 0)
    others, wanted = take_each((X, target), judging)
    counted = take(jnp.where(rows.judged, rows.weight, 0), judging)
    n_judged = (counted > 0).sum(dtype="f4")

    def attempt(matrix: Array, middle: Array, reach: Array) -> _Trial:
        def mapped(X: Array) -> Array:
            return X * matrix[None] if matrix.ndim == 1 else matmul(X, matrix)

        unit = usual_scale(mapped(own), weight > 0) if scale is None else scale
        Z = mapped(own) / unit
        among, between = kernel(Z, Z), kernel(mapped(others) / unit, Z)

        def judged(noise: Array) -> tuple[Array, Array]:
            alpha = solve(plain_factor(with_noise(among, weight, noise)), fitted).alpha
            return (counted * jnp.square(wanted - matmul(between, alpha)).sum(1)).sum(), alpha

        noises = jnp.clip(middle * reach ** np.array([0, -1, 1], "f4"), *_NOISES)
        noises = noises if noise is None else noise[None]
        losses, alphas = lax.map(judged, noises)
        best = jnp.nan_to_num(losses, nan=jnp.inf).argmin()
        slopes = mapped(_gradients(Z, weight, alphas[best])) if steps else None
        return _Trial(losses[best], matrix, noises[best], slopes)

    if not steps:
        rough = attempt(matrix, jnp.float32(_FIRST_NOISE), jnp.float32(15))
        return matrix, attempt(matrix, rough.noise, jnp.float32(3)).noise

    def step(carry: tuple[_Trial, _Trial, _Trial], turn: Array) -> Any:
        """The first turn tries the start. Then come diagonal maps, and from the best, full ones."""
        best, latest, start = carry
        source = jax.tree.map(lambda a, b: jnp.where(turn == _STEPS + 1, a, b), start, latest)
        matrix = jnp.where(turn == 0, best.matrix, _stretch(source.gradients, turn > _STEPS))
        trial = attempt(matrix, source.noise, jnp.where(turn == 0, 15, 3).astype("f4"))
        # Few rows judge badly, so a step must gain more than chance would.
        gains = trial.loss < best.loss * (1 - 2 / jnp.maximum(n_judged, 1))
        best = jax.tree.map(lambda a, b: jnp.where(gains | (turn == 0), a, b), trial, best)
        return (
            best,
            trial,
            jax.tree.map(lambda a, b: jnp.where(turn == 0, a, b), trial, start),
        ), None

    rotates = X.shape[1] <= _MOST_ROTATED_FEATURES
    matrix = jnp.diag(matrix) if rotates else matrix
    empty = jax.eval_shape(attempt, matrix, *np.array([1, 1], "f4"))
    none = jax.tree.map(jnp.zeros_like, empty)._replace(
        matrix=matrix, noise=jnp.float32(_FIRST_NOISE)
    )
    best = lax.scan(step, (none, none, none), iota(1 + _STEPS * (1 + rotates)))[0][0]
    return best.matrix, best.noise


def _gradients(Z: Array, weight: Array, alpha: Array) -> Array:
    """Return those of the fit at its first rows, less each row's own term, which has a kink."""
    if alpha.shape[1] > _MOST_TARGETS:
        signs = np.random.default_rng(0).choice([-1, 1], (alpha.shape[1], _MOST_TARGETS))
        alpha = matmul(alpha, signs.astype(np.float32))
    alpha, at = alpha[:, :1] if alpha.shape[1] == 2 else alpha, Z[:_MOST_GRADIENT_ROWS]
    lengths = distances(at, Z)
    pull = (
        jnp.exp(-lengths)
        * lengths
        / (lengths * lengths + 1e-6)
        * (weight[: len(at), None] > 0).astype("f4")
    )
    towards = matmul(pull, (alpha[:, :, None] * Z[:, None]).reshape(len(Z), -1))
    away = matmul(pull, alpha)[:, :, None] * at[:, None]
    return (towards.reshape(away.shape) - away).reshape(-1, Z.shape[1])


def _stretch(gradients: Array, full: Array) -> Array:
    gradients /= abs(gradients).max() + 1e-30
    diagonal = jnp.sqrt(jnp.square(gradients).sum(0))
    if gradients.shape[1] > _MOST_ROTATED_FEATURES:
        return diagonal
    values, vectors = jnp.linalg.eigh(matmul(gradients.T, gradients))
    rotated = matmul(vectors * jnp.maximum(values, 0)[None] ** _POWER, vectors.T)
    return jnp.where(full, rotated, jnp.diag(diagonal))
