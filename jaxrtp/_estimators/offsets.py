"""A known offset in each row's score, such as the logarithm of an exposure.

Under most losses the models are fitted to `y - offset`. Under Tweedie's loss of the power p, a
score is a logarithm. With the exposure `e = exp(offset)`, that loss of `e · m` for the label y is
the loss of m for the label `y / e`, times the precision `w = e^(2 - p)`. So every part can be
fitted to rates, with weights.

A longer exposure makes a rate less noisy, and the model no better. So the variance of a rate is
taken to be in proportion to `m^p · (ρ + (1 - ρ) · mean(w) / w)`. Held-out rows choose the model's
share ρ, and then give the quantiles of the standardised residuals.
"""

from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles, calibrate_std
from jaxrtp._calibration.spread import Spread, fit_spread
from jaxrtp._data.dataset import Dataset
from jaxrtp._models.losses import Loss
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.checks import check_shape, require
from jaxrtp._numerics.tolerances import FLOAT64_TINY
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, ArrayT, required
from jaxrtp._numerics.validation import expect

_MAX_LOG_EXPOSURE = 80
"""Its exponential is about the most that float32 holds."""


_MODEL_SHARES = np.linspace(0, 1, 21)
"""The grid for ρ."""


class RateErrors(NamedTuple):
    """The errors of one target's predicted rates."""

    mean_precision: float
    model_share: float
    residuals: ResidualQuantiles
    spread: Spread | None = None

    def _raw_std(self, rates: AnyArray, offset: "Offset") -> Float[AnyArray, "rows"]:
        """Return the standard deviation of each rate, but for a factor."""
        noise = (1 - self.model_share) * self.mean_precision / offset.precision
        factor = np.sqrt(self.model_share + noise).astype(rates.dtype)
        return rates ** (required(offset.power) / 2) * factor

    @staticmethod
    def of(data: Dataset, held_out: Float[np.ndarray, "rows"], offset: "Offset") -> "RateErrors":
        """Fit them to rates, given their held-out predictions, which are NaN in the other rows."""
        weight = np.where(held_out > 0, data.effective_weight, 0)
        means = np.where(weight > 0, held_out, 1)
        residual = np.where(weight > 0, data.y - means, 0)

        def negative_log_likelihood(errors: RateErrors) -> float:
            std = np.asarray(errors._raw_std(means, offset))
            squares = weight @ np.square(residual / std) + FLOAT64_TINY
            return weight.sum() * np.log(squares) / 2 + weight @ np.log(std)

        start = RateErrors(offset.precision.mean(), 0, ResidualQuantiles.gaussian())
        options = (start._replace(model_share=share) for share in _MODEL_SHARES)
        best = min(options, key=negative_log_likelihood)
        raw = Predictive(mean=to_32_bits(means), std=to_32_bits(best._raw_std(means, offset)))
        residuals, calibrated = calibrate_std(raw.only_where(to_32_bits(weight > 0)), data)
        spread = jax.tree.map(to_32_bits, fit_spread(calibrated, data, residuals.quantiles))
        return best._replace(
            residuals=residuals._replace(quantiles=spread.quantiles), spread=spread
        )

    def std(self, X: AnyArray, rates: AnyArray, offset: "Offset") -> Float[AnyArray, "rows"]:
        """Return the standard deviation of each rate, given the rows' features."""
        std = float(self.residuals.scale) * self._raw_std(rates, offset)
        if self.spread is None:
            return std
        rows, predictive = cast(Array, X), Predictive(mean=cast(Array, rates), std=cast(Array, std))
        return required(self.spread.applied(rows, predictive).std)

    def validate(self, n_features: int) -> None:
        """Raise a ValueError if these are from a file, and inconsistent."""
        is_in_range = 0 < self.mean_precision < np.inf and 0 <= self.model_share <= 1
        expect(is_in_range, "the exposure is out of range")
        self.residuals.validate()
        if self.spread is not None:
            self.spread.validate(n_features)


class Offset(NamedTuple):
    """The offsets of some rows."""

    values: Float[np.ndarray, "#rows"]
    power: float | None
    """Tweedie's; None if scores are in the labels' units."""

    @staticmethod
    def of(offset: ArrayLike, n_rows: int, loss: Loss) -> "Offset":
        """Check a user's offsets."""
        if loss.name == "user":
            raise ValueError("offset needs a loss by name. With a function, use fit_additive.")
        values = np.asarray(check_shape("offset", offset, (n_rows,), "one for each row"), float)
        require("offset", values, np.isfinite(values), "it must be finite")
        if loss.power is not None:
            rule = "under this loss it must be the logarithm of an exposure"
            require("offset", values, abs(values) < _MAX_LOG_EXPOSURE, rule)
        return Offset(values, loss.power)

    @property
    def precision(self) -> Float[np.ndarray, "rows"]:
        """The factor of each row's weight."""
        return np.exp(self.values * (0 if self.power is None else 2 - self.power))

    def remove(self, y: Float[np.ndarray, "rows *more"]) -> Float[np.ndarray, "rows *more"]:
        """Return the labels at an offset of 0."""
        return self._replace(values=-self.values).add(y)

    def add(self, y: Float[ArrayT, "rows *more"]) -> Float[ArrayT, "rows *more"]:
        """Return predictions at these offsets, given those at 0."""
        values = self.values.reshape(-1, *[1] * (y.ndim - 1)).astype(y.dtype)
        return cast(ArrayT, y + values if self.power is None else y * np.exp(values))
