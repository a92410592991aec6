"""Statistics of the counted entries of a vector, which a few wild ones do not move."""

from typing import Any

import numpy as np
from jax import Array

from jaxrtp._numerics.arrays import take
from jaxrtp._numerics.backend import array_namespace


def quantiles(values: Array, counted: Array, levels: Any) -> Array:
    """Interpolate between the sorted values. With none counted, the result is 0."""
    xp = array_namespace(values, counted, levels)
    last = xp.maximum(counted.sum(dtype="int32") - 1, 0)
    ordered = xp.where(counted.any(), xp.sort(xp.where(counted, values, np.inf)), 0)
    place = xp.asarray(levels, "float32") * last.astype("float32")
    index = place.astype("int32")
    low, high = take(ordered, index), take(ordered, xp.minimum(index + 1, last))
    return low + (place - xp.floor(place)) * (high - low)


def winsorize_by_deciles(values: Array, counted: Array) -> Array:
    """Pull in what lies further outside the middle 80% than twice its width.

    That is over six standard deviations of a Gaussian. If most values are equal, as counts or
    claims can be, the width is the usual distance of the others from them.
    """
    xp = array_namespace(values, counted)
    # The levels fall on values, so that a wild one has no part in them even among few rows.
    last = xp.maximum(counted.sum(dtype="float32") - 1, 1)
    outer = xp.minimum(xp.ceil(0.1 * last), xp.floor(last / 4)) / last
    low, high = quantiles(values, counted, xp.stack([outer + 1e-7, 1 - outer - 1e-7]))
    distance = abs(values - low)
    width = xp.where(high > low, high - low, quantiles(distance, counted & (distance > 0), 0.5))
    return xp.clip(values, low - 2 * width, high + 2 * width)


def weighted_moments(values: Array, weight: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation, with no square that overflows."""
    xp = array_namespace(values, weight)
    share = weight / xp.maximum(weight.sum(), 1e-37)
    mean = (share * values).sum()
    deviation = xp.where(weight > 0, values - mean, 0)
    unit = xp.maximum(abs(deviation).max(), 1e-30)
    return mean, unit * xp.sqrt((share * xp.square(deviation / unit)).sum())


def capped(weight: Array) -> Array:
    """Let no handful of rows decide: none counts for more than the twentieth heaviest, or so."""
    xp, n_rows = array_namespace(weight), (weight > 0).sum(dtype="float32")
    cap = quantiles(weight, weight > 0, xp.maximum(0.8, 1 - 20 / xp.maximum(n_rows, 1)))
    return xp.minimum(weight / xp.maximum(cap, 1e-37), 1)


def median_and_clip_radius(values: Array, counted: Array) -> tuple[Array, Array]:
    """Return the median, and twice the distance from it that holds 97.5% of the other values.

    Unlike the middle 80%, this spares a long tail, and values that are mostly zero.
    """
    middle = quantiles(values, counted, 0.5)
    distance = abs(values - middle)
    differs = counted & (distance > 0)
    xp, last = (
        array_namespace(values, counted),
        array_namespace(differs).maximum(differs.sum(dtype="f4") - 1, 1),
    )
    # The level falls on a value, so that a wild one has no part in it even among few rows.
    return middle, 2 * quantiles(
        distance, differs, xp.maximum(xp.floor(0.975 * last) / last - 1e-7, 0)
    )


def winsorize(values: Array, counted: Array) -> Array:
    middle, reach = median_and_clip_radius(values, counted)
    return array_namespace(values, counted).clip(values, middle - reach, middle + reach)
