"""The classifier."""

import math
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from jaxrtp._estimators.base import TessellationForest
from jaxrtp._forest.calibration import capped
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.likelihoods.categorical import Categorical


class RandomTessellationForestClassifier(ClassifierMixin, TessellationForest):
    """A random tessellation forest for classes.

    X is an array, a sparse matrix, or a pandas or polars frame. It may hold numbers, text,
    categories, dates, durations and empty cells.

    Args:
        n_estimators: Trees in the forest.
        preset: One of the paper's forests: "MRTF.i", "uRTF.i", "MRTF", "uRTF", "wMRTF", "wuRTF".
        measure: "auto", "uniform", "mondrian", "sparse" or a measure.
        sampler: "auto", "smc", "prior", "layerwise" or a sampler.
        likelihood: A `Categorical`, to set its prior.
        feature_weights: "learned", "variance", or one weight for each feature.
        pca: Whether the features are all the principal components. Alone, it gives `Uniform`
            weighted by their variances, which is the paper's recipe for wide data.
        budget: As in `fit`, for the scaled features.
        max_cuts: As in `fit`.
        class_weight: "balanced", or a dictionary from classes to weights.
        oob_score: Whether trees leave rows out even under a preset or a named sampler, as they
            do by default. A function of (y, predictions) also becomes the metric of `oob_score_`.
        date_order: "dmy" or "mdy", for text such as 01/02/2024. None finds it from the dates.
        warm_start: Whether `fit` adds trees to those it has, up to `n_estimators`.
        memory: As in `fit`.
        progress: As in `fit`.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        forest_, measure_, sampler_, holdout_: What was fitted, and with what.
        oob_score_, oob_decision_function_: From the trees that left each row out, if any did.
        classes_, n_features_in_, feature_names_in_, feature_importances_: As in scikit-learn.

    Example:
        >>> from jaxrtp import RandomTessellationForestClassifier
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], ["low", "low", "high", "high"]
        >>> RandomTessellationForestClassifier().fit(X, y).predict([[5.5]]).tolist()
        ['high']
    """

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        preset: str | None = None,
        measure: Any = "auto",
        sampler: Any = "auto",
        likelihood: Likelihood | None = None,
        feature_weights: Any = None,
        pca: bool = False,
        budget: float = math.inf,
        max_cuts: int | None = None,
        class_weight: Any = None,
        oob_score: Any = False,
        date_order: str | None = None,
        warm_start: bool = False,
        memory: float | None = None,
        progress: bool = True,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            n_estimators,
            preset=preset,
            measure=measure,
            sampler=sampler,
            likelihood=likelihood,
            feature_weights=feature_weights,
            pca=pca,
            budget=budget,
            max_cuts=max_cuts,
            oob_score=oob_score,
            date_order=date_order,
            warm_start=warm_start,
            memory=memory,
            progress=progress,
            random_state=random_state,
        )
        self.class_weight = class_weight

    def _encode(self, y: np.ndarray, weight: Any) -> tuple[np.ndarray, Any, Likelihood]:
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if self._continues and not np.array_equal(classes, self.classes_):
            raise ValueError(f"warm_start needs the classes of the first fit, {self.classes_}.")
        self.classes_: np.ndarray = classes
        if self.class_weight is not None:
            by_class = compute_class_weight(self.class_weight, classes=classes, y=y)
            if self.class_weight == "balanced" and weight is not None:
                totals = np.bincount(codes, weight)
                by_class = totals.sum() / len(classes) / np.where(totals > 0, totals, np.inf)
            if not np.all(np.isfinite(by_class) & (by_class >= 0)):
                raise ValueError(
                    f"class_weight must be finite and at least 0: {self.class_weight}."
                )
            weight = by_class[codes] * (1 if weight is None else weight)
        likelihood = self.likelihood or Categorical(len(classes))
        if not isinstance(likelihood, Categorical) or likelihood.n_classes != len(classes):
            raise ValueError(f"likelihood must be a Categorical({len(classes)}), not {likelihood}.")
        return codes, weight, likelihood

    def _prior_for(self, y: np.ndarray, weight: Any) -> Likelihood:
        shares = np.maximum(np.bincount(y, capped(weight), len(self.classes_)), 1e-3)
        size = min(1, len(y) / 1000) * min(1, weight.min())
        return Categorical(len(shares), size * shares / shares.sum())

    def _keep_held_out(self, point: np.ndarray, uncertainty: np.ndarray, y: np.ndarray) -> None:
        self.oob_decision_function_, known = _normalised(uncertainty), point >= 0
        metric = self.oob_score if callable(self.oob_score) else accuracy_score
        self.oob_score_ = metric(y[known], self._decode(point[known])) if known.any() else np.nan

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.classes_[predictions]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (n_rows, n_classes) probabilities, in the order of `classes_`."""
        return _normalised(self._predictions(X)[1])

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable class."""
        best = self.predict_proba(X).argmax(1)
        return self._decode(best)


def _normalised(probabilities: np.ndarray) -> np.ndarray:
    return probabilities / probabilities.sum(1, float, keepdims=True)
