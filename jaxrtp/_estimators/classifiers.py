"""The two classifiers, and what they predict whichever model they hold."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Shaped
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if

from jaxrtp._estimators.blend import BlendEstimator
from jaxrtp._estimators.forest import TessellationForest
from jaxrtp._estimators.inspection import InspectedEstimator
from jaxrtp._estimators.labels import Labels, as_classes
from jaxrtp._estimators.scores import normalised
from jaxrtp._models.queries import predictive_of
from jaxrtp._numerics.types import AnyArray, ArrayLike
from jaxrtp._tables.frames import TableLike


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
        return normalised(self._expectation(self._features(X)))

    def predict(self, X: TableLike) -> Shaped[np.ndarray, "rows"]:
        """Return the (n_rows,) most probable classes of a table's rows."""
        best = self.predict_proba(X).argmax(1)
        return self._decode(best)


@dataclass(repr=False, eq=False)
class TessellationClassifier(Classifier, BlendEstimator):
    """A forest, an additive model and the limit for classes, weighed on rows that they left out.

    X is an array, a sparse matrix, or a pandas, polars or Arrow table. It may hold numbers, text,
    categories, dates, durations and empty cells.

    Args:
        parts: Any of "forest", "additive", "limit" and "bart". One alone is that model. None
            means those of the first three that repay their time, and any whose settings are given.
        n_estimators: The forest's trees. None means 100, or 40 for numbers beside other parts.
        max_cuts: The most cuts in each of those trees. None never cuts a tree short.
        n_rounds: The additive model's most rounds. None means 500, or up to 1,500 on large tables.
        learning_rate: The share of its step that its tree takes in round 100. None means 0.1, and
            the share then rises from 0.06 in the first round to 0.25.
        depth: The hyperplanes in each of its trees. None means 6, or 8 past 8,192 rows.
        noise: The limit's noise variance, as a share of the labels'. None learns it.
        variance: The variance of the limit's function, likewise.
        n_chains: BART's chains. None means 4.
        n_sweeps: The sweeps of each. None means 375.
        monotonic_cst: For two classes: 1 for a column with which the second's probability may only
            rise, -1 for only fall, and else 0; as a list, or a dictionary by name or position. It
            leaves the additive part alone in the blend.
        class_weight: "balanced", or a dictionary from classes to weights.
        max_time: Seconds after which the fit ends with what it has: the rounds of boosting so far,
            and the other parts if they are done. It always waits for one part, and its compiling.
        oob_score: Whether every row gets a held-out prediction, which takes three more fits.
            Otherwise up to 30% do. A function of (y, predictions) also becomes the metric.
        date_order: "dmy" or "mdy", for text such as 01/02/2024. None finds it from the dates.
        memory: Bytes that the forest may work in. None means half of the device's.
        progress: Whether long work shows a bar, on a terminal or in a notebook.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        blend_: The `Blend`, which takes the features of `encode`.
        parts_, weights_: Its models and their weights, by name.
        oob_score_, n_oob_rows_: The held-out accuracy, and the number of rows that it rests on.
        validation_score_: The accuracy on `X_val`, if that was given.
        oob_decision_function_: (n_rows, n_classes) held-out probabilities; NaN for other rows.
        classes_, n_features_in_, feature_names_in_, feature_importances_: As in scikit-learn.

    Example:
        >>> from jaxrtp import TessellationClassifier
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], ["low", "low", "high", "high"]
        >>> TessellationClassifier(parts=("limit",)).fit(X, y).predict([[5.5]]).tolist()
        ['high']
    """

    _: KW_ONLY
    class_weight: str | Mapping[Hashable, float] | None = None

    @available_if(BlendEstimator._is_limit)
    def partial_fit(
        self,
        X: TableLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Condition the limit on more rows, and learn afresh if they have more than doubled.

        It also learns afresh when a column or the label varies for the first time. For that the
        estimator keeps the rows, in memory alone. Until then it has no `oob_` attributes.

        Args:
            X: A table of n_rows rows.
            y: (n_rows,) labels.
            classes: In the first call, all that will come, if the first rows may lack some.
            sample_weight: (n_rows,) weights, relative to the others of the same call.

        Returns:
            The estimator.
        """
        return self._partial_fit(X, y, sample_weight, classes)


@dataclass(repr=False, eq=False)
class RandomTessellationForestClassifier(Classifier, TessellationForest):
    """A random tessellation forest for classes.

    X is an array, a sparse matrix, or a pandas, polars or Arrow table. It may hold numbers, text,
    categories, dates, durations and empty cells. `fit` raises a ValueError for a setting that is
    wrong.

    Args:
        n_estimators: The number of trees.
        preset: One of the paper's forests: "MRTF.i", "uRTF.i", "MRTF", "uRTF", "wMRTF", "wuRTF".
        measure: "auto", "uniform", "mondrian", "sparse" or a measure.
        sampler: "auto", "smc", "prior", "layerwise" or a sampler.
        likelihood: A `Categorical`, to set its prior.
        feature_weights: "learned", "variance", or one weight for each feature.
        pca: Whether the features are all the principal components. Alone, it gives `Uniform`
            weighted by their variances, which is the paper's recipe for wide data.
        budget: The time τ at which the process stops, for the scaled features.
        max_cuts: The most cuts in a tree. None never cuts a tree short.
        class_weight: "balanced", or a dictionary from classes to weights.
        oob_score: Whether trees leave rows out even under a preset or a named sampler, as they
            do by default. A function of (y, predictions) also becomes the metric of `oob_score_`.
        date_order: "dmy" or "mdy", for text such as 01/02/2024. None finds it from the dates.
        warm_start: Whether `fit` adds trees to those it has, up to `n_estimators`.
        memory: Bytes of working memory. None means half of the device's.
        progress: Whether long work shows a bar, on a terminal or in a notebook.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        forest_: The `Forest`, which takes the features of `encode`.
        measure_, sampler_, holdout_: What it was grown with.
        oob_score_, n_oob_rows_: The held-out accuracy, and the number of rows that it rests on.
        oob_decision_function_: (n_rows, n_classes) probabilities, by the trees that left a row out.
        classes_, n_features_in_, feature_names_in_, feature_importances_: As in scikit-learn.

    Example:
        >>> from jaxrtp import RandomTessellationForestClassifier
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], ["low", "low", "high", "high"]
        >>> RandomTessellationForestClassifier().fit(X, y).predict([[5.5]]).tolist()
        ['high']
    """

    _: KW_ONLY
    class_weight: str | Mapping[Hashable, float] | None = None
