"""How an estimator fits a blend: its settings, and adding rows to the limit."""

import copy
import functools
import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self, cast

import jax
import numpy as np
from jaxtyping import Bool

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.constraints import MonotonicConstraints
from jaxrtp._data.dataset import Dataset, prepare
from jaxrtp._data.folds import Folds, folds_of
from jaxrtp._estimators.base import MAX_SAMPLED_ROWS, Fitted, TableEstimator, draw_seed, seed_of
from jaxrtp._estimators.batches import Batches, varying_columns
from jaxrtp._estimators.labels import (
    Labels,
    check_weights,
    checked_labels,
    relative_to_mean,
)
from jaxrtp._estimators.scores import Scorer
from jaxrtp._estimators.targets import several_targets
from jaxrtp._estimators.training import Features, Rows, Training
from jaxrtp._models.blend.blend import Blend
from jaxrtp._models.blend.fitting import blend_parts, fit_blend
from jaxrtp._models.blend.parts import check_options, check_parts, option_names
from jaxrtp._models.interface import Model, PartSettings
from jaxrtp._models.limit.limit import Limit
from jaxrtp._models.losses import Loss
from jaxrtp._models.registry import part_named, part_names
from jaxrtp._numerics.types import ArrayLike, PyTree, Scalar
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._runtime.devices import default_devices
from jaxrtp._runtime.waiting import progress_bar
from jaxrtp._runtime.warning_filters import warn_caller
from jaxrtp._tables.cells import listing
from jaxrtp._tables.frames import TableLike, as_table
from jaxrtp._verbs.posterior import update

_BLEND_STREAM = 3
"""The stream of `seed_`."""

_OUTDATED = (
    "oob_score_",
    "oob_prediction_",
    "oob_decision_function_",
    "n_oob_rows_",
    "validation_score_",
    "_mean_prediction",
)
"""What no longer holds once the limit has seen more rows."""

_N_REFITS = 3
"""With `oob_score`, so many more blends leave out the rows that the first did not."""


@dataclass(repr=False, eq=False)
class BlendEstimator(TableEstimator):
    """What the classifier and the regressor share. Their docstrings describe the settings."""

    parts: Sequence[str] | None = None
    _: KW_ONLY
    n_estimators: int | None = None
    max_cuts: int | None = None
    n_rounds: int | None = None
    learning_rate: float | None = None
    depth: int | None = None
    noise: float | None = None
    variance: float | None = None
    n_chains: int | None = None
    n_sweeps: int | None = None
    monotonic_cst: MonotonicConstraints = None
    max_time: float | None = None
    oob_score: bool | Scorer = False
    date_order: str | None = None
    memory: float | None = None
    progress: bool = True
    random_state: int | np.random.RandomState | None = None

    _model_name = "blend_"

    @property
    def parts_(self) -> dict[str, Model]:
        """The models in use by name, which take the features of `encode`."""
        blend = cast(Blend, self._model)
        return {name: blend.parts[name] for name in blend.part_names if name in blend.parts}

    @property
    def weights_(self) -> dict[str, float]:
        """Each part's weight by name; 0 if it could not help or could not be afforded."""
        # Through text, so that a twentieth is 0.05 and not its nearest float32.
        blend = cast(Blend, self._model)
        weights = np.asarray(blend.weights).astype(str).astype(float)
        return dict(zip(blend.part_names, weights.tolist(), strict=True))

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        X_val: TableLike = None,
        y_val: ArrayLike | None = None,
        sample_weight_val: ArrayLike | None = None,
    ) -> Self:
        """Fit the parts, and weigh them. If that fails, an earlier fit is left as it was.

        Args:
            X: A table of n_rows rows.
            y: (n_rows,) labels.
            sample_weight: (n_rows,) weights. Only their ratios matter, and zero leaves a row out.
            groups: (n_rows,) names of rows that are held out together, such as one patient's.
            X_val: Rows of your own, which no part is fitted on. They choose the parts' weights and
                the calibration, and may cut the rounds of boosting back.
            y_val: Their labels.
            sample_weight_val: Their weights.

        Returns:
            The estimator.

        Raises:
            ValueError: If a setting, a cell, a label or a weight cannot be used.
        """
        validation = Rows.to_validate(X_val, y_val, sample_weight_val)
        return self._fit(Rows(X, y, sample_weight, groups, validation=validation))

    def _fit_features(self, training: Training, rows: Rows) -> Fitted:
        seconds = self._seconds_for_each_blend(rows)
        number = draw_seed(self.random_state)
        settings = PartSettings(
            loss=self._loss(),
            memory=self.memory,
            directions=training.directions,
            options=self._options(),
            deadline=training.began + seconds,
        )
        names = check_parts(self._parts_for(rows), settings)
        seed = seed_of(number, _BLEND_STREAM)
        likelihood = training.labels.likelihood
        censored = None if rows.censored is None else rows.censored[training.labels.is_kept]
        data = training.dataset(likelihood).censor(censored)
        folds, validation = folds_of(seed, data), None
        if rows.validation is not None:
            encoder = copy.copy(self)._store(training.fitted)
            validation = encoder._new_data(rows.validation, likelihood)

        with progress_bar("Fitting the parts", self.progress):
            blend, held_out = blend_parts(seed, data, folds, names, settings, validation)
            for fold in _unpredicted_folds(held_out, folds) if self.oob_score else ():
                rest = training.dataset(likelihood, mask=~fold).censor(censored)
                settings = settings._replace(deadline=settings.deadline + seconds)
                refit, _ = blend_parts(
                    seed, rest, folds_of(seed, rest), names, settings, validation
                )
                of_fold = refit.predictive(data.X, default_devices()[0], with_std=True)
                held_out = _where_rows(fold, of_fold, held_out)

        attributes: dict[str, object] = {"seed_": number}
        extras = rows.groups, rows.validation, rows.all_targets
        if self._is_limit() and all(extra is None for extra in extras):
            attributes["_batches"] = Batches.of(rows.X, rows.y, rows.weight)
        return Fitted(blend, held_out, attributes)

    def _parts_for(self, rows: Rows) -> Sequence[str] | None:
        """Return the parts. For censored rows the default is those that can take them."""
        if rows.censored is None:
            return self.parts
        able = tuple(name for name in part_names() if part_named(name).takes_censoring)
        if check_parts(self.parts, PartSettings()) not in (None, able):
            raise ValueError(f"censored needs parts={able}, not {self.parts!r}.")
        return able

    def _batch_arguments(
        self, n_rows: int, features: Sequence[Features]
    ) -> dict[str, PyTree] | None:
        names = "loss", "monotonic_cst", "class_weight", "max_time", "date_order"
        if any(getattr(self, name, None) is not None for name in names):
            return None
        parts = check_parts(self.parts, PartSettings())
        options = self._options() or None
        return {"model": functools.partial(fit_blend, parts=parts, options=options)}

    def _options(self) -> dict[str, Scalar]:
        return check_options({name: getattr(self, name, None) for name in option_names()})

    def _new_data(self, rows: Rows, likelihood: Likelihood) -> Dataset:
        """Return a validation set in the terms of the fit."""
        try:
            features = self._features(rows.X)
            y = checked_labels(as_table(rows.X), rows.y)
            weight = check_weights(rows.weight, len(y))
            classes = getattr(self, "classes_", None)
            labels = self._labels(y, weight, True, classes)
        except ValueError as error:
            raise ValueError(f"In the validation set: {error}") from None
        X = features[labels.is_kept]
        return prepare(X, labels.y, likelihood=likelihood, sample_weight=labels.weight)

    def _seconds_for_each_blend(self, rows: Rows) -> float:
        if self.max_time is None:
            return math.inf
        if not (isinstance(self.max_time, numbers.Real) and self.max_time > 0):
            raise ValueError(f"max_time must be None or seconds above 0, not {self.max_time!r}.")
        n_targets = 1 if rows.all_targets is None else rows.all_targets.shape[1]
        return self.max_time / n_targets / (1 + _N_REFITS * bool(self.oob_score))

    def _loss(self) -> Loss:
        return Loss()

    def _is_limit(self) -> bool:
        return self.parts in ("limit", ("limit",), ["limit"])

    def _warn_if_unlearnable(self, X: TableLike, y: np.ndarray) -> None:
        """Warn of what varies only now, in an estimator that does not have its earlier rows."""
        is_new = self.encoding_.unused & varying_columns(as_table(X))
        limit = cast(Limit, self.parts_["limit"])
        names = np.array(self._names())[is_new].tolist()
        names += ["the label"] * bool(np.ptp(limit.y[limit.weight > 0]) == 0 < np.ptp(y))
        if names:
            warn_caller(
                f"partial_fit cannot learn {listing(names)}, which the first fit found nothing in. "
                "This estimator was stored or had groups, so call fit on all the rows."
            )

    def _partial_fit(
        self, X: TableLike, y: ArrayLike, weight: ArrayLike | None, classes: ArrayLike | None = None
    ) -> Self:
        if hasattr(self, "regressors_") or several_targets(y) is not None:
            raise ValueError("partial_fit takes one target. For several, call fit on all the rows.")
        if not hasattr(self, "blend_"):
            return self._fit(Rows(X, y, weight, classes=classes))
        known = getattr(self, "classes_", None)
        if classes is not None and not np.array_equal(np.unique(classes), np.asarray(known)):
            raise ValueError(f"classes is {classes}, but in the first call it was {known}.")
        X = self._table(X)
        features, y = self._features(X), checked_labels(X, y)
        labels = self._later_labels(y, check_weights(weight, len(y)))
        fitted: dict[str, object] = {}
        if hasattr(self, "_batches"):
            fitted["_batches"] = batches = self._batches.joined(Batches.of(X, y, weight))
            if batches.is_stale(self._batches):
                return self._fit(Rows(batches.table, batches.y, batches.weight, classes=known))
        else:
            self._warn_if_unlearnable(X, labels.y)
        blend = update(self._model, features[labels.is_kept], labels.y, sample_weight=labels.weight)
        fitted["blend_"] = jax.device_get(blend)
        if not labels.n_classes:
            fitted["residuals_"] = self.residuals_._replace(
                floor=np.minimum(self.residuals_.floor, labels.floor)
            )
        fitted |= {"_sample": self._sample_with(features[labels.is_kept], labels.y), "_shares": {}}
        self.__dict__ = {k: v for k, v in vars(self).items() if k not in _OUTDATED} | fitted
        return self

    def _later_labels(self, y: np.ndarray, weight: np.ndarray | None) -> Labels:
        """Return a batch's labels. Its classes weigh what they did in the fit, whichever it has."""
        labels = self._labels(y, weight, True, getattr(self, "classes_", None))
        if not hasattr(self, "class_weight_"):
            return labels
        weight = np.ones(len(y)) if weight is None else relative_to_mean(weight)
        return labels._replace(weight=weight[labels.is_kept] * self.class_weight_[labels.y])

    def _sample_with(self, features: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """Add rows to those that the importances are found on, which a file does not keep."""
        made_up = self.scaling_.transform(self._background)
        earlier = self._sample or (made_up, np.zeros(len(made_up), y.dtype))
        some = np.random.default_rng(0).permutation(len(earlier[1]) + len(y))[:MAX_SAMPLED_ROWS]
        return tuple(
            np.concatenate(both)[some] for both in zip(earlier, (features, y), strict=True)
        )


def _unpredicted_folds(held_out: Predictive, folds: Folds) -> list[Bool[np.ndarray, "rows"]]:
    """Cut the rows that have no held-out prediction into folds of whole groups."""
    position = np.asarray(folds.position)
    is_missing = ~np.asarray(held_out.is_known) & (position < 1)
    groups = np.array_split(np.unique(position[is_missing]), _N_REFITS)
    return [is_missing & np.isin(position, some) for some in groups if len(some)]


def _where_rows(rows: Bool[np.ndarray, "rows"], new: Predictive, old: Predictive) -> Predictive:
    return jax.tree.map(lambda a, b: np.where(rows, a.T, b.T).T, new, old)
