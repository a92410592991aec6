"""The blend as a classifier and as a regressor."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from sklearn.utils.metaestimators import available_if

from jaxrtp._estimators.blending import BlendEstimator
from jaxrtp._estimators.labels import (
    Labels,
    as_scaled,
    numeric_labels,
)
from jaxrtp._estimators.tasks import Classifier, Regressor
from jaxrtp._models.additive.objectives import Objective, follows_shift
from jaxrtp._models.blend.fitting import (
    PARTS,
)
from jaxrtp._models.losses import POWER, QUANTILE, Loss, UserLoss
from jaxrtp._numerics.backend import fetch, to_32_bits
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._runtime.devices import default_devices
from jaxrtp._runtime.programs import run_on_device
from jaxrtp._tables.frames import TableLike
from jaxrtp._tables.scaling import Scaling


@dataclass(repr=False, eq=False)
class TessellationClassifier(Classifier, BlendEstimator):
    """A forest, an additive model and the limit for classes, weighed on rows that they left out.

    X is an array, a sparse matrix, or a pandas, polars or Arrow table. It may hold numbers, text,
    categories, dates, durations and empty cells.

    Args:
        parts: Any of "forest", "additive" and "limit". One alone is that model.
        n_estimators: The forest's trees. None means 100, or 40 for numbers beside other parts.
        max_cuts: The most cuts in each of those trees. None never cuts a tree short.
        n_rounds: The additive model's most rounds. None means 500.
        learning_rate: The share of its step that each of its trees takes. None means 0.1.
        depth: The hyperplanes in each of its trees. None means 6, or 8 past 8,192 rows.
        noise: The limit's noise variance, as a share of the labels'. None learns it.
        variance: The variance of the limit's function, likewise.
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
        estimator keeps the rows, in memory alone.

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
class TessellationRegressor(Regressor, BlendEstimator):
    """A forest, an additive model and the limit for numbers, with quantiles and intervals.

    X is an array, a sparse matrix, or a pandas, polars or Arrow table. It may hold numbers, text,
    categories, dates, durations and empty cells.

    Args:
        parts: Any of "forest", "additive" and "limit". One alone is that model.
        n_estimators: The forest's trees. None means 100, or 40 for numbers beside other parts.
        max_cuts: The most cuts in each of those trees. None never cuts a tree short.
        n_rounds: The additive model's most rounds. None means 500.
        learning_rate: The share of its step that each of its trees takes. None means 0.1.
        depth: The hyperplanes in each of its trees. None means 6, or 8 past 8,192 rows.
        noise: The limit's noise variance, as a share of the labels'. None learns it.
        variance: The variance of the limit's function, likewise.
        loss: "poisson", "gamma" and "tweedie" make every prediction positive, and their total that
            of the labels. "absolute_error", "quantile", "huber" or a function from (n_rows,) scores
            and labels to each row's loss leave the additive part alone in the blend, since the
            others estimate the mean. None means "squared_error".
        quantile: The level that the loss "quantile" estimates.
        power: For the loss "tweedie", from 1 (Poisson) to 2 (gamma).
        monotonic_cst: 1 for a column with which the prediction may only rise, -1 for only fall,
            and else 0; as a list, or a dictionary by name or position. It leaves the additive part
            alone in the blend.
        max_time: Seconds after which the fit ends with what it has: the rounds of boosting so far,
            and the other parts if they are done. It always waits for one part, and its compiling.
        oob_score: Whether every row gets a held-out prediction, which takes three more fits.
            Otherwise up to 30% do. A function of (y, predictions) also becomes the metric.
        date_order: "dmy" or "mdy", for text such as 01/02/2024. None finds it from the dates.
        memory: Bytes that the forest may work in. None means half of the device's.
        progress: Whether long work shows a bar, on a terminal or in a notebook.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        blend_: The `Blend`, which takes the features of `encode` and predicts scaled labels.
        parts_, weights_: Its models and their weights, by name. The forest gives most of the
            standard deviation, so it stays even at a weight of 0.
        oob_score_, n_oob_rows_: The held-out R², and the number of rows that it rests on.
        oob_prediction_: (n_rows,) held-out predictions; NaN for other rows.
        n_features_in_, feature_names_in_, feature_importances_: As in scikit-learn.

    Example:
        >>> from jaxrtp import TessellationRegressor
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 1.0, 9.0, 9.0]
        >>> TessellationRegressor(parts=("limit",)).fit(X, y).predict_interval([[5.5]]).shape
        (1, 2)
    """

    _: KW_ONLY
    loss: UserLoss = None
    quantile: float = QUANTILE
    power: float = POWER

    def _loss(self) -> Loss:
        return Loss.of(self.loss, None, self.quantile, self.power)

    def _labels(
        self,
        y: np.ndarray,
        weight: np.ndarray | None,
        continues: bool,
        classes: ArrayLike | None = None,
    ) -> Labels:
        """Keep the labels' units if the loss needs them. Centre them, in float64, if it allows."""
        loss, values = self._loss(), numeric_labels(y)
        loss.require_labels(values, np.ones(len(y), bool) if weight is None else weight > 0)
        if continues or loss.name not in ("tweedie", "user"):
            return super()._labels(y, weight, continues)
        median, static = float(np.median(values)), (Objective.of(loss, None),)
        arrays = to_32_bits(values), np.float32(median)
        is_centred = loss.name == "user" and fetch(
            run_on_device(follows_shift, static, default_devices()[0], *arrays)
        )
        return as_scaled(y, weight, scaling=Scaling.shift(median if is_centred else 0))

    @available_if(BlendEstimator._is_limit)
    def partial_fit(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Condition the limit on more rows, and learn afresh if they have more than doubled.

        It also learns afresh when a column or the label varies for the first time. For that the
        estimator keeps the rows, in memory alone.

        Args:
            X: A table of n_rows rows.
            y: (n_rows,) labels.
            sample_weight: (n_rows,) weights, relative to the others of the same call.

        Returns:
            The estimator.
        """
        return self._partial_fit(X, y, sample_weight)


def estimator_named(name: str, regression: bool) -> BlendEstimator:
    """Return the blend, or one of its parts alone."""
    kind = TessellationRegressor if regression else TessellationClassifier
    return kind(PARTS if name == "blend" else (name,))
