"""Finding the columns of a wide table that go with the label on their own. In NumPy or JAX.

A column's strength is its F statistic: its variance between labels, over that within them. A fifth
of the median standard deviation is added to each column's, so that nearly constant columns do not
lead by chance (as in Tusher, Tibshirani and Chu 2001).

Every model screens in the same way: by effective weights, and never on the rows that will judge
the result.
"""

import math
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxrtp._data.dataset import Dataset, targets_of
from jaxrtp._numerics.arrays import matmul
from jaxrtp._numerics.backend import array_namespace, stop_gradient
from jaxrtp._numerics.robust import effective_size, quantiles
from jaxrtp._numerics.tolerances import MIN_RELATIVE_STD, TINY, TINY_ROOT
from jaxrtp._numerics.types import Array

_MIN_WIDE_FEATURES = 64
"""A table of no more features is never wide, however few its rows."""

_STD_OFFSET = 0.2
"""In median standard deviations."""

_FEW_STRONG, _MANY_STRONG, _MANY_STRONG_SHARE = 3, 12, 1 / 400
"""In columns past the threshold. Chance gives up to the first. With more than the others, a random
few columns would hold a strong one."""

_CLEAR_MARGIN = 6.0
"""In units of χ². One column that passes the threshold by this much is no accident."""

_BROAD_SIGNAL = 1.3
"""The mean statistic, over what chance gives, at which many columns each say a little."""

_THRESHOLD_SLOPE, _THRESHOLD_SHIFT = 2.3, -5.5
"""A line in the degrees of freedom, fitted so that about one useless column passes."""


class Screening(NamedTuple):
    """What each column says of the label on its own."""

    strength: Float[Array, "features"]
    std: Float[Array, "features"]
    """With the offset added."""
    any_strong: Bool[Array, ""]
    many_strong: Bool[Array, ""]


def is_wide(n_rows: int, n_features: int) -> bool:
    """Say whether a table has more features than rows, and too many to search."""
    return n_features > max(_MIN_WIDE_FEATURES, n_rows)


def screen(data: Dataset, is_held_out: Bool[Array, "rows"] | None = None) -> Screening:
    """Return the strength of each feature, on the rows that are not held out."""
    xp, data = array_namespace(data, is_held_out), stop_gradient(data)
    weight = data.effective_weight
    weight = weight if is_held_out is None else xp.where(is_held_out, 0, weight)
    targets = targets_of(data.likelihood, data.y)
    share = (weight / (weight.sum() + TINY))[:, None]

    X, centred = (a - (share * a).sum(0, keepdims=True) for a in (data.X, targets))
    variance = (share * X * X).sum(0)
    target_sizes = (share * (targets if data.n_classes else centred * centred)).sum(0)
    between = (xp.square(matmul((share * centred).T, X)) / (target_sizes[:, None] + TINY)).sum(0)
    within = xp.maximum(variance - between, MIN_RELATIVE_STD * variance + TINY)
    std = xp.sqrt(variance)
    offset = _STD_OFFSET * quantiles(std, std > 0, 0.5) + TINY_ROOT

    # For a useless column, this statistic follows χ².
    freedom = max(1, targets.shape[1] - 1)
    likelihood_ratio = (effective_size(weight) - freedom - 1) * xp.log1p(between / within)
    threshold = 2 * math.log(len(std)) + _THRESHOLD_SLOPE * freedom + _THRESHOLD_SHIFT
    n_strong = (likelihood_ratio > threshold).sum()
    is_broad = xp.minimum(likelihood_ratio, threshold).mean() > _BROAD_SIGNAL * freedom
    return Screening(
        strength=between / xp.square(xp.sqrt(within) + offset),
        std=std + offset,
        any_strong=(n_strong > _FEW_STRONG) | (likelihood_ratio.max() > threshold + _CLEAR_MARGIN),
        many_strong=(n_strong > max(_MANY_STRONG, int(len(std) * _MANY_STRONG_SHARE))) | is_broad,
    )


def strongest_first(screening: Screening) -> Int[Array, "features"]:
    """Return the features in order of falling strength."""
    return array_namespace(screening).argsort(-screening.strength, stable=True).astype("int32")
