"""The blend as a classifier and as a regressor."""

import math
import numbers
import time
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self, cast

import jax
import numpy as np
from jaxtyping import Bool
from sklearn.utils.metaestimators import available_if

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.constraints import MonotonicConstraints
from jaxrtp._data.folds import Folds, folds_of
from jaxrtp._estimators.base import TableEstimator, draw_seed, for_keeping, seed_of
from jaxrtp._estimators.batches import Batches, varying_columns
from jaxrtp._estimators.labels import (
    Labels,
    as_scaled,
    check_weights,
    checked_labels,
    numeric_labels,
)
from jaxrtp._estimators.tasks import Classifier, Regressor, Scorer, check_oob_score, held_out_scores
from jaxrtp._models.additive.objectives import Objective, follows_shift
from jaxrtp._models.blend.blend import Blend
from jaxrtp._models.blend.fitting import (
    PARTS,
    blend_parts,
    check_options,
    check_parts,
    option_names,
)
from jaxrtp._models.interface import Model, PartSettings
from jaxrtp._models.limit.limit import Limit
from jaxrtp._models.losses import POWER, QUANTILE, Loss, UserLoss
from jaxrtp._numerics.backend import fetch, to_32_bits
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._process.likelihoods.categorical import Categorical
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._runtime.devices import default_devices
from jaxrtp._runtime.programs import run_on_device
from jaxrtp._runtime.waiting import progress_bar
from jaxrtp._tables.cells import listing
from jaxrtp._tables.frames import TableLike, as_table
from jaxrtp._tables.scaling import Scaling
from jaxrtp._verbs.posterior import update

_BLEND_STREAM = 3
"""The stream of `seed_`."""

_N_REFITS = 3
"""With `oob_score`, so many more blends leave out the rows that the first did not."""


@dataclass(repr=False, eq=False)
class BlendEstimator(TableEstimator):
    """What the classifier and the regressor share. Their docstrings describe the settings."""

    parts: Sequence[str] = PARTS
    _: KW_ONLY
    n_estimators: int | None = None
    max_cuts: int | None = None
    n_rounds: int | None = None
    learning_rate: float | None = None
    depth: int | None = None
    noise: float | None = None
    variance: float | None = None
    monotonic_cst: MonotonicConstraints = None
    max_time: float | None = None
    oob_score: bool | Scorer = False
    date_order: str | None = None
    memory: float | None = None
    progress: bool = True
    random_state: int | np.random.RandomState | None = None

    @property
    def _model(self) -> Blend:
        return self.blend_

    @property
    def parts_(self) -> dict[str, Model]:
        """The models in use by name, which take the features of `encode`."""
        parts = self._model.parts
        return {name: parts[name] for name in self._model.part_names if name in parts}

    @property
    def weights_(self) -> dict[str, float]:
        """Each part's weight by name; 0 if it could not help or could not be afforded."""
        # Through text, so that a twentieth is 0.05 and not its nearest float32.
        weights = np.asarray(self._model.weights).astype(str).astype(float)
        return dict(zip(self._model.part_names, weights.tolist(), strict=True))

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the parts, and weigh them. If that fails, an earlier fit is left as it was.

        Args:
            X: A table of n_rows rows.
            y: (n_rows,) labels.
            sample_weight: (n_rows,) weights. Only their ratios matter, and zero leaves a row out.
            groups: (n_rows,) names of rows that are held out together, such as one patient's.

        Returns:
            The estimator.

        Raises:
            ValueError: If a setting, a cell, a label or a weight cannot be used.
        """
        return self._fit(X, y, sample_weight, groups, None)

    def _fit(
        self,
        X: TableLike,
        y: ArrayLike,
        weight: ArrayLike | None,
        groups: ArrayLike | None,
        classes: ArrayLike | None,
    ) -> Self:
        deadline = time.monotonic() + self._seconds_for_each_blend()
        check_oob_score(self.oob_score)
        training, number = (
            self._training(X, y, weight, groups, classes=classes),
            draw_seed(self.random_state),
        )
        settings = PartSettings(
            loss=self._loss(),
            memory=self.memory,
            directions=training.directions,
            options=check_options({name: getattr(self, name, None) for name in option_names()}),
            deadline=deadline,
        )
        names = check_parts(self.parts, settings)
        labels, seed = training.labels, seed_of(number, _BLEND_STREAM)
        likelihood = Categorical(labels.n_classes) if labels.n_classes else Gaussian()
        data = training.dataset(likelihood)
        folds = folds_of(seed, data)
        with progress_bar("Fitting the parts", self.progress):
            blend, held_out = blend_parts(seed, data, folds, names, settings)
            for rows in _unpredicted_folds(held_out, folds) if self.oob_score else ():
                rest = training.dataset(likelihood, mask=~rows)
                settings = settings._replace(
                    deadline=settings.deadline + self._seconds_for_each_blend()
                )
                refit = blend_parts(seed, rest, folds_of(seed, rest), names, settings).model
                held_out = _where_rows(
                    rows, refit.predictive(data.X, default_devices()[0], with_std=True), held_out
                )
        fitted = training.fitted | held_out_scores(labels, held_out, self.oob_score)
        if not labels.n_classes:
            scale, floor = to_32_bits(1.0), to_32_bits(labels.floor)
            fitted["residuals_"] = blend.residuals._replace(scale=scale, floor=floor)
        if self._is_limit() and groups is None:
            fitted["_batches"] = Batches.of(X, y, weight)
        return self._store(fitted | {"blend_": for_keeping(blend), "seed_": number})

    def _seconds_for_each_blend(self) -> float:
        if self.max_time is None:
            return math.inf
        if not (isinstance(self.max_time, numbers.Real) and self.max_time > 0):
            raise ValueError(f"max_time must be None or seconds above 0, not {self.max_time!r}.")
        return self.max_time / (1 + _N_REFITS * bool(self.oob_score))

    def _loss(self) -> Loss:
        return Loss()

    def _closes_gaps(self) -> bool:
        return self.parts in ("forest", ("forest",), ["forest"])

    def _is_limit(self) -> bool:
        return self.parts in ("limit", ("limit",), ["limit"])

    def _warn_if_unlearnable(self, X: TableLike, y: np.ndarray) -> None:
        """Warn of what varies only now, in an estimator that does not have its earlier rows."""
        is_new = self.encoding_.unused & varying_columns(as_table(X))
        limit, names = cast(Limit, self.parts_["limit"]), np.array(self._names())[is_new].tolist()
        names += ["the label"] * bool(np.ptp(limit.y[limit.weight > 0]) == 0 < np.ptp(y))
        if names:
            warnings.warn(
                f"partial_fit cannot learn {listing(names)}, which the first fit found nothing in. "
                "This estimator came from a file or had groups, so call fit on all the rows.",
                stacklevel=4,
            )

    def _partial_fit(
        self, X: TableLike, y: ArrayLike, weight: ArrayLike | None, classes: ArrayLike | None = None
    ) -> Self:
        if not hasattr(self, "blend_"):
            return self._fit(X, y, weight, None, classes)
        features, y = self._features(X), checked_labels(X, y)
        labels = self._labels(
            y, check_weights(weight, len(y)), True, getattr(self, "classes_", None)
        )
        fitted: dict[str, object] = {}
        if hasattr(self, "_batches"):
            fitted["_batches"] = batches = self._batches.joined(Batches.of(X, y, weight))
            if batches.is_stale(self._batches):
                return self._fit(
                    batches.table, batches.y, batches.weight, None, getattr(self, "classes_", None)
                )
        else:
            self._warn_if_unlearnable(X, labels.y)
        blend = update(self._model, features[labels.is_kept], labels.y, sample_weight=labels.weight)
        fitted["blend_"] = jax.device_get(blend)
        if not labels.n_classes:
            fitted["residuals_"] = self.residuals_._replace(
                floor=np.minimum(self.residuals_.floor, labels.floor)
            )
        self.__dict__.update(fitted)
        return self


def _unpredicted_folds(held_out: Predictive, folds: Folds) -> list[Bool[np.ndarray, "rows"]]:
    """Cut the rows that have no held-out prediction into folds of whole groups."""
    position = np.asarray(folds.position)
    is_missing = ~np.asarray(held_out.is_known) & (position < 1)
    groups = np.array_split(np.unique(position[is_missing]), _N_REFITS)
    return [is_missing & np.isin(position, some) for some in groups if len(some)]


def _where_rows(rows: Bool[np.ndarray, "rows"], new: Predictive, old: Predictive) -> Predictive:
    return jax.tree.map(lambda a, b: np.where(rows, a.T, b.T).T, new, old)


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
