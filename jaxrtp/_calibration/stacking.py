"""The weights of a blend, by stacking (Wolpert 1992; Breiman 1996). In NumPy or JAX.

With k parts, the weights v are the point of a grid on the simplex that minimises

    loss(Σ_j v_j · prediction_j) + 5 Σ_j (v_j - 1/k)²

The loss is in nats, and is summed with effective weights over the rows that every part held out. It
is the log loss, the squared error or Tweedie's deviance. The last two become nats when they are
divided by twice the best part's mean, which stands for the noise.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.temperature import smoothed_log_loss
from jaxrtp._data.dataset import Dataset, targets_of
from jaxrtp._numerics.arrays import box_cox, matmul
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.tolerances import MIN_VARIANCE, TINY, TINY_ROOT
from jaxrtp._numerics.types import Array

L2_PENALTY = 5.0
"""In nats. It pulls towards equal weights."""

_GRID_STEPS = 20
"""Weights are twentieths, so a part that is worth under a fortieth gets nothing and is dropped."""

_CHANCE_GAIN, _MIN_GAIN_SHARE = 1.0, 0.01
"""A part that is probed must gain so many nats, and then this share of the loss."""

_MANY_ROWS, _MIN_GAIN_SHARE_OF_MANY = 100_000, 0.05
"""On more rows its fit is a long wait, so it must gain more."""

_MAX_HOST_ROWS = 2**15
"""So many rows fix the weights far more finely than the grid can show."""


def simplex_grid(n_parts: int) -> Float[np.ndarray, "options parts"]:
    """Return the weights to try. Equal ones come first, so that they win a tie."""
    steps = itertools.product(range(_GRID_STEPS + 1), repeat=n_parts - 1)
    points = [(*first, _GRID_STEPS - sum(first)) for first in steps if sum(first) <= _GRID_STEPS]
    return np.array([[_GRID_STEPS / n_parts] * n_parts, *points], np.float32) / _GRID_STEPS


def fit_stacking(
    held_out: Sequence[Predictive], data: Dataset, power: float | None = None
) -> Float[Array, "parts"]:
    """Return the weight of each part, given their held-out predictions and any Tweedie power."""
    options, losses = _losses(held_out, data, power)
    penalty = L2_PENALTY * array_namespace(options).square(options - 1 / len(held_out)).sum(1)
    return options[(losses + penalty).argmin()]


def is_worth_adding(new: Predictive, others: Sequence[Predictive], data: Dataset) -> bool:
    """Say whether one more part lowers the held-out loss by enough. In NumPy."""
    options, losses = _losses([*others, new], data, None)
    share = _MIN_GAIN_SHARE if len(data.y) <= _MANY_ROWS else _MIN_GAIN_SHARE_OF_MANY
    without = losses[options[:, -1] == 0].min()
    return bool(without - losses.min() > _CHANCE_GAIN + share * without)


def _losses(
    held_out: Sequence[Predictive], data: Dataset, power: float | None
) -> tuple[Float[Array, "options parts"], Float[Array, "options"]]:
    """Return the weights to try, and the loss of each in nats."""
    xp = array_namespace(held_out, data)
    options = xp.asarray(simplex_grid(len(held_out)))
    is_common = xp.stack([part.is_known for part in held_out]).all(0)
    weight, y = xp.where(is_common, data.effective_weight, 0), data.y
    targets = targets_of(data.likelihood, y) if data.n_classes else xp.ones((len(y), 1), "float32")
    # Each part's probability of the row's label, or its mean.
    values = xp.stack([(part.expectation * targets).sum(1) for part in held_out])
    values = xp.where(is_common[None], values, 1)
    if xp is np and weight.any():  # only to save time
        rows = np.flatnonzero(weight)
        rows = rows[:: len(rows) // _MAX_HOST_ROWS + 1]
        values, weight, y = values[:, rows], weight[rows], y[rows]

    if data.n_classes:
        losses = smoothed_log_loss(matmul(options, values), weight)
    else:
        total = _squared_error if power is None else functools.partial(_deviance, power)
        best_part = total(xp.eye(len(values), dtype="float32"), values, y, weight).min()
        noise = best_part / xp.maximum(weight.sum(), TINY)
        losses = total(options, values, y, weight) / xp.maximum(2 * noise, MIN_VARIANCE)
    return options, losses


def _squared_error(
    options: Float[Array, "options parts"],
    means: Float[Array, "parts rows"],
    y: Float[Array, "rows"],
    weight: Float[Array, "rows"],
) -> Float[Array, "options"]:
    """Return the sum of squares, in a unit of its own so that none overflows."""
    xp = array_namespace(means, y, weight)
    residuals = xp.where(weight[None] > 0, means - y[None], 0)
    residuals /= abs(residuals).max() + TINY
    products = matmul(residuals * weight[None], residuals.T)
    return (matmul(options, products) * options).sum(1)


def _deviance(
    power: float,
    options: Float[Array, "options parts"],
    means: Float[Array, "parts rows"],
    y: Float[Array, "rows"],
    weight: Float[Array, "rows"],
) -> Float[Array, "options"]:
    """Return the deviance, in units of the mean label."""
    xp = array_namespace(means, y, weight)
    unit = xp.maximum(matmul(y, weight) / xp.maximum(weight.sum(), TINY), TINY)
    ratios = matmul(options, means) / unit, y[None] / unit
    log_mean, log_y = (xp.log(xp.maximum(ratio, TINY_ROOT)) for ratio in ratios)

    def loss(log_mean: Array) -> Array:
        return box_cox(log_mean, 2 - power) - ratios[1] * box_cox(log_mean, 1 - power)

    return matmul(xp.where(weight[None] > 0, 2 * (loss(log_mean) - loss(log_y)), 0), weight)
