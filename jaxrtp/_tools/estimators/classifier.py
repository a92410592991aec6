"""The classifier."""

import math
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from jaxrtp._functions.prediction import predict_proba
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.likelihoods.categorical import Categorical
from jaxrtp._tools.estimators.base import TessellationForest


class RandomTessellationForestClassifier(ClassifierMixin, TessellationForest):
    """A random tessellation forest for classes. Columns are centred and scaled first.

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
        warm_start: Whether `fit` adds trees to those it has, up to `n_estimators`.
        memory: As in `fit`.
        progress: As in `fit`.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        forest_, measure_, sampler_: What was fitted, and with what.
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
            if not np.all(np.isfinite(by_class) & (by_class >= 0)):
                raise ValueError(
                    f"class_weight must be finite and at least 0: {self.class_weight}."
                )
            weight = by_class[codes] * (1 if weight is None else weight)
        likelihood = self.likelihood or Categorical(len(classes))
        if not isinstance(likelihood, Categorical) or likelihood.n_classes != len(classes):
            raise ValueError(f"likelihood must be a Categorical({len(classes)}), not {likelihood}.")
        return codes, weight, likelihood

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.classes_[predictions]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (n_rows, n_classes) probabilities, in the order of `classes_`."""
        X = self._features(X)
        probabilities = np.asarray(predict_proba(self.forest_, X), float)
        return probabilities / probabilities.sum(1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable class."""
        return self._decode(self.predict_proba(X).argmax(1))
