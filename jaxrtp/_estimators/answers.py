"""What classifiers and regressors answer, whichever models they hold."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score

from jaxrtp._estimators.base import TableEstimator
from jaxrtp._estimators.labels import Labels, as_classes, as_scaled
from jaxrtp._forest.calibration import error_scale
from jaxrtp._process.misses import LEVELS
from jaxrtp._tables.scaling import Scaling


class Classifier(ClassifierMixin, TableEstimator):
    class_weight: Any
    classes_: np.ndarray

    def _labels(self, y: np.ndarray, weight: Any, continues: bool) -> Labels:
        labels = as_classes(y, weight, getattr(self, "likelihood", None), self.class_weight)
        if continues and not np.array_equal(labels.fitted["classes_"], self.classes_):
            raise ValueError(f"warm_start needs the classes of the first fit, {self.classes_}.")
        return labels

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.classes_[predictions]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (n_rows, n_classes) probabilities, in the order of `classes_`."""
        return _normalised(self._predictions(X)[1])

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable class."""
        best = self.predict_proba(X).argmax(1)
        return self._decode(best)


class Regressor(RegressorMixin, TableEstimator):
    label_scaling_: Scaling
    error_quantiles_: np.ndarray  # of |error| over the spread that the model gives

    def _labels(self, y: np.ndarray, weight: Any, continues: bool) -> Labels:
        scaling = self.label_scaling_ if continues else None
        return as_scaled(y, weight, getattr(self, "likelihood", None), scaling)

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.label_scaling_.restore(predictions)

    def _summarised(
        self, X: Any, coverage: float, notes: list[str] | None = None
    ) -> tuple[Any, ...]:
        """Return the mean, the standard deviation and the interval's two bounds."""
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must be between 0 and 1, not {coverage}.")
        mean, spread = self._predictions(X, notes)
        mean, spread = self._decode(mean), self.label_scaling_.scale * spread
        half = spread * np.interp(coverage, LEVELS, self.error_quantiles_)
        return mean, spread * error_scale(self.error_quantiles_), mean - half, mean + half

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the (n_rows,) predictive mean, and its calibrated standard deviation if asked."""
        mean, std, *_ = self._summarised(X, 0.9)
        return (mean, std) if return_std else mean

    def predict_interval(self, X: Any, coverage: float = 0.9) -> np.ndarray:
        """Return (n_rows, 2) bounds that should hold that share of new labels, up to 0.999."""
        return np.stack(self._summarised(X, coverage)[2:], 1)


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
