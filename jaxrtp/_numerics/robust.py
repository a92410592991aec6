"""Weighted statistics of a vector, which a few outliers do not move. In NumPy or JAX."""

import numpy as np
from jaxtyping import Bool, Float

from jaxrtp._numerics.arrays import along_axis, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.sampling import locate
from jaxrtp._numerics.tolerances import RESOLUTION, TINY, TINY_DIVISOR
from jaxrtp._numerics.types import Array, Scalar

_DECILE = 0.1
"""The share of the values in each tail, outside the middle."""

_DECILE_FENCE = 2.0
"""In widths of the middle 80% of the values. It is over six standard deviations of a Gaussian."""

_RADIUS_COVERAGE, _RADIUS_FACTOR = 0.975, 2.0
"""The clip radius is so many times the distance that holds this share of the values."""


def quantiles(
    values: Float[Array, "rows *columns"], is_counted: Bool[Array, "rows"], levels: Scalar
) -> Float[Array, "..."]:
    """Return quantiles along the first axis, by linear interpolation; 0 if no row is counted."""
    xp = array_namespace(values, is_counted, levels)
    last = xp.maximum(is_counted.sum(dtype="int32") - 1, 0)
    ordered = xp.sort(xp.where(along_axis(is_counted, values, 0), values, np.inf), 0)
    ordered = xp.where(is_counted.any(), ordered, 0)
    position = xp.asarray(levels, "float32") * last.astype("float32")
    index = position.astype("int32")
    low, high = take(ordered, index), take(ordered, xp.minimum(index + 1, last))
    fraction = (position - xp.floor(position)).reshape(position.shape + (1,) * (values.ndim - 1))
    return low + fraction * (high - low)


def weighted_quantiles(
    values: Float[Array, "rows"], weight: Float[Array, "rows"], levels: Scalar
) -> Float[Array, "..."]:
    """Return quantiles in which each value counts by its weight; 0 if all weights are zero.

    The values are resampled to as many evenly spaced ones as their effective sample size, and
    those are interpolated. Equal weights thus give `quantiles`, and a tiny weight is skipped.
    """
    xp = array_namespace(values, weight, levels)
    values = xp.where(weight > 0, values, np.inf)
    order = xp.argsort(values).astype("int32")
    cumulative = take(weight, order).cumsum()
    size = xp.maximum(xp.round(effective_size(weight)), 1)

    def resampled(index: Array) -> Array:
        rank = locate(cumulative, (xp.minimum(index, size - 1) + 0.5) / size * cumulative[-1])
        return xp.where(cumulative[-1] > 0, take(values, take(order, rank)), 0)

    position = xp.asarray(levels, "float32") * (size - 1)
    low, high = resampled(xp.stack([xp.floor(position), xp.floor(position) + 1]))
    return low + (position - xp.floor(position)) * (high - low)


def effective_size(weight: Float[Array, "rows"]) -> Float[Array, ""]:
    """Return Kish's effective sample size, `(Σ w)² / Σ w²`."""
    xp = array_namespace(weight)
    scaled = weight / xp.maximum(weight.max(), TINY_DIVISOR)
    return xp.square(scaled.sum()) / xp.maximum(xp.square(scaled).sum(), 1)


def weighted_moments(
    values: Float[Array, "rows *columns"], weight: Float[Array, "rows"]
) -> tuple[Float[Array, "*columns"], Float[Array, "*columns"]]:
    """Return the mean and the standard deviation along the first axis. No square overflows."""
    xp, weight = array_namespace(values, weight), along_axis(weight, values, 0)
    share = weight / xp.maximum(weight.sum(), TINY_DIVISOR)
    mean = (share * values).sum(0)
    deviation = xp.where(weight > 0, values - mean[None], 0)
    unit = xp.maximum(abs(deviation).max(0), TINY)
    return mean, unit * xp.sqrt((share * xp.square(deviation / unit[None])).sum(0))


def winsorize_by_deciles(
    values: Float[Array, "rows"], is_counted: Bool[Array, "rows"]
) -> Float[Array, "rows"]:
    """Clip the values that lie far outside the middle 80%.

    If most values are equal, as counts or claims can be, the width of that middle is taken to be
    the median distance of the others from them.
    """
    xp = array_namespace(values, is_counted)
    # The levels fall on values, so that an outlier has no part in them even among few rows.
    last = xp.maximum(is_counted.sum(dtype="float32") - 1, 1)
    tail = xp.minimum(xp.ceil(_DECILE * last), xp.floor(last / 4)) / last
    low, high = quantiles(values, is_counted, xp.stack([tail + RESOLUTION, 1 - tail - RESOLUTION]))
    distance = abs(values - low)
    width = xp.where(high > low, high - low, quantiles(distance, is_counted & (distance > 0), 0.5))
    return xp.clip(values, low - _DECILE_FENCE * width, high + _DECILE_FENCE * width)


def median_and_clip_radius(
    values: Float[Array, "rows"], is_counted: Bool[Array, "rows"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the median, and the distance from it beyond which a value is an outlier.

    Values equal to the median do not count towards that distance. So unlike the deciles, it spares
    a long tail, and values that are mostly zero.
    """
    xp, median = array_namespace(values, is_counted), quantiles(values, is_counted, 0.5)
    distance = abs(values - median)
    differs = is_counted & (distance > 0)
    last = xp.maximum(differs.sum(dtype="float32") - 1, 1)
    # The level falls on a value, so that an outlier has no part in it even among few rows.
    level = xp.maximum(xp.floor(_RADIUS_COVERAGE * last) / last - RESOLUTION, 0)
    return median, _RADIUS_FACTOR * quantiles(distance, differs, level)


def winsorize(
    values: Float[Array, "rows"], is_counted: Bool[Array, "rows"]
) -> Float[Array, "rows"]:
    """Clip the values to the radius of `median_and_clip_radius`."""
    median, radius = median_and_clip_radius(values, is_counted)
    return array_namespace(values, is_counted).clip(values, median - radius, median + radius)
