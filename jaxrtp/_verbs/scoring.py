"""One train/test split: its rows, and a model's scores on it. In NumPy or JAX."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.dataset import RawData, targets_of
from jaxrtp._numerics.arrays import iota, take, take_each
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array, PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Evaluation:
    """Scores and predictions on each split's test rows; a pytree.

    Other rows hold -1 for a class and NaN otherwise. A field that does not apply is None. Each test
    row counts in a score by its weight.
    """

    accuracy: Float[Array, "*splits"] | None
    r2: Float[Array, "*splits"] | None
    """NaN if the test labels are all equal."""
    log_loss: Float[Array, "*splits"]
    """In regression, of a Gaussian with the predicted mean and standard deviation."""
    predictions: Shaped[Array, "*splits rows"]
    probabilities: Float[Array, "*splits rows classes"] | None
    std: Float[Array, "*splits rows"] | None
    n_cuts: Float[Array, "*splits"] | None = None
    """The mean over a forest's trees."""
    n_test_rows: Int[Array, "*splits"] | None = None
    """The rows that each split's scores rest on."""
    auc: Float[Array, "*splits"] | None = None
    """The mean of each tested class's area against the rest; NaN if only one is tested."""


class Split(NamedTuple):
    """What differs from one split to the next. Each array may have a first axis of splits."""

    key: UInt32[Array, "*splits 2"]
    is_train: Bool[Array, "*splits rows"]
    fitted_rows: Int[Array, "*splits fitted"]
    """Row numbers, padded with the number of rows."""
    test_rows: Int[Array, "*splits tested"]
    X: Shaped[Array, "*splits rows features"] | None
    """None if all splits have the same features."""
    y: Shaped[Array, "*splits rows"] | None
    """None if all have the same labels."""
    arguments: dict[str, PyTree]
    """Those of the fit that are arrays."""

    def training_data(self, raw: RawData) -> RawData:
        """Return the rows that the split is fitted on. Only its training rows are labelled."""
        xp, rows, n_rows = array_namespace(self, raw), self.fitted_rows, len(raw.y)
        raw = raw._replace(
            X=self._features(raw), y=self._labels(raw), labelled=raw.labelled & self.is_train
        )
        raw = raw.map_rows(lambda values: take(values, xp.minimum(rows, n_rows - 1)))
        return raw._replace(mask=raw.mask & (rows < n_rows))

    def test_features(self, raw: RawData) -> Float[Array, "tested features"]:
        """Return the split's test rows. The first is repeated in the padding."""
        return take(self._features(raw), self._padded_test_rows()).astype("float32")

    def _features(self, raw: RawData) -> Shaped[Array, "rows features"]:
        return raw.X if self.X is None else self.X

    def _labels(self, raw: RawData) -> Shaped[Array, "rows"]:
        return raw.y if self.y is None else self.y

    def _padded_test_rows(self) -> Int[Array, "tested"]:
        rows, n_rows = self.test_rows, len(self.is_train)
        return array_namespace(rows).where(rows < n_rows, rows, rows[0] % n_rows)

    def score(
        self, raw: RawData, predictive: Predictive, n_cuts: Int[Array, "trees"] | None
    ) -> Evaluation:
        """Return the split's scores, given the predictions of its test features."""
        xp, n_rows = array_namespace(self, raw, predictive), len(raw.y)
        rows, padded_rows = self.test_rows, self._padded_test_rows()
        y = take(self._labels(raw), padded_rows).astype("float32")
        weight = (rows < n_rows).astype("float32")
        if raw.sample_weight is not None:
            weight *= take(raw.sample_weight, padded_rows).astype("float32")

        def average(values: Array) -> Array:
            return xp.where(weight > 0, weight * values, 0).sum() / weight.sum()

        accuracy = r2 = auc = None
        if predictive.std is None:
            is_correct = (predictive.point.astype("float32") == y).astype("float32")
            accuracy = average(xp.where(predictive.is_known, is_correct, np.nan))
            indicators = targets_of(raw.likelihood, y)
            losses = -xp.log((predictive.expectation * indicators).sum(1))
            auc = area_under_roc(predictive.expectation, indicators, weight)
        else:
            residual, std = y - predictive.point, predictive.std
            variance = average(xp.square(y - y[0] - average(y - y[0])))
            r2 = xp.where(variance > 0, 1 - average(xp.square(residual)) / variance, np.nan)
            losses = xp.square(residual / std) / 2 + xp.log(std * math.tau**0.5)

        place = xp.minimum(xp.searchsorted(rows, iota(n_rows, xp=xp)), len(rows) - 1).astype(
            "int32"
        )
        by_row = take_each(predictive, place).only_where(take(rows, place) == iota(n_rows, xp=xp))
        return Evaluation(
            accuracy=accuracy,
            r2=r2,
            auc=auc,
            log_loss=average(losses),
            predictions=by_row.point,
            probabilities=by_row.probabilities,
            std=by_row.std,
            n_cuts=None if n_cuts is None else n_cuts.astype("float32").mean(),
            n_test_rows=(weight > 0).sum(dtype="int32"),
        )


def area_under_roc(
    scores: Float[Array, "rows classes"],
    indicators: Float[Array, "rows classes"],
    weight: Float[Array, "rows"],
) -> Float[Array, ""]:
    """Average each class's area against the rest, over the classes that have rows."""
    xp = array_namespace(scores, indicators, weight)
    order = xp.argsort(scores, 0)
    scores, own, other = (
        xp.take_along_axis(a, order, 0)
        for a in (scores, weight[:, None] * indicators, weight[:, None] * (1 - indicators))
    )

    def others_before(scores: Array, other: Array) -> Array:
        """Return the weight of the other classes' rows that come before a row's run of ties."""
        before = xp.where(scores != xp.roll(scores, 1, 0), xp.cumsum(other, 0) - other, 0)
        return xp.maximum.accumulate(before) if xp is np else lax.cummax(before)

    lead = others_before(scores, other) - others_before(scores[::-1], other[::-1])[::-1]
    n_pairs = own.sum(0) * other.sum(0)
    areas = xp.where(n_pairs > 0, 0.5 + (own * lead).sum(0) / xp.maximum(2 * n_pairs, TINY), 0)
    n_tested = (n_pairs > 0).sum(dtype=areas.dtype)
    is_known = (n_tested > 0) & ~xp.isnan(scores).any()
    return xp.where(is_known, areas.sum() / xp.maximum(n_tested, 1), np.nan)
