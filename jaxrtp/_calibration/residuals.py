"""The shape of a model's errors on held-out rows, which gives its intervals. In NumPy or JAX.

With m the predicted mean and s the model's raw standard deviation, the weighted quantiles of
`(y - m) / s` on held-out rows give a factor for s, and the quantiles of a new label:

    quantile(level) = m + scale · s · q(level)

This is split conformal prediction with normalised residuals (Lei et al. 2018), but for two things:
the quantiles keep their sign, and with few rows they are pulled towards a Gaussian's.
"""

import statistics
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.dataset import Dataset
from jaxrtp._numerics.backend import array_namespace, fetch, on_host
from jaxrtp._numerics.checks import as_array, require
from jaxrtp._numerics.robust import effective_size, weighted_quantiles, winsorize
from jaxrtp._numerics.tolerances import HUGE_ROOT, RESOLUTION, TINY_DIVISOR, TINY_ROOT
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, Scalar, required
from jaxrtp._numerics.validation import expect, expect_array, expect_floats
from jaxrtp._runtime.warning_filters import warn_caller

N_LEVELS = 500
"""The quantiles that are kept, at levels from 0.001 to 0.999."""

LEVELS = (np.arange(N_LEVELS, dtype=np.float32) + 0.5) / N_LEVELS
GAUSSIAN_QUANTILES = np.array([statistics.NormalDist().inv_cdf(p) for p in LEVELS.tolist()], "f4")

_MIN_ROWS = 5
"""In effective rows. Fewer say nothing of the errors."""

_PRIOR_ROWS = 20
"""In effective rows. With so many, their shape and a Gaussian's count equally."""


class ResidualQuantiles(NamedTuple):
    """The distribution of a model's standardised residuals."""

    scale: Float[Array, ""]
    """The factor that calibrates the model's raw standard deviation."""
    quantiles: Float[Array, "levels"]
    """Of `(label - mean) / calibrated standard deviation`, at evenly spaced levels."""
    floor: Float[Array, ""]
    """0 if no label was negative, and else minus infinity."""

    @staticmethod
    def gaussian(floor: Scalar = -np.inf) -> "ResidualQuantiles":
        """Return those of a model that held no row out."""
        xp = array_namespace(floor)
        return ResidualQuantiles(
            *(xp.asarray(a, "float32") for a in (1, GAUSSIAN_QUANTILES, floor))
        )

    def sizes(self) -> Float[Array, "levels"]:
        """Return the quantiles of the absolute residual, over the raw standard deviation."""
        return array_namespace(self).sort(abs(self.scale * self.quantiles))

    def label_quantiles(
        self,
        mean: Float[AnyArray, "rows"],
        std: Float[AnyArray, "rows"],
        levels: Float[AnyArray, "asked"],
    ) -> Float[Array, "rows asked"]:
        """Return the quantiles of new labels, given their calibrated standard deviations."""
        xp, n_levels = array_namespace(self, mean, std, levels), len(self.quantiles)
        stored_levels = (np.arange(n_levels, dtype=self.quantiles.dtype) + 0.5) / n_levels
        standardised = xp.interp(levels, stored_levels, self.quantiles)
        return xp.maximum(mean[:, None] + std[:, None] * standardised[None], self.floor)

    def validate(self) -> None:
        """Raise a ValueError if these are from a file, and inconsistent."""
        expect_floats(self, scale=(), quantiles=(max(N_LEVELS, len(self.quantiles)),))
        floor = expect_array(self, "floor", (), np.float32, finite=False)
        expect(floor <= 0, "the floor is above zero")


def fit_residual_quantiles(
    residual: Float[Array, "rows"],
    std: Float[Array, "rows"],
    weight: Float[Array, "rows"],
    floor: Scalar,
) -> ResidualQuantiles:
    """Fit them to held-out residuals. `weight` is effective, and 0 for any other row."""
    xp, n_rows = array_namespace(residual, std, weight), effective_size(weight)
    ratio = winsorize(standardise_residuals(residual, std, weight), weight)
    # A new row falls below the k-th of n with probability k / (n + 1).
    levels = xp.clip((LEVELS * (n_rows + 1) - 1) / xp.maximum(n_rows - 1, 1), 0, 1)
    observed = weighted_quantiles(ratio, weight, levels)

    has_rows = xp.round(n_rows) >= _MIN_ROWS
    scale = xp.where(has_rows, xp.sqrt(xp.square(observed).mean()) + TINY_ROOT, 1)
    trust = xp.where(has_rows, n_rows**2 / (n_rows**2 + _PRIOR_ROWS**2), 0)
    shrunk = trust * observed / scale + (1 - trust) * GAUSSIAN_QUANTILES
    return ResidualQuantiles(*(xp.asarray(a, "float32") for a in (scale, shrunk, floor)))


def standardise_residuals(
    residual: Float[Array, "rows"], std: Float[Array, "rows"], weight: Float[Array, "rows"]
) -> Float[Array, "rows"]:
    """Return `residual / std`, which is finite, and 0 in the rows of weight zero."""
    xp = array_namespace(residual, std, weight)
    with np.errstate(over="ignore"):
        ratio = xp.where(weight > 0, residual / xp.maximum(std, TINY_DIVISOR), 0)
    return xp.clip(ratio, -HUGE_ROOT, HUGE_ROOT)


def calibrate_std(held_out: Predictive, data: Dataset) -> tuple[ResidualQuantiles, Predictive]:
    """Return the residual quantiles of held-out predictions, and those predictions rescaled."""
    mean, std = required(held_out.mean), required(held_out.std)
    weight = held_out_weight(held_out, data)
    floor = label_floor(data.y, data.weight)
    residuals = fit_residual_quantiles(data.y - mean, std, weight, floor)
    return residuals, held_out._replace(std=std * residuals.scale)


def held_out_weight(held_out: Predictive, data: Dataset) -> Float[Array, "rows"]:
    """Return the effective weights of the rows that have a held-out prediction, and else 0."""
    return array_namespace(held_out, data).where(held_out.is_known, data.effective_weight, 0)


def label_floor(y: Float[Array, "rows"], weight: Float[Array, "rows"]) -> Float[Array, ""]:
    """Return 0 if no label is negative, and else minus infinity."""
    any_negative = ((weight > 0) & (y < 0)).any()
    return array_namespace(y, weight).where(any_negative, -np.inf, 0).astype("float32")


def check_levels(levels: ArrayLike) -> Float[Array, "levels"]:
    """Return a caller's list of levels, each of which must be between 0 and 1."""
    array = fetch(as_array("levels", levels))
    if array.ndim != 1:
        raise ValueError(f"levels must be a list, such as [0.05, 0.5, 0.95], not {array!r}.")
    if on_host(array):
        require("levels", array, (array > 0) & (array < 1), "it must be between 0 and 1")
        if (np.minimum(array, 1 - array) < LEVELS[0] - RESOLUTION).any():
            warn_caller(
                "Quantiles are known only from level 0.001 to 0.999, which is a coverage of 0.998. "
                "A level beyond those gets the nearer of them."
            )
    return array.astype("float32")
