"""Conditioning the limit on rows, and what it then says of others.

With K the kernel matrix of a cell's rows plus their noise, L its Cholesky factor, t their
standardised targets, and k the kernel between a new row and them, the posterior has

    mean = k · α,  where α = K⁻¹ t,        variance = 1 - ‖L⁻¹ k‖²

(Rasmussen and Williams 2006, algorithm 2.1). For classes, each class's indicator is a target, and
a softplus turns the means into probabilities.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, Shaped, UInt32

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import Repeats
from jaxrtp._calibration.residuals import ResidualQuantiles, label_floor
from jaxrtp._data.dataset import Dataset, targets_of
from jaxrtp._data.warp import Warp
from jaxrtp._data.weights import WeightScale
from jaxrtp._models.interface import Model
from jaxrtp._models.limit.cells import Cells
from jaxrtp._models.limit.kernel import apply_matrix, jittered_cholesky, kernel, with_noise
from jaxrtp._numerics.arrays import matmul, pad_to, take, take_each
from jaxrtp._numerics.linalg import solve_lower
from jaxrtp._numerics.robust import weighted_moments
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import MIN_RELATIVE_STD, MIN_VARIANCE, TINY_ROOT
from jaxrtp._numerics.types import Array, Scalar
from jaxrtp._process.likelihoods.base import Likelihood, n_classes_of
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._runtime.batching import map_batches

_ROWS_AT_ONCE = 512
"""New rows are compared with a cell's so many at a time."""

_SOFTPLUS_SHARPNESS = 15.0
"""A class's score is its probability, down to about the inverse of this."""

_LOG_LINEAR = -15.0
"""Below this, the logarithm of the softplus is the identity in float32."""

_MIN_INDICATOR_STD = 1e-3
"""For the indicators of a single class."""


class Map(NamedTuple):
    """From features to the space in which the kernel measures distances."""

    warp: Warp | None
    origin: Float[Array, "features"]
    """Among the rows, so that float32 keeps their differences."""
    matrix: Float[Array, "features *dimensions"]
    """A vector stands for a diagonal."""

    def __call__(self, X: Shaped[Array, "rows features"]) -> Float[Array, "rows mapped"]:
        """Map the rows, in JAX."""
        X = jnp.asarray(X, "float32")
        return apply_matrix(
            (X if self.warp is None else self.warp(X)) - self.origin[None], self.matrix
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GaussianProcess(Model):
    """The fields of a `Limit`, whose docstring describes the public ones."""

    map: Map
    scale: Float[Array, ""]
    noise: Float[Array, ""]
    likelihood: Likelihood
    status: Int[Array, ""]
    seed: UInt32[Array, "2"]
    """For the tessellations."""
    rows: Float[Array, "capacity dimensions"]
    """Mapped, and over the scale."""
    y: Float[Array, "capacity"]
    weight: Float[Array, "capacity"]
    """0 in the padding."""
    inverse_temperature: Float[Array, ""]
    residuals: ResidualQuantiles
    stretch: Float[Array, ""]
    """Of the scores, away from their mean."""
    weight_scale: WeightScale | None = None
    """Its cap holds in the labels' moments, and a new label has its unit weight. None means 1."""
    repeats: Repeats | None = None
    # `solve` finds the rest.
    target_mean: Float[Array, "targets"]
    target_std: Float[Array, ""]
    cells: Cells
    alpha: Float[Array, "tessellations cells size targets"]
    log_evidence: Float[Array, ""]

    @property
    def n_features(self) -> int:
        """The number of features in a row."""
        return self.map.origin.shape[-1]

    @property
    def typical_noise(self) -> Float[Array, ""]:
        """The noise of a new label."""
        return self.noise if self.weight_scale is None else self.noise / self.weight_scale.unit


ProcessT = TypeVar("ProcessT", bound=GaussianProcess)


def standardised_targets(
    likelihood: Likelihood, y: Float[Array, "rows"], weight: Float[Array, "rows"]
) -> tuple[Float[Array, "rows targets"], Float[Array, "targets"], Float[Array, ""]]:
    """Return the targets, their means and their common standard deviation."""
    targets = targets_of(likelihood, y)
    mean, stds = weighted_moments(targets, weight)
    if isinstance(likelihood, Gaussian):
        std = jnp.maximum(stds[0], jnp.maximum(MIN_RELATIVE_STD * abs(mean[0]), TINY_ROOT))
        mean = mean if likelihood.mean is None else jnp.asarray(likelihood.mean)[None]
    else:
        std = jnp.maximum(jnp.sqrt(jnp.square(stds).mean() + MIN_VARIANCE), _MIN_INDICATOR_STD)
    return jnp.where(weight[:, None] > 0, (targets - mean[None]) / std, 0), mean, std


def solve(
    process: ProcessT, position: Float[Array, "capacity"] | None = None
) -> tuple[ProcessT, Predictive | None]:
    """Condition on the stored rows.

    If their positions are given, also predict each from the groups before it. The Cholesky factor
    holds that: a row's residual is its part of `L L⁻¹ t` that comes from its own group.
    """
    weight, scale = process.weight, process.weight_scale
    capped = weight if scale is None else jnp.minimum(weight, scale.cap)
    targets, mean, std = standardised_targets(process.likelihood, process.y, capped)
    cells = Cells.of(Seed(*process.seed), process.rows, weight > 0)
    members = cells.rows.reshape(-1, cells.rows.shape[2])

    def solve_cell(rows: Array) -> tuple[Array, Array, tuple[Array, Array] | None]:
        lower = _cholesky_of(process, rows)
        white = solve_lower(lower, take(targets, rows))
        loss = (
            jnp.square(white).mean(1) / 2
            + jnp.log(jnp.diagonal(lower) * math.tau**0.5)
            + jnp.log(std)
        )
        log_density = -jnp.where(take(weight, rows) > 0, loss, 0).sum() * targets.shape[1]
        alpha = solve_lower(lower, white, transposed=True)
        if position is None:
            return alpha, log_density, None
        group = take(position, rows)
        within_group = jnp.where(group[:, None] == group[None], lower.T, 0).T
        return alpha, log_density, (matmul(within_group, white), jnp.square(within_group).sum(1))

    alpha, log_density, sequential = lax.map(solve_cell, members)
    process = replace(
        process,
        target_mean=mean,
        target_std=std,
        cells=cells,
        alpha=alpha.reshape(*cells.rows.shape, -1),
        log_evidence=jnp.where(process.status == 0, log_density.sum() / len(cells.rows), jnp.nan),
    )
    if sequential is None:
        return process, None

    def mean_by_row(values: Array) -> Array:
        totals = jnp.zeros((len(targets), *values.shape[2:]), "float32")
        return totals.at[members].add(values) / len(cells.rows)

    residual, variance = map(mean_by_row, sequential)
    variance -= process.noise / jnp.where(weight > 0, weight, 1)
    return process, _read_out(process, targets - residual, variance)


def _cholesky_of(process: GaussianProcess, rows: Int[Array, "size"]) -> Float[Array, "size size"]:
    Z, weight = take_each((process.rows, process.weight), rows)
    return jittered_cholesky(with_noise(kernel(Z, Z), weight, process.noise))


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
    Z = process.map(X) / process.scale

    def in_tessellation(cells: Cells, alpha: Array) -> tuple[Array, Array | None]:
        def in_cell(cell: Array, Z: Array) -> tuple[Array, Array | None]:
            rows = cells.rows[cell]
            points = take(process.rows, rows)
            lower = _cholesky_of(process, rows) if with_variance else None

            def batch(_: Array, Z: Array) -> tuple[Array, Array | None]:
                cross = kernel(Z, points)
                if lower is None:
                    return matmul(cross, alpha[cell]), None
                explained = jnp.square(_whitened(process, rows, lower, cross)).sum(0)
                return matmul(cross, alpha[cell]), 1 - explained

            return map_batches(batch, _ROWS_AT_ONCE, Z)

        return cells.visit(in_cell, Z)

    moments = lax.map(lambda pair: in_tessellation(*pair), (process.cells, process.alpha))
    return jax.tree.map(lambda a: a.mean(0), moments)


def _scores(
    process: GaussianProcess, standardised: Float[Array, "rows targets"]
) -> Float[Array, "rows targets"]:
    return process.target_mean[None] + process.stretch * process.target_std * standardised


def _probabilities(
    scores: Float[Array, "*rows classes"], inverse_temperature: Scalar
) -> Float[Array, "*rows classes"]:
    steep = _SOFTPLUS_SHARPNESS * scores
    logs = jnp.log(jax.nn.softplus(jnp.maximum(steep, _LOG_LINEAR)))
    return jax.nn.softmax(inverse_temperature * jnp.where(steep < _LOG_LINEAR, steep, logs), -1)


def _read_out(
    process: GaussianProcess,
    mean: Float[Array, "rows targets"],
    variance: Float[Array, "rows"] | None,
) -> Predictive:
    """Return the predictions of labels, given the moments of the standardised function."""
    scores = _scores(process, mean)
    if n_classes_of(process.likelihood):
        return Predictive.of_probabilities(_probabilities(scores, process.inverse_temperature))
    if variance is None:
        return Predictive(mean=scores[:, 0])
    std = jnp.sqrt(jnp.maximum(variance, MIN_VARIANCE) + process.typical_noise)
    return Predictive(mean=scores[:, 0], std=process.residuals.scale * process.target_std * std)


def predict_limit(
    with_std: bool, process: GaussianProcess, X: Float[Array, "rows features"]
) -> Predictive:
    """Predict rows, in JAX."""
    return _read_out(process, *_moments(process, X, with_std))


def sample_functions(
    process: GaussianProcess, key: Array, X: Float[Array, "rows features"], n_draws: int
) -> Float[Array, "draws rows targets"]:
    """Draw from the posterior. Rows vary together only within a cell of the first tessellation."""
    scores = _scores(process, _moments(process, X, False)[0])
    cells = jax.tree.map(lambda a: a[0], process.cells)

    def in_cell(cell: Array, Z: Array) -> Array:
        rows = cells.rows[cell]
        cross = kernel(Z, take(process.rows, rows))
        whitened = _whitened(process, rows, _cholesky_of(process, rows), cross)
        lower = jittered_cholesky(kernel(Z, Z) - matmul(whitened.T, whitened))
        shape = len(Z), n_draws * scores.shape[1]
        return matmul(lower, jax.random.normal(jax.random.fold_in(key, cell), shape, "float32"))

    draws = cells.visit(in_cell, process.map(X) / process.scale, together=True)
    draws = draws.reshape(len(X), n_draws, -1).swapaxes(0, 1)
    draws = scores[None] + process.residuals.scale * process.target_std * draws
    if n_classes_of(process.likelihood):
        draws = _probabilities(draws, process.inverse_temperature)
    return jnp.where(process.status == 0, draws, jnp.nan)


def add_observations(capacity: int, process: ProcessT, data: Dataset) -> ProcessT:
    """Store more rows, and solve again. The capacity must hold all of weight above zero."""
    old = process.rows, process.y, process.weight
    new = process.map(data.X) / process.scale, data.y, data.weight
    joined = [jnp.concatenate(pair) for pair in zip(old, new, strict=True)]
    joined = [pad_to(values, max(capacity, len(values))) for values in joined]
    rows, y, weight = take_each(joined, jnp.argsort(joined[2] > 0, stable=True)[-capacity:])
    floor = jnp.minimum(process.residuals.floor, label_floor(y, weight))
    residuals, status = process.residuals._replace(floor=floor), process.status | data.status
    return solve(
        replace(process, rows=rows, y=y, weight=weight, residuals=residuals, status=status)
    )[0]


def sensitivities(
    process: GaussianProcess, X: Float[Array, "rows features"]
) -> Float[Array, "features"]:
    """Return each feature's mean squared gradient of the scores, times its variance."""
    X = X if process.map.warp is None else process.map.warp(X)
    unwarped = replace(process, map=process.map._replace(warp=None))
    scores, pull_back = jax.vjp(lambda X: _moments(unwarped, X, False)[0], X)
    (gradients,) = pull_back(jax.random.rademacher(jax.random.key(0), scores.shape, "float32"))
    return jnp.square(gradients).mean(0) * X.var(0)
