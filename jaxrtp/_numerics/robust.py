"""Weighted statistics of a vector, which a few outliers do not move. In NumPy or JAX."""

import numpy as np
from jaxtyping import Bool, Float

from jaxrtp._numerics.arrays import along_axis, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.sampling import locate
from jaxrtp._numerics.tolerances import RESOLUTION, TINY, TINY_DIVISOR
from jaxrtp._numerics.types import Array, Scalar

_MIDDLE_LEVEL, _TAIL_LEVEL = 0.75, 0.975
"""The two quantiles of the distances from the median, whose ratio shows how long the tail is."""

_RADIUS_FACTOR, _RADIUS_ROWS = 2.0, 100.0
"""The radius is multiplied by the first, plus the second over the number of distances."""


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


def robust_scale(
    values: Float[Array, "rows"], weight: Float[Array, "rows"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the median, and a radius around it that the values' own tail would not reach.

    With a and b the quantiles at 0.75 and 0.975 of the n distances from the median that are not
    zero, the radius is `b · (b / a) · (2 + 100 / n)`. That is 9 standard deviations of a large
    Gaussian sample, and 15 times b for claims whose logarithms have a standard deviation of 1.6.
    """
    xp, median = array_namespace(values, weight), weighted_quantiles(values, weight, 0.5)
    distance = abs(values - median)
    weight = xp.where(distance > 0, weight, 0)
    size = xp.maximum(xp.round(effective_size(weight)), 1)
    # The levels fall on values, so that an outlier has no part in them even among few rows.
    last = xp.maximum(size - 1, 1)
    ranks = xp.floor(np.array([_MIDDLE_LEVEL, _TAIL_LEVEL], np.float32) * last)
    middle, tail = weighted_quantiles(distance, weight, xp.maximum(ranks / last - RESOLUTION, 0))
    with np.errstate(over="ignore"):
        radius = tail * (tail / xp.maximum(middle, TINY)) * (_RADIUS_FACTOR + _RADIUS_ROWS / size)
    return median, radius


def winsorize(
    values: Float[Array, "rows"],
    weight: Float[Array, "rows"],
    is_wild: Bool[Array, "rows"] | None = None,
) -> Float[Array, "rows"]:
    """Clip the wild values to the range of the others. None means those beyond `robust_scale`."""
    xp = array_namespace(values, weight, is_wild)
    if is_wild is None:
        median, radius = robust_scale(values, weight)
        is_wild = abs(values - median) > radius
    is_tame = (weight > 0) & ~is_wild
    low = values.min(initial=np.inf, where=is_tame)
    high = values.max(initial=-np.inf, where=is_tame)
    return xp.where(is_wild & is_tame.any(), xp.clip(values, low, high), values)
