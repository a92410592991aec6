"""Conditioning the limit on rows, and turning its moments into predictions of labels.

With K the kernel matrix of a cell's rows plus their noise, L its Cholesky factor, t their targets
in units of the prior's standard deviation, and k the kernel between a new row and them, the
posterior has

    mean = k · α,  where α = K⁻¹ t,        variance = 1 - ‖L⁻¹ k‖²

(Rasmussen and Williams 2006, algorithm 2.1). For classes, each class's indicator is a target, and
a softplus turns the means into probabilities. All of it runs in the precision of the stored rows.
"""

import math
from dataclasses import dataclass, field, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, UInt32

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import Repeats
from jaxrtp._calibration.residuals import ResidualQuantiles, label_floor
from jaxrtp._data.dataset import Dataset, targets_of
from jaxrtp._data.weights import WeightScale, weight_scale
from jaxrtp._models.interface import Model
from jaxrtp._models.limit.cells import Cells
from jaxrtp._models.limit.kernel import (
    Kernel,
    Map,
    Terms,
    jittered_cholesky,
    with_noise,
)
from jaxrtp._numerics.arrays import iota, matmul, pad_to, take, take_each
from jaxrtp._numerics.kernels import sum_over
from jaxrtp._numerics.linalg import solve_lower
from jaxrtp._numerics.robust import weighted_moments
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import MIN_RELATIVE_STD, MIN_VARIANCE, TINY_ROOT
from jaxrtp._numerics.types import Array, PyTreeT, Scalar, required
from jaxrtp._process.likelihoods.base import Likelihood, n_classes_of
from jaxrtp._process.likelihoods.gaussian import Gaussian

_SOFTPLUS_SHARPNESS = 15.0
"""A class's score is its probability, down to about the inverse of this."""

_LOG_LINEAR = -15.0
"""Below this, the logarithm of the softplus is the identity in float32."""

_MIN_PIVOT_SHARE = 0.5
"""Of a row's noise. A smaller squared pivot shows that rounding has outweighed the noise, and a
solve with it would magnify that rounding."""

_MIN_INDICATOR_STD = 1e-3
"""For the indicators of a single class."""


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
    """As the kernel embeds them."""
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
    terms: Terms | None = None
    learned: tuple[str, ...] = field(default=(), metadata={"static": True})
    """The arguments of `fit_limit` that were left to it."""
    X: Float[Array, "capacity features"] | None = None
    """The rows as they were given, if an update may learn from them again."""
    n_learned_rows: Int[Array, ""] | None = None
    factors: Float[Array, "tessellations cells size size"] | None = None
    """The transposes of the cells' Cholesky factors. Only a copy that predicts has them."""
    # `solve` finds the rest.
    target_mean: Float[Array, "targets"]
    target_std: Float[Array, ""]
    """Of the function, under the prior."""
    cells: Cells
    alpha: Float[Array, "tessellations cells size targets"]
    solved_log_evidence: Float[Array, ""]

    def __post_init__(self) -> None:
        object.__setattr__(self, "learned", tuple(self.learned))  # a file holds a list

    @property
    def kernel(self) -> Kernel:
        """The prior correlation, as a function of two sets of rows."""
        return Kernel(map=self.map, scale=self.scale, terms=self.terms)

    @property
    def variance(self) -> Scalar:
        """The prior variance of the function, as a share of the labels'."""
        return 1.0 if self.terms is None else self.terms.variance

    @property
    def dtype(self) -> np.dtype:
        """float64 if it was fitted in that and JAX allows it, and else float32."""
        return jax.dtypes.canonicalize_dtype(self.rows.dtype)

    @property
    def n_features(self) -> int:
        """The number of features in a row."""
        return self.map.origin.shape[-1]

    @property
    def relative_noise(self) -> Float[Array, ""]:
        """The noise of a row of weight 1, as a share of the function's variance."""
        return self.noise / self.variance

    @property
    def typical_noise(self) -> Float[Array, ""]:
        """The same, of a new label."""
        return self.relative_noise / (1 if self.weight_scale is None else self.weight_scale.unit)


ProcessT = TypeVar("ProcessT", bound=GaussianProcess)


def standardised_targets(
    likelihood: Likelihood,
    y: Float[Array, "rows"],
    weight: Float[Array, "rows"],
    real_share: Scalar = 1,
) -> tuple[Float[Array, "rows targets"], Float[Array, "targets"], Float[Array, ""]]:
    """Return the targets, their means and their common standard deviation.

    `real_share` is that of the classes that are not padding.
    """
    targets = targets_of(likelihood, y).astype(y.dtype)
    mean, stds = weighted_moments(targets, weight)
    if isinstance(likelihood, Gaussian):
        rounding = MIN_RELATIVE_STD * float(jnp.finfo(y.dtype).eps / jnp.finfo("float32").eps)
        std = jnp.maximum(stds[0], jnp.maximum(rounding * abs(mean[0]), TINY_ROOT))
        mean = mean if likelihood.mean is None else jnp.asarray(likelihood.mean, y.dtype)[None]
    else:
        variance = jnp.square(stds).mean() / real_share
        std = jnp.maximum(jnp.sqrt(variance + MIN_VARIANCE), _MIN_INDICATOR_STD)
    return jnp.where(weight[:, None] > 0, (targets - mean[None]) / std, 0), mean, std


def solve(
    process: ProcessT,
    size: int,
    position: Float[Array, "capacity"] | None = None,
    real_share: Scalar = 1,
) -> tuple[ProcessT, Predictive | None]:
    """Condition on the stored rows, in cells of this size.

    If their positions are given, also predict each from the groups before it. The Cholesky factor
    holds that: a row's residual is its part of `L L⁻¹ t` that comes from its own group.
    `real_share` is that of the classes that are not padding.
    """
    weight, scale = process.weight, process.weight_scale
    capped = weight if scale is None else jnp.minimum(weight, scale.cap)
    targets, mean, std = standardised_targets(process.likelihood, process.y, capped, real_share)
    targets = targets / process.variance**0.5
    std = std * process.variance**0.5
    cells = Cells.of(Seed(*process.seed), process.rows, weight > 0, size)
    members = cells.rows[0]

    def solve_cell(rows: Array) -> tuple[Array, tuple[Array, ...]]:
        lower = cholesky_of(process, rows)
        white = solve_lower(lower, take(targets, rows))
        alpha = solve_lower(lower, white, transposed=True)
        # Each row's negative log density, given the rows before it.
        loss = jnp.square(white).mean(1) / real_share / 2
        loss += jnp.log(jnp.diagonal(lower) * math.tau**0.5)
        if position is None:
            return alpha, (loss,)
        group, upper = take(position, rows), lower.T
        is_same_group = group[:, None] == group[None]
        residual = matmul(white.T, jnp.where(is_same_group, upper, 0)).T
        # As for a new row, the variance leaves out any jitter that the factor needed.
        explained = sum_over(jnp.square(jnp.where(is_same_group, 0, upper)))
        return alpha, (loss, residual, 1 - explained)

    alpha, by_member = lax.map(solve_cell, members)
    loss, *sequential = _from_own_cell(cells, process.rows, by_member)
    n_targets = real_share * targets.shape[1]
    log_evidence = -jnp.where(weight > 0, loss + jnp.log(std), 0).sum() * n_targets
    process = replace(
        process,
        target_mean=mean,
        target_std=std,
        cells=cells,
        alpha=alpha[None],
        solved_log_evidence=jnp.where(process.status == 0, log_evidence, jnp.nan),
    )
    if position is None:
        return process, None
    residual, variance = sequential
    return process, read_out(process, targets - residual, variance)


def _from_own_cell(cells: Cells, Z: Float[Array, "rows dimensions"], by_member: PyTreeT) -> PyTreeT:
    """Turn values for each cell's rows into values for each row, from the cell it falls in."""
    cells = take_each(cells, np.array(0))
    if len(cells.rows) == 1:
        return jax.tree.map(lambda values: values[0], by_member)
    is_own = take(cells.locate(Z), cells.rows) == iota(len(cells.rows), 0, 2)
    # On a tie a row may fall in a cell that does not hold it, and then any that does will serve.
    n_places = cells.rows.size
    preference = iota(n_places) + n_places * is_own.ravel().astype("int32")
    place = jnp.zeros(len(Z), "int32").at[cells.rows.ravel()].max(preference) % n_places
    return jax.tree.map(lambda a: take(a.reshape(n_places, *a.shape[2:]), place), by_member)


def cholesky_of(process: GaussianProcess, rows: Int[Array, "size"]) -> Float[Array, "size size"]:
    Z, weight = take_each((process.rows, process.weight), rows)
    matrix = with_noise(process.kernel.between(Z, Z), weight, process.relative_noise)
    return jittered_cholesky(matrix, _MIN_PIVOT_SHARE)


def cholesky_factors(process: GaussianProcess) -> Float[Array, "tessellations cells size size"]:
    """Return the transposes of all the cells' factors, which is how LAPACK reads them."""
    members = process.cells.rows
    factors = lax.map(
        lambda rows: cholesky_of(process, rows).T, members.reshape(-1, members.shape[2])
    )
    return factors.reshape(*members.shape, -1)


def scores_of(
    process: GaussianProcess, standardised: Float[Array, "rows targets"]
) -> Float[Array, "rows targets"]:
    return process.target_mean[None] + process.stretch * process.target_std * standardised


def probabilities_of(
    scores: Float[Array, "*rows classes"], inverse_temperature: Scalar
) -> Float[Array, "*rows classes"]:
    steep = _SOFTPLUS_SHARPNESS * scores
    logs = jnp.log(jax.nn.softplus(jnp.maximum(steep, _LOG_LINEAR)))
    return jax.nn.softmax(inverse_temperature * jnp.where(steep < _LOG_LINEAR, steep, logs), -1)


def label_unit(process: GaussianProcess) -> Float[Array, ""]:
    """Return the calibrated standard deviation of the function under the prior."""
    return process.residuals.scale * process.target_std


def read_out(
    process: GaussianProcess,
    mean: Float[Array, "rows targets"],
    variance: Float[Array, "rows"] | None,
) -> Predictive:
    """Return the predictions of labels, given the moments of the standardised function."""
    scores = scores_of(process, mean)
    if n_classes_of(process.likelihood):
        return Predictive.of_probabilities(probabilities_of(scores, process.inverse_temperature))
    if variance is None:
        return Predictive(mean=scores[:, 0])
    std = jnp.sqrt(jnp.maximum(variance, MIN_VARIANCE) + process.typical_noise)
    return Predictive(mean=scores[:, 0], std=label_unit(process) * std)


def add_observations(capacity: int, size: int, process: ProcessT, data: Dataset) -> ProcessT:
    """Store more rows, and solve again. The capacity must hold all of weight above zero."""
    old = process.weight, process.y, process.rows, process.X
    new = data.weight, data.y, process.kernel.embed(data.X), None if process.X is None else data.X

    def join(*parts: Array) -> Array:
        return pad_to(jnp.concatenate(parts), max(capacity, sum(map(len, parts))))

    joined = jax.tree.map(join, old, new)
    weight, y, rows, X = take_each(joined, jnp.argsort(joined[0] > 0, stable=True)[-capacity:])
    floor = jnp.minimum(process.residuals.floor, label_floor(y, weight).astype(y.dtype))
    cap = weight_scale(lax.stop_gradient(weight)).cap
    process = replace(
        process,
        rows=rows,
        X=X,
        y=y,
        weight=weight,
        # One precise row must not decide the labels' variance.
        weight_scale=required(process.weight_scale)._replace(cap=cap),
        residuals=process.residuals._replace(floor=floor),
        status=process.status | data.status,
    )
    return solve(process, size)[0]
