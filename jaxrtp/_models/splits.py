"""Train/test splits of one data set, and a model's scores on them. In NumPy or JAX."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.dataset import RawData, targets_of
from jaxrtp._numerics.arrays import iota, take, take_each
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array

_SPLIT_STREAM = 3
"""The branch of a call's seed from which each split gets its own."""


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


class Splits(NamedTuple):
    """The arrays of a call to `evaluate_splits`."""

    raw: RawData
    """Its X may have a first axis of splits."""
    is_train: Bool[Array, "splits rows"]
    fitted_rows: Int[Array, "splits fitted"]
    """Row numbers, padded with the number of rows."""
    test_rows: Int[Array, "splits tested"]
    seed: Seed

    def seed_of(self, split: Int[Array, ""]) -> Seed:
        """Return the seed of a split's fit."""
        return self.seed.fold(_SPLIT_STREAM).fold(split)

    def features_of(self, split: Int[Array, "..."]) -> Shaped[Array, "... rows features"]:
        """Return all the rows, as a split sees them."""
        return self.raw.X if self.raw.X.ndim == 2 else take(self.raw.X, split)

    def training_data(self, split: Int[Array, ""]) -> RawData:
        """Return the rows that a split is fitted on. Only its training rows are labelled."""
        xp, rows, n_rows = (
            array_namespace(self, split),
            take(self.fitted_rows, split),
            len(self.raw.y),
        )
        labelled = self.raw.labelled & take(self.is_train, split)
        raw = self.raw._replace(X=self.features_of(split), labelled=labelled)
        raw = raw.map_rows(lambda values: take(values, xp.minimum(rows, n_rows - 1)))
        return raw._replace(mask=raw.mask & (rows < n_rows))

    def test_features(self, split: Int[Array, ""]) -> Float[Array, "tested features"]:
        """Return a split's test rows. The first is repeated in the padding."""
        return take(self.features_of(split), self._padded_test_rows(split)).astype("float32")

    def _padded_test_rows(self, split: Int[Array, ""]) -> Int[Array, "tested"]:
        rows, n_rows = take(self.test_rows, split), len(self.raw.y)
        return array_namespace(rows).where(rows < n_rows, rows, rows[0] % n_rows)

    def score(self, split: Int[Array, ""], predictive: Predictive) -> Evaluation:
        """Return one split's scores, given the predictions of its test features."""
        xp, n_rows = array_namespace(self, split, predictive), len(self.raw.y)
        rows, padded_rows = take(self.test_rows, split), self._padded_test_rows(split)
        y, weight = (
            take(self.raw.y, padded_rows).astype("float32"),
            (rows < n_rows).astype("float32"),
        )
        if self.raw.sample_weight is not None:
            weight *= take(self.raw.sample_weight, padded_rows).astype("float32")

        def average(values: Array) -> Array:
            return xp.where(weight > 0, weight * values, 0).sum() / weight.sum()

        accuracy = r2 = None
        if predictive.std is None:
            is_correct = (predictive.point.astype("float32") == y).astype("float32")
            accuracy = average(xp.where(predictive.is_known, is_correct, np.nan))
            losses = -xp.log((predictive.expectation * targets_of(self.raw.likelihood, y)).sum(1))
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
            log_loss=average(losses),
            predictions=by_row.point,
            probabilities=by_row.probabilities,
            std=by_row.std,
            n_test_rows=(weight > 0).sum(dtype="int32"),
        )
