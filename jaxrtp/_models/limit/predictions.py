"""What a solved limit says of new rows: moments, covariances, draws and gradients."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._models.limit.kernel import (
    jittered_cholesky,
)
from jaxrtp._models.limit.posterior import (
    GaussianProcess,
    cholesky_of,
    label_unit,
    probabilities_of,
    read_out,
    scores_of,
)
from jaxrtp._numerics.arrays import iota, matmul, take
from jaxrtp._numerics.linalg import solve_lower
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array, required
from jaxrtp._process.likelihoods.base import n_classes_of
from jaxrtp._runtime.batching import map_batches

_ROWS_AT_ONCE = 512
"""New rows are compared with a cell's so many at a time."""


def _whitened(
    process: GaussianProcess,
    rows: Int[Array, "size"],
    lower: Float[Array, "size size"],
    cross: Float[Array, "new size"],
) -> Float[Array, "size new"]:
    """Return `L⁻¹ k` for new rows."""
    return solve_lower(lower, jnp.where(take(process.weight, rows)[:, None] > 0, cross.T, 0))


def _moments(
    process: GaussianProcess, X: Float[Array, "rows features"], with_variance: bool
) -> tuple[Float[Array, "rows targets"], Float[Array, "rows"] | None]:
    """Return the posterior mean of the standardised targets, and their variance if it is wanted."""
    kernel, Z = process.kernel, process.kernel.embed(X)

    def in_tessellation(index: int) -> tuple[Array, Array | None]:
        cells = jax.tree.map(lambda a: a[index], process.cells)

        def prepare(cell: Array) -> tuple[Array, Array, Array | None]:
            rows, upper = cells.rows[cell], None
            if with_variance and process.factors is None:
                upper = cholesky_of(process, rows).T
            elif with_variance:
                upper = required(process.factors)[index, cell]
            return rows, process.alpha[index, cell], upper

        def in_cell(
            prepared: tuple[Array, Array, Array | None], Z: Array
        ) -> tuple[Array, Array | None]:
            rows, alpha, upper = prepared
            points = take(process.rows, rows)

            def batch(_: Array, Z: Array) -> tuple[Array, Array | None]:
                mean = kernel.weighted_sum(Z, points, alpha)
                if upper is None:
                    return mean, None
                whitened = _whitened(process, rows, upper.T, kernel.between(Z, points))
                return mean, 1 - jnp.square(whitened).sum(0)

            return map_batches(batch, _ROWS_AT_ONCE, Z)

        return cells.visit(prepare, in_cell, Z)

    moments = [in_tessellation(index) for index in range(len(process.alpha))]
    return jax.tree.map(lambda *each: sum(each) / len(each), *moments)


def predict_limit(
    with_std: bool, process: GaussianProcess, X: Float[Array, "rows features"]
) -> Predictive:
    """Predict rows, in JAX."""
    return read_out(process, *_moments(process, X, with_std))


def predict_function(process: GaussianProcess, X: Float[Array, "rows features"]) -> Predictive:
    """Predict numbers, with the standard deviation of the function and not of a label."""
    mean, variance = _moments(process, X, True)
    std = label_unit(process) * jnp.sqrt(jnp.maximum(required(variance), TINY))
    return Predictive(mean=scores_of(process, mean)[:, 0], std=std)


def _correlation(
    process: GaussianProcess, X: Float[Array, "rows features"]
) -> Float[Array, "rows rows"]:
    """Return the posterior covariance of the standardised function. It is 0 between two cells."""
    kernel, cells = process.kernel, jax.tree.map(lambda a: a[0], process.cells)
    Z = kernel.embed(X)
    cell, prior = cells.locate(Z), kernel.between(Z, Z)

    def add_cell(total: Array, index: Array) -> tuple[Array, None]:
        def posterior() -> Array:
            rows, factors = cells.rows[index], process.factors
            lower = cholesky_of(process, rows) if factors is None else factors[0, index].T
            whitened = _whitened(process, rows, lower, kernel.between(Z, take(process.rows, rows)))
            is_inside = (cell == index)[:, None] & (cell == index)[None]
            return jnp.where(is_inside, prior - matmul(whitened.T, whitened), total)

        return lax.cond((cell == index).any(), posterior, lambda: total), None

    return lax.scan(add_cell, jnp.zeros_like(prior), iota(len(cells.rows)))[0]


def posterior_covariance(
    with_noise: bool, process: GaussianProcess, X: Float[Array, "rows features"]
) -> Float[Array, "rows rows"]:
    """Return the posterior covariance of the function at some rows, or of new labels there."""
    X = jnp.asarray(X, process.dtype)
    matrix, diagonal = _correlation(process, X), iota(len(X))
    variance = jnp.maximum(jnp.diagonal(matrix), 0) + (process.typical_noise if with_noise else 0)
    matrix = ((matrix + matrix.T) / 2).at[diagonal, diagonal].set(variance)
    return jnp.where(process.status == 0, label_unit(process) ** 2 * matrix, jnp.nan)


def sample_functions(
    process: GaussianProcess, key: Array, X: Float[Array, "rows features"], n_draws: int
) -> Float[Array, "draws rows targets"]:
    """Draw functions from the posterior."""
    scores = scores_of(process, _moments(process, X, False)[0])
    shape = len(X), n_draws * scores.shape[1]
    white = jax.random.normal(jax.random.fold_in(key, 0), shape, scores.dtype)
    draws = matmul(jittered_cholesky(_correlation(process, X)), white)
    draws = scores[None] + label_unit(process) * draws.reshape(len(X), n_draws, -1).swapaxes(0, 1)
    if n_classes_of(process.likelihood):
        draws = probabilities_of(draws, process.inverse_temperature)
    return jnp.where(process.status == 0, draws, jnp.nan)


def sensitivities(
    process: GaussianProcess, X: Float[Array, "rows features"]
) -> Float[Array, "features"]:
    """Return each feature's mean squared gradient of the scores, times its variance."""
    X = X.astype(process.dtype)
    X = X if process.map.warp is None else process.map.warp(X)
    unwarped = replace(process, map=process.map._replace(warp=None))
    scores, pull_back = jax.vjp(lambda X: _moments(unwarped, X, False)[0], X)
    (gradients,) = pull_back(jax.random.rademacher(jax.random.key(0), scores.shape, X.dtype))
    return jnp.square(gradients).mean(0) * X.var(0)
