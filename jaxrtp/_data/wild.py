"""The one rule for wild labels, such as a mistyped one. In NumPy or JAX.

A label is *wild* if it lies beyond the radius of `robust_scale`, and the features do not say why.
A fit clips it to the range of the others before any model sees it. The models then use the plain
squared error, so a long tail keeps its share of the total.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from jaxrtp._data.dataset import Dataset
from jaxrtp._numerics.arrays import take_each
from jaxrtp._numerics.backend import array_namespace, stop_gradient
from jaxrtp._numerics.robust import quantiles, robust_scale, winsorize
from jaxrtp._numerics.tolerances import HUGE
from jaxrtp._numerics.types import Array
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import run_where_stored

_MAX_SUSPECTS = 32
"""So many of the farthest labels show whether the features explain them."""

_MAX_CHANCE = 0.01
"""Far labels are believed if chance would crowd their rows together less often than this."""

_BELIEVED_FACTOR = 10.0
"""They are then wild only beyond this multiple of their own median distance."""


def with_tame_labels(data: Dataset) -> Dataset:
    """Return the data set with its wild labels clipped. Labels that are not `Gaussian` stay."""
    if data.likelihood is None or not leaf_model_of(data.likelihood).scalable:
        return data
    device = working_device(data.X, data)
    return data._replace(y=run_where_stored(tame_labels, (), device, data._replace(groups=None)))


def tame_labels(data: Dataset) -> Float[Array, "rows"]:
    """Return the labels, with the wild ones clipped."""
    xp, fixed = array_namespace(data), stop_gradient(data)
    weight = fixed.effective_weight
    median, radius = robust_scale(fixed.y, weight)
    # A light row is a noisy one, as a rate from a short exposure is, and moves a mean less.
    distance = xp.minimum(abs(fixed.y - median), HUGE) * xp.minimum(weight, 1)
    if xp is np and not (distance > radius).any():  # only to save time
        return data.y

    farthest = xp.argsort(-distance)[:_MAX_SUSPECTS].astype("int32")
    suspects, distances = take_each((fixed.X, distance), farthest)
    is_far = distances > radius
    believed = _BELIEVED_FACTOR * quantiles(distances, is_far, 0.5)
    radius = xp.where(_are_crowded(suspects, is_far, fixed), believed, radius)
    near_weight = xp.where(abs(fixed.y - median) > radius, 0, weight)
    return winsorize(data.y, near_weight, distance > radius)


def _are_crowded(
    suspects: Float[Array, "suspects features"], is_far: Bool[Array, "suspects"], data: Dataset
) -> Bool[Array, ""]:
    """Say whether the far rows share a narrow range of some feature.

    If m of k rows lie in a range that holds the share p of all rows, the chance of that is at most
    `2^k · p^(m - 1)`. The range is that of their middle half.
    """
    xp = array_namespace(suspects, data)
    low, high = quantiles(suspects, is_far, np.array([0.25, 0.75], np.float32))

    def n_inside(X: Array, is_counted: Array) -> Array:
        return ((low[None] <= X) & (high[None] >= X) & is_counted[:, None]).sum(0, dtype="float32")

    share = xp.maximum(n_inside(data.X, data.mask), 1) / xp.maximum(data.mask.sum(dtype="f4"), 1)
    log_chance = (n_inside(suspects, is_far) - 1) * xp.log(share)
    log_chance += math.log(2) * is_far.sum(dtype="float32")
    return log_chance.min() < math.log(_MAX_CHANCE / len(share))
