"""What all estimators share: from a table to features, and from a fit to attributes."""

import copy
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import (
    check_is_fitted,
    validate_data,
)

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.constraints import check_constraints
from jaxrtp._data.copies import Groups, fingerprints_of
from jaxrtp._data.dataset import check_groups
from jaxrtp._estimators.explaining import (
    background_of,
)
from jaxrtp._estimators.labels import Labels, check_weights, checked_labels
from jaxrtp._estimators.scores import (
    Scorer,
    check_oob_score,
    held_out_scores,
    metric_of,
    score_rows,
)
from jaxrtp._estimators.training import Features, Rows, Training
from jaxrtp._migrations.names import Versioned
from jaxrtp._models.interface import Model, ModelT
from jaxrtp._models.queries import residuals_after_spread, with_fields
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.checks import check_seed
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, PyTree
from jaxrtp._tables.categories import Target
from jaxrtp._tables.encoding import Encoding, warn_of_unused
from jaxrtp._tables.frames import Frame, TableLike, as_table, copies_in, is_by_name
from jaxrtp._tables.scaling import Scaling

MAX_SAMPLED_ROWS = 2000
"""So many training rows are kept, in memory alone, to find the importances on."""

_CHECKSUM_SIDE = 1000
"""A table is recognised by about so many rows and columns."""

_PRIVATE_RESULTS = (
    "_batches",
    "_background",
    "_mean_prediction",
    "_rate_errors",
    "_has_old_importances",
)
"""A new fit removes these, and every attribute that ends in an underscore."""


class Fitted(NamedTuple):
    """What an estimator makes of its features."""

    model: Model
    held_out: Predictive | None
    attributes: dict[str, object]


class TableEstimator(Versioned, BaseEstimator):
    """The way from a table to a model's features, and from a fit to attributes.

    A fit changes nothing until its last step, so one that fails leaves the earlier one whole.
    """

    _model_name: ClassVar[str]
    """The attribute that holds the model."""
    date_order: str | None
    oob_score: bool | Scorer
    encoding_: Encoding
    scaling_: Scaling
    _sample: tuple[np.ndarray, ...] = ()
    """A few training rows and their labels, for the importances."""
    _background: Float[np.ndarray, "rows encoded"]
    _shares: dict[str, np.ndarray]
    """The importances of the features, once they are found."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    @property
    def _model(self) -> Model:
        """The fitted model."""
        if hasattr(self, "regressors_"):
            raise AttributeError("Each of several targets has a model of its own, in regressors_.")
        return getattr(self, self._model_name)

    def _labels(
        self,
        y: np.ndarray,
        weight: np.ndarray | None,
        continues: bool,
        classes: ArrayLike | None = None,
    ) -> Labels:
        """Return the labels for the model. A fit that `continues` another keeps its terms."""
        raise NotImplementedError

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        """Return the model's predictions in the user's terms."""
        raise NotImplementedError

    def _expectation(self, features: AnyArray) -> AnyArray:
        """Return probabilities, or means in the labels' units, in NumPy if the features are."""
        raise NotImplementedError

    def _fit_features(self, training: Training, rows: Rows) -> Fitted:
        """Fit the model."""
        raise NotImplementedError

    def _batch_arguments(
        self, n_rows: int, features: Sequence[Features]
    ) -> dict[str, PyTree] | None:
        """Return the arguments with which `evaluate_splits` fits this model, or None if it cannot.

        `n_rows` is the largest training set's, and the features are each split's.
        """
        raise NotImplementedError

    def _continues(self) -> bool:
        """Say whether a fit adds to the earlier one, and so keeps its features."""
        return False

    def _fit(self, rows: Rows) -> Self:
        attributes = self._attributes(rows)
        if rows.validation is not None:
            attributes["validation_score_"] = (
                copy.copy(self)._store(attributes)._score(rows.validation)
            )
        return self._store(attributes)

    def _score(self, rows: Rows) -> float:
        """Return the metric of `oob_score_` on some new rows."""
        offset = {} if rows.offset is None else {"offset": rows.offset}
        y, predictions = np.asarray(rows.y), self.predict(rows.X, **offset)
        metric = metric_of(self.oob_score, hasattr(self, "classes_"))
        return float(score_rows(metric, y, predictions, check_weights(rows.weight, len(y))))

    def _attributes(self, rows: Rows) -> dict[str, object]:
        """Check, encode, fit and judge. Return all that the estimator is to store."""
        check_oob_score(self.oob_score)
        training = self._training(rows)
        model, held_out, own = self._fit_features(training, rows)
        labels, model = training.labels, _for_keeping(model)
        attributes = training.fitted | {self._model_name: model}
        if held_out is not None:
            attributes |= held_out_scores(labels, held_out, self.oob_score)
        if not labels.n_classes:
            scale, floor = to_32_bits(1.0), to_32_bits(labels.floor)
            attributes["residuals_"] = residuals_after_spread(model)._replace(
                scale=scale, floor=floor
            )
        return attributes | own

    def _training(self, rows: Rows) -> Training:
        """Check the rows, and encode them."""
        began, continues = time.monotonic(), self._continues()
        table, y = as_table(rows.X), rows.y
        checked = self if continues else type(self)(**self.get_params(deep=False))
        validate_data(checked, table, y, reset=not continues, skip_check_array=True)
        y = checked_labels(table, y)
        named = check_groups(rows.groups, len(y))
        labels = self._labels(y, check_weights(rows.weight, len(y)), continues, rows.classes)
        table, y = table if labels.is_kept.all() else table[labels.is_kept], labels.y
        targets = y if rows.all_targets is None else rows.all_targets[labels.is_kept]
        together = (
            copies_in(table, targets.reshape(len(y), -1)[:, 0])
            if named is None
            else Groups(named.group_id[labels.is_kept])
        )

        target = Target.of(targets, labels.n_classes, labels.weight, together.group_id)
        constraints = getattr(self, "monotonic_cst", None)
        directions = check_constraints(constraints, checked._names(), labels.n_classes)
        monotone = () if directions is None else np.flatnonzero(directions).tolist()
        pca = getattr(self, "pca", False)
        encoding, scaling, encoded = Features.of(table, target, pca, self.date_order, monotone)
        if continues:
            encoding, scaling = self.encoding_, self.scaling_
            if _checksum(encoded, y) != getattr(self, "checksum_", None):
                encoded = encoding.transform(table)
        else:
            warn_of_unused(checked._names(), encoding.unused)
        features = scaling.transform(encoded)
        if together.fingerprints is not None and together.fingerprints.any():
            # A category's effect is cross-fitted in training rows, and not in their later copies.
            as_new = (
                scaling.transform(encoding.transform(table)) if encoding.categories else features
            )
            fingerprints = fingerprints_of(cast(Array, as_new)) * (together.fingerprints[:, :1] > 0)
            together = together._replace(fingerprints=fingerprints)

        names = {"n_features_in_", "feature_names_in_", "columns_", "roles_"} & vars(checked).keys()
        some = np.random.default_rng(0).permutation(len(y))[:MAX_SAMPLED_ROWS]
        fitted = {name: getattr(checked, name) for name in names} | labels.fitted
        fitted |= {"encoding_": encoding, "scaling_": scaling, "checksum_": _checksum(encoded, y)}
        fitted |= {"_sample": (features[some], y[some]), "_shares": {}, "_mean_prediction": None}
        fitted["_background"] = background_of(encoded, encoding.sources, encoding.categories)
        return Training(
            X=features,
            labels=labels,
            groups=together,
            encoding=encoding,
            scaling=scaling,
            fitted=fitted,
            began=began,
            directions=None if directions is None else pad_to(directions, features.shape[1]),
        )

    def _store(self, fitted: Mapping[str, object]) -> Self:
        others = {
            name: value
            for name, value in vars(self).items()
            if not name.endswith("_") and name not in _PRIVATE_RESULTS
        }
        self.__dict__ = {**others, **fitted}
        return self

    def _table(self, X: TableLike) -> Frame:
        """Return new rows, having checked that they have the columns of the fit."""
        check_is_fitted(self)
        table = as_table(X)
        names = list(getattr(self, "feature_names_in_", ()))
        columns = table.columns.tolist() if isinstance(table, pd.DataFrame) else []
        if names and columns == names:  # scikit-learn's check would take most of a row's time
            return table
        has_all = bool(names) and set(names) <= set(columns)
        if has_all and is_by_name(X) and len(columns) == len(names):
            return table[names]
        try:
            return validate_data(self, table, reset=False, skip_check_array=True)
        except ValueError as error:
            frame = "pandas.DataFrame(X)" if is_by_name(X) else "X"
            choice = ".select(list(model.feature_names_in_))"
            choice = "[model.feature_names_in_]" if is_by_name(X) or X is table else choice
            remedy = f"\nTo take the columns of the fit, in their order, pass {frame}{choice}."
            raise ValueError(f"{str(error).rstrip()}\n{remedy * has_all}".rstrip(" ")) from None

    def _encoded(self, X: TableLike, notes: list[str] | None = None) -> np.ndarray:
        table = self._table(X)
        return self.encoding_.transform(table, notes)

    def _features(self, X: TableLike, notes: list[str] | None = None) -> np.ndarray:
        encoded = self._encoded(X, notes)
        return self.scaling_.transform(encoded)

    def encode(self, X: TableLike) -> np.ndarray:
        """Return a table's float32 features, which `as_function` and the fitted models take."""
        return self._features(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the names of the features of `encode`, given those of the columns or None."""
        check_is_fitted(self)
        names = self._names() if input_features is None else np.asarray(input_features).tolist()
        if len(names) != self.n_features_in_ or names != list(
            getattr(self, "feature_names_in_", names)
        ):
            raise ValueError("input_features is not equal to feature_names_in_.")
        if self.scaling_.components is not None:
            return np.array([f"PC{j + 1}" for j in range(len(self.scaling_.variances))], object)
        return np.array(self.encoding_.names(names), object)

    def as_function(self) -> Callable[[AnyArray], Array]:
        """Return a pure function of the features of `encode`, which gives `predict_proba`'s result.

        It runs under `jit` and `vmap`, and under `jax.export` with any number of rows. A later fit
        does not change it.
        """
        return self._frozen(lambda estimator, features: estimator._expectation(features))

    def _frozen(self, method: Callable[[Self, AnyArray], PyTree]) -> Callable[[AnyArray], PyTree]:
        check_is_fitted(self)
        frozen = copy.copy(self)
        return lambda features: jax.tree.map(
            lambda values: jnp.asarray(to_32_bits(values)), method(frozen, features)
        )

    def _names(self) -> list[str]:
        unnamed = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", unnamed))


def _checksum(encoded: np.ndarray, y: np.ndarray) -> int:
    sample = encoded[:: len(y) // _CHECKSUM_SIDE + 1, :: encoded.shape[1] // _CHECKSUM_SIDE + 1]
    return zlib.crc32(sample.tobytes() + y.tobytes())


def _for_keeping(model: ModelT) -> ModelT:
    """Return a model in NumPy, without a table of copies if that says nothing."""
    model = jax.device_get(model)
    return (
        model
        if model.repeats is None or model.repeats.prior_weight > 0
        else with_fields(model, repeats=None)
    )


def seed_of(number: int, stream: int) -> Seed:
    """Return the seed of one stream of an estimator's `seed_`."""
    return check_seed(np.array([stream, number], np.uint32))


def draw_seed(random_state: int | np.random.RandomState | None) -> int:
    """Return an estimator's `seed_`."""
    return int(check_random_state(random_state).randint(2**31 - 1))
