"""Temperature scaling of class probabilities (Guo et al. 2017). In NumPy or JAX.

Probabilities p become `p^β`, normalised. The inverse temperature β is the one on a grid that
minimises, over held-out rows with effective weights w,

    -Σ w log(p^β(label) + smoothing) + precision · (β - 1)²

Here the classes lie on the first axis, along which NumPy reduces quickly.
"""

import numpy as np
from jaxtyping import Float

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import held_out_weight
from jaxrtp._data.dataset import Dataset, targets_of
from jaxrtp._numerics.arrays import along_axis
from jaxrtp._numerics.backend import array_namespace, map_or_loop, stop_gradient
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array, Scalar

INVERSE_TEMPERATURES = np.array(
    [1, 0, 0.1, 0.25, 0.4, 0.6, 0.8, 0.9, 1.1, 1.2, 1.35, 1.5, 1.7, 2, 2.5, 3, 4], np.float32
)
"""The grid. 1 comes first, so that it wins a tie."""

MODEL_PRECISION = 1.5
"""In nats. With this pull towards β = 1, a change must gain a nat or two."""


def sharpen(
    probabilities: Float[Array, "classes *rows"],
    inverse_temperature: Scalar,
    base_rates: Float[Array, "classes"] | None = None,
) -> Float[Array, "classes *rows"]:
    """Raise probabilities to a power. Towards 0 they become the base rates, or else equal."""
    xp = array_namespace(probabilities, inverse_temperature, base_rates)
    logits = inverse_temperature * xp.log(xp.maximum(probabilities, TINY))
    if base_rates is not None:
        rates = along_axis(base_rates, probabilities, 0)
        logits += xp.maximum(1 - inverse_temperature, 0) ** 2 * xp.log(xp.maximum(rates, TINY))
        logits = xp.where(rates > 0, logits, -np.inf)  # a class that is only padding
    raised = xp.exp(logits - stop_gradient(logits.max(0, keepdims=True)))
    return raised / raised.sum(0, keepdims=True)


def smoothed_log_loss(
    label_probability: Float[Array, "*options rows"], weight: Float[Array, "rows"]
) -> Float[Array, "*options"]:
    """Return the weighted log loss in nats, as if half a label were random."""
    xp, smoothing = array_namespace(label_probability, weight), 0.5 / (weight.sum() + 2)
    losses = -xp.log(label_probability + smoothing) * along_axis(weight, label_probability)
    return xp.where(along_axis(weight, losses) > 0, losses, 0).sum(-1)


def fit_temperature(
    probabilities: Float[Array, "classes *options rows"],
    indicators: Float[Array, "classes rows"],
    weight: Float[Array, "rows"],
    precision: float = MODEL_PRECISION,
    base_rates: Float[Array, "classes"] | None = None,
) -> tuple[Float[Array, "*options"], Float[Array, "*options"]]:
    """Return the best inverse temperature for each option, and its penalised loss in nats."""
    xp = array_namespace(probabilities, indicators, weight, base_rates)
    if xp is np and 0 < (weight > 0).sum() < len(weight):  # only to save time
        rows = weight > 0
        probabilities = probabilities[..., rows]
        indicators = indicators[:, rows]
        weight = weight[rows]
    indicators = xp.expand_dims(indicators, tuple(range(1, probabilities.ndim - 1)))

    def loss(inverse_temperature: Array) -> Array:
        sharpened = sharpen(probabilities, inverse_temperature, base_rates)
        penalty = precision * (inverse_temperature - 1) ** 2
        return penalty + smoothed_log_loss((sharpened * indicators).sum(0), weight)

    grid = xp.asarray(INVERSE_TEMPERATURES)
    losses = map_or_loop(loss, grid)
    return grid[losses.argmin(0)], losses.min(0)


def calibrate_probabilities(
    held_out: Predictive, data: Dataset, precision: float = MODEL_PRECISION
) -> tuple[Float[Array, ""], Predictive]:
    """Return the inverse temperature of held-out predictions, and those with it applied."""
    probabilities, indicators = held_out.expectation.T, targets_of(data.likelihood, data.y).T
    best, _ = fit_temperature(probabilities, indicators, held_out_weight(held_out, data), precision)
    return best, Predictive.of_probabilities(sharpen(probabilities, best).T)
