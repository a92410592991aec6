"""What a regressor predicts, whichever model it holds. In NumPy or JAX."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from jaxrtp._calibration.residuals import ResidualQuantiles, check_levels
from jaxrtp._estimators.inspection import InspectedEstimator
from jaxrtp._estimators.labels import Labels, as_scaled
from jaxrtp._estimators.offsets import Offset, RateErrors
from jaxrtp._estimators.targets import of_each_target, several_targets
from jaxrtp._estimators.training import Rows
from jaxrtp._models.queries import check_features, predictive_of
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.tolerances import RESOLUTION
from jaxrtp._numerics.types import AnyArray, ArrayLike, PyTree, required
from jaxrtp._tables.frames import TableLike
from jaxrtp._tables.scaling import Scaling

_NO_LEVELS = np.zeros(0, np.float32)


class Summary(NamedTuple):
    """A regressor's predictions, in the labels' units. What was not asked for is None."""

    mean: Float[AnyArray, "rows *targets"]
    std: Float[AnyArray, "rows *targets"] | None = None
    quantiles: Float[AnyArray, "rows *targets levels"] | None = None


class Regressor(RegressorMixin, InspectedEstimator):
    """The methods of an estimator of numbers. With several targets, axis 1 runs over them."""

    label_scaling_: Scaling
    residuals_: ResidualQuantiles
    """Against the model's own standard deviation. The floor is in the labels' units."""
    regressors_: list["Regressor"]
    _rate_errors: RateErrors
    """After a fit with an offset that is a logarithm, they take the place of `residuals_`."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _attributes(self, rows: Rows) -> dict[str, object]:
        targets = several_targets(rows.y)
        return self._of_one_target(rows) if targets is None else of_each_target(self, rows, targets)

    def _of_one_target(self, rows: Rows) -> dict[str, object]:
        return super()._attributes(rows)

    def _offset(self, offset: ArrayLike | None, n_rows: int) -> Offset:
        """Check a user's offsets. None means 0."""
        return Offset(np.zeros(1), power=None)

    def _feature_shares(self) -> np.ndarray:
        if not hasattr(self, "regressors_"):
            return super()._feature_shares()
        return np.mean([each._feature_shares() for each in self.regressors_], 0)

    def _labels(
        self,
        y: np.ndarray,
        weight: np.ndarray | None,
        continues: bool,
        classes: ArrayLike | None = None,
    ) -> Labels:
        scaling = self.label_scaling_ if continues else None
        return as_scaled(y, weight, getattr(self, "likelihood", None), scaling)

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.label_scaling_.restore(predictions)

    def _expectation(self, features: AnyArray) -> AnyArray:
        return self._summary(features).mean

    def _summary(
        self, features: AnyArray, levels: AnyArray | None = None, offset: ArrayLike | None = None
    ) -> Summary:
        """Return the means. With levels, add the standard deviations, and any quantiles.

        Every way to predict calls this. For features in NumPy it works in float64.
        """
        if hasattr(self, "regressors_"):
            by_target = [each._summary(features, levels, offset) for each in self.regressors_]
            return jax.tree.map(
                lambda *arrays: array_namespace(arrays).stack(arrays, 1), *by_target
            )
        known = self._offset(offset, features.shape[0])
        predictive = predictive_of(self._model, features, with_std=levels is not None)
        if on_host(predictive):
            predictive = jax.tree.map(lambda values: np.asarray(values, float), predictive)
        centre, scale = float(self.label_scaling_.centre[0]), float(self.label_scaling_.scale[0])
        mean = centre + scale * predictive.point
        if levels is None:
            return Summary(known.add(mean))

        if hasattr(self, "_rate_errors"):
            residuals, std = (
                self._rate_errors.residuals,
                self._rate_errors.std(features, mean, known),
            )
        else:
            residuals = self.residuals_
            std = scale * float(residuals.scale) * required(predictive.std)
        summary = Summary(known.add(mean), std if known.power is None else known.add(std))
        if levels is _NO_LEVELS:
            return summary
        rows, device = check_features(self._model, features)
        own = None if known.power is not None else self._model.quantiles(rows, levels, device)
        if own is None:
            return summary._replace(
                quantiles=known.add(residuals.label_quantiles(mean, std, levels))
            )
        quantiles = np.maximum(centre + scale * np.asarray(own, float), residuals.floor)
        return summary._replace(quantiles=known.add(quantiles))

    def _predict(
        self, X: TableLike, return_std: bool, offset: ArrayLike | None = None
    ) -> AnyArray | tuple[AnyArray, AnyArray]:
        mean, std, _ = self._summary(self._features(X), _NO_LEVELS if return_std else None, offset)
        return mean if std is None else (mean, std)

    def _quantiles(
        self, X: TableLike, levels: AnyArray, offset: ArrayLike | None = None
    ) -> Float[np.ndarray, "rows *targets levels"]:
        return np.asarray(self._summary(self._features(X), levels, offset).quantiles)

    def as_function(self, return_std: bool = False) -> Callable[[AnyArray], PyTree]:
        """Return a pure function of the features of `encode`, which gives what `predict` gives.

        It runs under `jit` and `vmap`, and under `jax.export` with any number of rows. A later fit
        does not change it. Any offset is 0.
        """
        if not return_std:
            return super().as_function()
        return self._frozen(lambda model, features: model._summary(features, _NO_LEVELS)[:2])

    def predict(
        self, X: TableLike, return_std: bool = False
    ) -> AnyArray | tuple[AnyArray, AnyArray]:
        """Return a table's (n_rows,) means, and with `return_std` their standard deviations too."""
        return self._predict(X, return_std)

    def predict_quantiles(
        self, X: TableLike, levels: ArrayLike
    ) -> Float[np.ndarray, "rows levels"]:
        """Return (n_rows, len(levels)) quantiles of a new label, for levels from 0.001 to 0.999.

        They have the skew of the errors on rows left out, and are at least zero if all labels were.
        """
        return self._quantiles(X, check_levels(levels))

    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Float[np.ndarray, "rows 2"]:
        """Return (n_rows, 2) quantiles that should hold that share of new labels, up to 0.998."""
        return self._quantiles(X, levels_around(coverage))


def levels_around(coverage: float) -> Float[np.ndarray, "2"]:
    """Return the levels of a central interval."""
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must be between 0 and 1, not {coverage}.")
    levels = np.array([1 - coverage, 1 + coverage]) / 2
    check_levels(np.clip(levels, RESOLUTION, 1 - RESOLUTION))  # which warns of far tails
    return levels
