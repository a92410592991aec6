"""The two regressors."""

import copy
from dataclasses import KW_ONLY, dataclass
from typing import Self, cast

import numpy as np
from jaxtyping import Float
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_array

from jaxrtp._calibration.residuals import check_levels
from jaxrtp._data.dataset import check_censored, prepare
from jaxrtp._estimators.blend import BlendEstimator
from jaxrtp._estimators.forest import TessellationForest
from jaxrtp._estimators.labels import (
    Labels,
    as_scaled,
    check_weights,
    numeric_labels,
)
from jaxrtp._estimators.offsets import Offset, RateErrors
from jaxrtp._estimators.regression import Regressor, levels_around
from jaxrtp._estimators.scores import concordance, metric_of, score_rows
from jaxrtp._estimators.targets import several_targets
from jaxrtp._estimators.training import Rows
from jaxrtp._models.additive.objectives import Objective, follows_shift
from jaxrtp._models.losses import POWER, QUANTILE, Loss, UserLoss
from jaxrtp._numerics.backend import fetch, to_32_bits
from jaxrtp._numerics.types import AnyArray, ArrayLike
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._runtime.devices import default_devices
from jaxrtp._runtime.programs import run_on_device
from jaxrtp._tables.frames import TableLike
from jaxrtp._tables.scaling import Scaling


@dataclass(repr=False, eq=False)
class TessellationRegressor(Regressor, BlendEstimator):
    """A forest, an additive model and the limit for numbers, with quantiles and intervals.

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
        parts_, weights_: Its models and their weights, by name. A forest that was fitted stays
            even at a weight of 0, for its standard deviation.
        oob_score_, n_oob_rows_: The held-out R², and the number of rows that it rests on.
        n_censored_: The censored rows, if `censored` was given.
        validation_score_: The R² on `X_val`, if that was given.
        oob_prediction_: (n_rows,) held-out predictions; NaN for other rows.
        regressors_: After a fit to several targets, a regressor for each, which has its blend.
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
        median = float(np.median(values))
        static = (Objective.of(loss, None),)
        arrays = to_32_bits(values), np.float32(median)
        is_centred = loss.name == "user" and fetch(
            run_on_device(follows_shift, static, default_devices()[0], *arrays)
        )
        return as_scaled(y, weight, scaling=Scaling.shift(median if is_centred else 0))

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        X_val: TableLike = None,
        y_val: ArrayLike | None = None,
        sample_weight_val: ArrayLike | None = None,
        offset_val: ArrayLike | None = None,
    ) -> Self:
        """Fit the parts, and weigh them. If that fails, an earlier fit is left as it was.

        Args:
            X: A table of n_rows rows.
            y: (n_rows,) or (n_rows, n_targets) labels.
            sample_weight: (n_rows,) weights. Only their ratios matter, and zero leaves a row out.
            groups: (n_rows,) names of rows that are held out together, such as one patient's.
            offset: (n_rows,) a known part of each prediction. Under "poisson", "gamma" or
                "tweedie" it is a logarithm, such as that of an exposure. Give it to `predict` too.
            censored: (n_rows,) bool. True says that a label is only a lower bound, such as the
                logarithm of the time for which a patient was followed. The model is then BART, and
                its scores are concordances.
            X_val: Rows of your own, which no part is fitted on. They choose the parts' weights and
                the calibration, and may cut the rounds of boosting back.
            y_val: Their labels.
            sample_weight_val: Their weights.
            offset_val: Their offsets.

        Returns:
            The estimator.

        Raises:
            ValueError: If a setting, a cell, a label, a weight or an offset cannot be used.
        """
        validation = Rows.to_validate(X_val, y_val, sample_weight_val)
        if (offset_val is not None) != (offset is not None and validation is not None):
            raise ValueError("offset_val is needed with both offset and X_val, and only then.")
        validation = validation and validation._replace(offset=offset_val)
        rows = Rows(X, y, sample_weight, groups, offset=offset, validation=validation)
        if censored is None:
            return self._fit(rows)
        if offset is not None or validation or several_targets(y) is not None or self.loss:
            raise ValueError("censored takes one target, and no offset, loss or validation set.")
        marks = np.asarray(check_censored(np.asarray(censored), len(np.asarray(y))))
        attributes = self._attributes(rows._replace(censored=marks))
        held_out = cast(np.ndarray, attributes["oob_prediction_"])
        score = concordance(y, held_out, marks, sample_weight)
        return self._store(attributes | {"oob_score_": score, "n_censored_": int(marks.sum())})

    def _offset(self, offset: ArrayLike | None, n_rows: int) -> Offset:
        loss = self._loss()
        return (
            Offset(np.zeros(1), loss.power) if offset is None else Offset.of(offset, n_rows, loss)
        )

    def _of_one_target(self, rows: Rows) -> dict[str, object]:
        """Fit to the labels at an offset of 0. Then put the offsets back, to judge the fit."""
        if rows.offset is None:
            return super()._of_one_target(rows)
        offset, y = self._offset_and_labels(rows)
        at_zero = self._at_offset_zero(rows)
        validation = rows.validation and self._at_offset_zero(rows.validation)
        attributes = super()._of_one_target(at_zero._replace(validation=validation))

        held_out = cast(np.ndarray, attributes["oob_prediction_"])
        predictions = offset.add(held_out)
        is_known = ~np.isnan(held_out)
        metric = metric_of(self.oob_score, is_classes=False)
        weight = _weights_of(rows, len(y))[is_known]
        score = score_rows(metric, y[is_known], predictions[is_known], weight)
        attributes |= {"oob_prediction_": predictions, "oob_score_": score}
        if offset.power is None:
            return attributes

        fitted = copy.copy(self)._store(attributes)
        if rows.validation is not None:
            rows = rows.validation
            held_out = np.asarray(fitted.predict(rows.X))
            offset, y = self._offset_and_labels(rows)
        weight = _weights_of(rows, len(y))
        rates = prepare(
            fitted._features(rows.X),
            to_32_bits(offset.remove(y)),
            likelihood=Gaussian(),
            sample_weight=weight / weight.max(),
        )
        return attributes | {"_rate_errors": RateErrors.of(rates, held_out, offset)}

    def _offset_and_labels(self, rows: Rows) -> tuple[Offset, Float[np.ndarray, "rows"]]:
        y = check_array(rows.y, dtype=float, ensure_2d=False, input_name="y").ravel()
        return self._offset(rows.offset, len(y)), y

    def _at_offset_zero(self, rows: Rows) -> Rows:
        offset, y = self._offset_and_labels(rows)
        targets = None if rows.all_targets is None else offset.remove(rows.all_targets)
        weight = offset.precision * _weights_of(rows, len(y))
        return rows._replace(y=offset.remove(y), weight=weight, offset=None, all_targets=targets)

    def predict(
        self, X: TableLike, return_std: bool = False, *, offset: ArrayLike | None = None
    ) -> AnyArray | tuple[AnyArray, AnyArray]:
        """Return a table's (n_rows,) means, and with `return_std` their standard deviations too.

        An `offset` is as in `fit`. None means 0, which is an exposure of 1.
        """
        return self._predict(X, return_std, offset)

    def predict_quantiles(
        self, X: TableLike, levels: ArrayLike, *, offset: ArrayLike | None = None
    ) -> Float[np.ndarray, "rows *targets levels"]:
        """Return (n_rows, len(levels)) quantiles of a new label, for levels from 0.001 to 0.999.

        They have the skew of the errors on rows left out, and are at least zero if all labels were.
        """
        return self._quantiles(X, check_levels(levels), offset)

    def predict_interval(
        self, X: TableLike, coverage: float = 0.9, *, offset: ArrayLike | None = None
    ) -> Float[np.ndarray, "rows *targets 2"]:
        """Return (n_rows, 2) quantiles that should hold that share of new labels, up to 0.998."""
        return self._quantiles(X, levels_around(coverage), offset)

    def score(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Return the R² of the predictions; or if `censored` was or is given, their concordance."""
        predictions = self.predict(X, offset=offset)
        if censored is None and not hasattr(self, "n_censored_"):
            return r2_score(y, predictions, sample_weight=sample_weight)
        return concordance(y, predictions, censored, sample_weight)

    @available_if(BlendEstimator._is_limit)
    def partial_fit(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Condition the limit on more rows, and learn afresh if they have more than doubled.

        It also learns afresh when a column or the label varies for the first time. For that the
        estimator keeps the rows, in memory alone. Until then it has no `oob_` attributes.

        Args:
            X: A table of n_rows rows.
            y: (n_rows,) labels.
            sample_weight: (n_rows,) weights, relative to the others of the same call.

        Returns:
            The estimator.
        """
        return self._partial_fit(X, y, sample_weight)


def _weights_of(rows: Rows, n_rows: int) -> Float[np.ndarray, "rows"]:
    weight = check_weights(rows.weight, n_rows)
    return np.ones(n_rows) if weight is None else weight


class RandomTessellationForestRegressor(Regressor, TessellationForest):
    """A random tessellation forest for numbers, with a standard deviation and intervals.

    X is an array, a sparse matrix, or a pandas, polars or Arrow table. It may hold numbers, text,
    categories, dates, durations and empty cells. `fit` raises a ValueError for a setting that is
    wrong.

    Args:
        n_estimators: The number of trees.
        preset: One of the paper's forests: "MRTF.i", "uRTF.i", "MRTF", "uRTF", "wMRTF", "wuRTF".
        measure: "auto", "uniform", "mondrian", "sparse" or a measure.
        sampler: "auto", "smc", "prior", "layerwise" or a sampler.
        likelihood: A `Gaussian`, whose prior is for centred and scaled labels; or a likelihood of
            your own, which sees the labels as they are.
        feature_weights: "learned", "variance", or one weight for each feature.
        pca: Whether the features are all the principal components. Alone, it gives `Uniform`
            weighted by their variances, which is the paper's recipe for wide data.
        budget: The time τ at which the process stops, for the scaled features.
        max_cuts: The most cuts in a tree. None never cuts a tree short.
        oob_score: Whether trees leave rows out even under a preset or a named sampler, as they
            do by default. A function of (y, predictions) also becomes the metric of `oob_score_`.
        date_order: "dmy" or "mdy", for text such as 01/02/2024. None finds it from the dates.
        warm_start: Whether `fit` adds trees to those it has, up to `n_estimators`.
        memory: Bytes of working memory. None means half of the device's.
        progress: Whether long work shows a bar, on a terminal or in a notebook.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        forest_: The `Forest`, which takes the features of `encode` and predicts scaled labels.
        measure_, sampler_, holdout_: What it was grown with.
        oob_score_, n_oob_rows_: The held-out R², and the number of rows that it rests on.
        oob_prediction_: (n_rows,) predictions, by the trees that left a row out.
        regressors_: After a fit to several targets, a regressor for each, which has its forest.
        n_features_in_, feature_names_in_, feature_importances_: As in scikit-learn.

    Example:
        >>> from jaxrtp import RandomTessellationForestRegressor
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 1.0, 9.0, 9.0]
        >>> RandomTessellationForestRegressor().fit(X, y).predict([[5.5]]).round().tolist()
        [9.0]
    """
