"""Predictions for a new row that copies a training row. In NumPy or JAX.

Copies are held out together, so a model is calibrated for rows that it has not seen. A row that it
has seen is easier. If the training rows with the same features have the total weight W and the
weighted sum of labels S, the model's prediction m becomes

    (κ m + S) / (κ + W)

which is the posterior mean when m is worth κ rows. For numbers, κ is also the ratio of the variance
among copies to that between them, which gives the standard deviation. κ is chosen by predicting
each held-out row from its own copies, and is infinite if they do not help. Rows are recognised by a
hash of their features, so the features are not kept.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import standardise_residuals
from jaxrtp._data.copies import Groups, fingerprints_of, run_starts
from jaxrtp._data.dataset import Dataset, targets_of
from jaxrtp._numerics.arrays import (
    along_axis,
    inverse_permutation,
    pad_to,
    select,
    take,
    take_each,
)
from jaxrtp._numerics.backend import array_namespace, map_or_loop, on_host
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.segments import add_at
from jaxrtp._numerics.tolerances import RESOLUTION, TINY
from jaxrtp._numerics.types import Array
from jaxrtp._numerics.validation import expect, expect_array, expect_floats

_PRIOR_WEIGHTS = np.array([30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.003], np.float32)
"""The grid for κ, in typical rows."""

_MIN_GAIN = 3.0
"""In nats. Copies must gain this much on held-out rows, or else nothing is remembered."""

_DISAGREEING_ROWS = 10.0
"""A few copies whose numbers agree do not show that all will. So κ is at least what it would be if
so many of the judged rows had not agreed."""


class Repeats(NamedTuple):
    """The labels of the training rows, by fingerprint. It is all zeros if they do not help."""

    fingerprints: UInt32[Array, "entries 2"]
    """Sorted. Of equal ones, the first holds the sums."""
    weight: Float[Array, "entries"]
    label_sum: Float[Array, "entries targets"]
    prior_weight: Float[Array, ""]
    """κ, or 0 if nothing is remembered. It and the weights are in typical rows."""
    unit_weight: Float[Array, ""]
    """The caller's weight of a typical row."""

    def look_up(
        self, X: Shaped[Array, "rows features"]
    ) -> tuple[Int[Array, "rows"], Bool[Array, "rows"]]:
        """Return the entry of each row, and whether it has one."""
        xp, fingerprints = array_namespace(self, X), fingerprints_of(X)
        entry = xp.searchsorted(xp.asarray(self.fingerprints[:, 0]), fingerprints[:, 0])
        entry = xp.minimum(entry, len(self.weight) - 1).astype("int32")
        return entry, (take(self.fingerprints, entry) == fingerprints).all(1)

    def recall(self, X: Shaped[Array, "rows features"], predictive: Predictive) -> Predictive:
        """Move the predictions of the rows that are recognised towards their copies' labels."""
        if on_host(self) and not self.prior_weight > 0:
            return predictive
        xp, (entry, is_seen) = array_namespace(self, X, predictive), self.look_up(X)
        weight, label_sum = take_each((self.weight, self.label_sum), entry)
        prior_weight = xp.where(self.prior_weight > 0, self.prior_weight, 1)
        moved = _posterior(predictive, weight, label_sum, prior_weight)

        def where_seen(new: Array, old: Array) -> Array:
            return xp.where(along_axis(is_seen, new, 0), new, old)

        return jax.tree.map(where_seen, moved, predictive)

    def with_rows(self, data: Dataset) -> "Repeats":
        """Add the labels of more rows to the entries that they copy."""
        entry, is_seen = self.look_up(data.X)
        weight = array_namespace(self, data).where(is_seen, data.weight / self.unit_weight, 0)
        added = weight[:, None] * targets_of(data.likelihood, data.y)
        return self._replace(
            weight=add_at(self.weight, entry, weight),
            label_sum=add_at(self.label_sum, entry, added),
        )

    def validate(self, n_targets: int) -> None:
        """Raise a ValueError if these are from a file, and inconsistent."""
        size = len(self.weight)
        expect_array(self, "fingerprints", (size, 2), np.uint32)
        expect_floats(
            self, weight=(size,), label_sum=(size, n_targets), prior_weight=(), unit_weight=()
        )
        expect(size and min(self.weight.min(), self.prior_weight) >= 0, "a weight is negative")


def _posterior(
    predictive: Predictive,
    weight: Float[Array, "rows"],
    label_sum: Float[Array, "rows targets"],
    prior_weight: Float[Array, ""],
) -> Predictive:
    """Return the predictions, given copies of this total weight and these sums of labels."""
    total = prior_weight + weight
    expectation = (prior_weight * predictive.expectation + label_sum) / total[:, None]
    if predictive.mean is None:
        return Predictive.of_probabilities(expectation)
    variance_share = prior_weight / (1 + prior_weight) * (1 + 1 / total)
    std = None if predictive.std is None else predictive.std * variance_share**0.5
    return Predictive(mean=expectation[:, 0], std=std)


def fit_repeats(held_out: Predictive, data: Dataset, groups: Groups) -> Repeats:
    """Sum the labels by fingerprint, and choose κ. The table has a bucket's number of entries."""
    xp, size = array_namespace(held_out, data, groups), row_bucket(len(data.y))
    nothing = Repeats(
        fingerprints=xp.zeros((size, 2), "uint32"),
        weight=xp.zeros(size, "float32"),
        label_sum=xp.zeros((size, data.n_classes or 1), "float32"),
        prior_weight=xp.zeros((), "float32"),
        unit_weight=xp.asarray(data.weight_scale.unit if data.weight_scale else 1, "float32"),
    )
    if groups.fingerprints is None or (xp is np and not groups.fingerprints.any()):
        return nothing

    fingerprints = pad_to(xp.where(data.weight[:, None] > 0, groups.fingerprints, 0), size)
    order = xp.lexsort(tuple(fingerprints.T[::-1])).astype("int32")
    ordered = take(fingerprints, order)
    entry = run_starts((ordered != xp.roll(ordered, 1, 0)).any(1))
    entry = take(entry, inverse_permutation(order))[: len(data.y)]
    weight = xp.where(groups.fingerprints[:, 0] > 0, data.effective_weight, 0)
    targets = targets_of(data.likelihood, data.y)
    weight_sum = add_at(nothing.weight, entry, weight)
    label_sum = add_at(nothing.label_sum, entry, weight[:, None] * targets)

    others_weight = xp.maximum(take(weight_sum, entry) - weight, 0)
    others_sum = take(label_sum, entry) - weight[:, None] * targets
    judged_weight = xp.where(held_out.is_known & (others_weight > 0), weight, 0)

    def gain(prior_weight: Array) -> Array:
        moved = _posterior(held_out, others_weight, others_sum, prior_weight)
        change = _log_loss(held_out, targets) - _log_loss(moved, targets)
        return xp.where(judged_weight > 0, judged_weight * change, 0).sum()

    gains = map_or_loop(gain, xp.asarray(_PRIOR_WEIGHTS))
    if data.n_classes is None:
        gains = xp.where(judged_weight.sum() * _PRIOR_WEIGHTS >= _DISAGREEING_ROWS, gains, 0)
    table = nothing._replace(
        fingerprints=ordered,
        weight=weight_sum,
        label_sum=label_sum,
        prior_weight=xp.asarray(_PRIOR_WEIGHTS)[gains.argmax()],
    )
    return select(gains.max() > _MIN_GAIN, table, nothing)


def _log_loss(
    predictive: Predictive, targets: Float[Array, "rows targets"]
) -> Float[Array, "rows"]:
    """Return each row's log loss, up to a constant. For numbers it is a Gaussian's."""
    xp = array_namespace(predictive, targets)
    if predictive.std is None:
        return -xp.log(xp.maximum((predictive.expectation * targets).sum(1), RESOLUTION))
    std = xp.maximum(predictive.std, TINY)
    ratio = standardise_residuals((targets - predictive.expectation)[:, 0], std, xp.ones_like(std))
    return xp.square(ratio) / 2 + xp.log(std)
