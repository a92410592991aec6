"""What classifiers and regressors answer, whichever models they hold."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score

from jaxrtp._calibration.residuals import Misses, check_levels
from jaxrtp._estimators.base import TableEstimator
from jaxrtp._estimators.labels import Labels, as_classes, as_scaled
from jaxrtp._numerics.backend import on_host
from jaxrtp._tables.scaling import Scaling


class Classifier(ClassifierMixin, TableEstimator):
    class_weight: Any
    classes_: np.ndarray

    def _labels(self, y: np.ndarray, weight: Any, continues: bool, classes: Any = None) -> Labels:
        labels = as_classes(
            y, weight, getattr(self, "likelihood", None), self.class_weight, classes
        )
        if continues and not np.array_equal(labels.fitted["classes_"], self.classes_):
            raise ValueError(f"warm_start needs the classes of the first fit, {self.classes_}.")
        return labels

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.classes_[predictions]

    def _values(self, features: Any) -> Any:
        return self._predict(features)[1]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (n_rows, n_classes) probabilities, in the order of `classes_`."""
        return _normalised(self._predictions(X)[1])

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable class."""
        best = self.predict_proba(X).argmax(1)
        return self._decode(best)


class Regressor(RegressorMixin, TableEstimator):
    label_scaling_: Scaling
    misses_: Misses  # against the spread that `_predict` gives; the floor is in the labels' units

    def _labels(self, y: np.ndarray, weight: Any, continues: bool, classes: Any = None) -> Labels:
        scaling = self.label_scaling_ if continues else None
        return as_scaled(y, weight, getattr(self, "likelihood", None), scaling)

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.label_scaling_.restore(predictions)

    def _values(self, features: Any) -> Any:
        centre, scale = float(self.label_scaling_.centre[0]), float(self.label_scaling_.scale[0])
        mean = self._predict(features, False)[0]
        return self._decode(mean) if on_host(mean) else centre + scale * mean

    def _summarised(self, X: Any, levels: Any, notes: list[str] | None = None) -> tuple[Any, ...]:
        """Return the mean, the standard deviation and the quantiles."""
        mean, spread = (np.asarray(part, float) for part in self._predictions(X, notes))
        std, scale = spread * self.misses_.scale, self.label_scaling_.scale
        quantiles = self._decode(self.misses_._replace(floor=-np.inf).quantiles(mean, std, levels))
        return self._decode(mean), scale * std, np.maximum(quantiles, self.misses_.floor)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the (n_rows,) predictive mean, and its calibrated standard deviation if asked."""
        return (
            self._summarised(X, np.zeros(0))[:2] if return_std else self._values(self._features(X))
        )

    def predict_quantiles(self, X: Any, levels: Any) -> np.ndarray:
        """Return (n_rows, len(levels)) quantiles of a new label, for levels from 0.001 to 0.999.

        They have the skew of the errors on rows left out, and are at least zero if all labels were.
        """
        return self._summarised(X, check_levels(levels))[2]

    def predict_interval(self, X: Any, coverage: float = 0.9) -> np.ndarray:
        """Return (n_rows, 2) quantiles that should hold that share of new labels, up to 0.998."""
        return self._summarised(X, levels_around(coverage))[2]


def levels_around(coverage: float) -> np.ndarray:
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must be between 0 and 1, not {coverage}.")
    return np.array([1 - coverage, 1 + coverage]) / 2


def held_out_scores(labels: Labels, point: Any, uncertainty: Any, metric: Any) -> dict[str, Any]:
    """Return the `oob_` attributes. The predictions are -1 or NaN for rows that have none."""
    known = point >= 0 if labels.n_classes else ~np.isnan(point)
    metric = metric if callable(metric) else accuracy_score if labels.n_classes else r2_score
    score = np.nan
    if known.sum() > (labels.n_classes is None):
        score = metric(labels.given[labels.kept][known], labels.decode(point[known]))
    own = _normalised(uncertainty) if labels.n_classes else labels.decode(point)
    everywhere = np.full((len(labels.kept), *own.shape[1:]), np.nan)
    everywhere[labels.kept] = own
    name = "oob_decision_function_" if labels.n_classes else "oob_prediction_"
    return {name: everywhere, "oob_score_": score}


def _normalised(probabilities: np.ndarray) -> np.ndarray:
    return probabilities / probabilities.sum(1, float, keepdims=True)
