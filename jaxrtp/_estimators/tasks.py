"""What classifiers and regressors predict, whichever model they hold. In NumPy or JAX."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Shaped
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles, check_levels
from jaxrtp._estimators.base import Rows
from jaxrtp._estimators.inspection import InspectedEstimator
from jaxrtp._estimators.labels import Labels, as_classes, as_scaled
from jaxrtp._estimators.targets import fit_each_target, several_targets
from jaxrtp._models.queries import predictive_of
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.tolerances import RESOLUTION
from jaxrtp._numerics.types import AnyArray, ArrayLike, PyTree, required
from jaxrtp._tables.frames import TableLike
from jaxrtp._tables.scaling import Scaling

Scorer: TypeAlias = Callable[..., float]
"""A function of labels and predictions."""


class Classifier(ClassifierMixin, InspectedEstimator):
    """The methods of an estimator of classes."""

    class_weight: str | Mapping[Hashable, float] | None
    classes_: np.ndarray

    def _labels(
        self,
        y: np.ndarray,
        weight: np.ndarray | None,
        continues: bool,
        classes: ArrayLike | None = None,
    ) -> Labels:
        labels = as_classes(
            y, weight, getattr(self, "likelihood", None), self.class_weight, classes
        )
        if continues and not np.array_equal(np.asarray(labels.fitted["classes_"]), self.classes_):
            raise ValueError(f"warm_start needs the classes of the first fit, {self.classes_}.")
        return labels

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.classes_[predictions]

    def _expectation(self, features: AnyArray) -> AnyArray:
        return predictive_of(self._model, features, with_std=False).expectation

    def predict_proba(self, X: TableLike) -> Float[np.ndarray, "rows classes"]:
        """Return (n_rows, n_classes) probabilities of a table, in the order of `classes_`."""
        return _normalised(self._expectation(self._features(X)))

    def predict(self, X: TableLike) -> Shaped[np.ndarray, "rows"]:
        """Return the (n_rows,) most probable classes of a table's rows."""
        best = self.predict_proba(X).argmax(1)
        return self._decode(best)


class Summary(NamedTuple):
    """A regressor's predictions, in the labels' units."""

    mean: Float[np.ndarray, "rows *targets"]
    std: Float[np.ndarray, "rows *targets"]
    quantiles: Float[np.ndarray, "rows *targets levels"]


class Regressor(RegressorMixin, InspectedEstimator):
    """The methods of an estimator of numbers. With several targets, axis 1 runs over them."""

    label_scaling_: Scaling
    residuals_: ResidualQuantiles
    """Against the model's own standard deviation. The floor is in the labels' units."""
    regressors_: list["Regressor"]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _fit(self, rows: Rows) -> Self:
        targets = several_targets(rows.y)
        return self._fit_model(rows) if targets is None else fit_each_target(self, rows, targets)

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
        return self._moments(features, with_std=False)[0]

    def _moments(self, features: AnyArray, with_std: bool) -> tuple[AnyArray, ...]:
        """Return the means, and the standard deviations if asked, in NumPy or JAX."""
        if hasattr(self, "regressors_"):
            by_target = [each._moments(features, with_std) for each in self.regressors_]
            return jax.tree.map(lambda *a: array_namespace(a).stack(a, 1), *by_target)
        predictive = predictive_of(self._model, features, with_std=with_std)
        centre, scale = float(self.label_scaling_.centre[0]), float(self.label_scaling_.scale[0])
        scaled = predictive.point
        mean = self._decode(np.asarray(scaled)) if on_host(scaled) else centre + scale * scaled
        if not with_std:
            return (mean,)
        return mean, scale * float(self.residuals_.scale) * required(predictive.std)

    def _summary(self, features: np.ndarray, levels: AnyArray) -> Summary:
        if hasattr(self, "regressors_"):
            by_target = [each._summary(features, levels) for each in self.regressors_]
            return jax.tree.map(lambda *arrays: np.stack(arrays, 1), *by_target)
        mean, std = (np.asarray(a, float) for a in predictive_of(self._model, features)[:2])
        std, unbounded = std * self.residuals_.scale, self.residuals_._replace(floor=-np.inf)  # type: ignore[arg-type]
        quantiles = self._decode(unbounded.label_quantiles(mean, std, levels))  # type: ignore[arg-type]
        return Summary(
            mean=self._decode(mean),
            std=self.label_scaling_.scale * std,
            quantiles=np.maximum(quantiles, self.residuals_.floor),
        )

    def as_function(self, return_std: bool = False) -> Callable[[AnyArray], PyTree]:
        """Return a pure function of the features of `encode`, which gives what `predict` gives.

        It runs under `jit` and `vmap`, and under `jax.export` with any number of rows. A later fit
        does not change it.
        """
        if not return_std:
            return super().as_function()
        return self._frozen(lambda estimator, features: estimator._moments(features, True))

    def predict(
        self, X: TableLike, return_std: bool = False
    ) -> AnyArray | tuple[np.ndarray, np.ndarray]:
        """Return a table's (n_rows,) means, and with `return_std` their standard deviations too."""
        features = self._features(X)
        return (
            self._summary(features, np.zeros(0))[:2] if return_std else self._expectation(features)
        )

    def predict_quantiles(
        self, X: TableLike, levels: ArrayLike
    ) -> Float[np.ndarray, "rows levels"]:
        """Return (n_rows, len(levels)) quantiles of a new label, for levels from 0.001 to 0.999.

        They have the skew of the errors on rows left out, and are at least zero if all labels were.
        """
        return self._summary(self._features(X), check_levels(levels)).quantiles

    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Float[np.ndarray, "rows 2"]:
        """Return (n_rows, 2) quantiles that should hold that share of new labels, up to 0.998."""
        return self._summary(self._features(X), levels_around(coverage)).quantiles


def levels_around(coverage: float) -> Float[np.ndarray, "2"]:
    """Return the levels of a central interval."""
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must be between 0 and 1, not {coverage}.")
    levels = np.array([1 - coverage, 1 + coverage]) / 2
    check_levels(np.clip(levels, RESOLUTION, 1 - RESOLUTION))  # which warns of far tails
    return levels


def held_out_scores(
    labels: Labels, held_out: Predictive, metric: Scorer | bool
) -> dict[str, object]:
    """Return the `oob_` attributes."""
    is_known, point = np.asarray(held_out.is_known), np.asarray(held_out.point)
    score = metric if callable(metric) else accuracy_score if labels.n_classes else r2_score
    value = score_rows(
        score,
        labels.original[labels.is_kept][is_known],
        labels.decode(point[is_known]),
        None if labels.weight is None else labels.weight[is_known],
    )
    predictions = _normalised(held_out.expectation) if labels.n_classes else labels.decode(point)
    by_row = np.full((len(labels.is_kept), *predictions.shape[1:]), np.nan)
    by_row[labels.is_kept] = predictions
    name = "oob_decision_function_" if labels.n_classes else "oob_prediction_"
    return {name: by_row, "oob_score_": value, "n_oob_rows_": int(is_known.sum())}


def score_rows(
    metric: Scorer, y: np.ndarray, predictions: np.ndarray, weight: np.ndarray | None
) -> float:
    """Return a metric, with the weights if it takes them; NaN if there are too few rows."""
    is_weighted = weight is not None and "sample_weight" in inspect.signature(metric).parameters
    if len(y) <= (metric is r2_score):
        return np.nan
    return metric(y, predictions, sample_weight=weight) if is_weighted else metric(y, predictions)


def check_oob_score(setting: object) -> None:
    """Raise a TypeError unless an estimator's `oob_score` is a flag or a metric."""
    if not callable(setting) and not isinstance(setting, bool | np.bool_):
        raise TypeError(f"oob_score must be True, False or a metric, not {setting!r}.")


def _normalised(probabilities: AnyArray) -> np.ndarray:
    return np.asarray(probabilities) / np.asarray(probabilities).sum(1, float, keepdims=True)
