"""What all estimators share: from a table to features, and from a fit to attributes."""

import copy
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, cast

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

from jaxrtp._data.constraints import check_constraints
from jaxrtp._data.copies import Groups, fingerprints_of
from jaxrtp._data.dataset import Dataset, check_groups, prepare
from jaxrtp._estimators.explaining import (
    background_of,
)
from jaxrtp._estimators.labels import Labels, check_weights, checked_labels
from jaxrtp._estimators.upgrades import upgrade_estimator
from jaxrtp._models.interface import Model, ModelT
from jaxrtp._models.queries import without_repeats
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.checks import check_seed
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, PyTree
from jaxrtp._process.likelihoods.base import Likelihood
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


class Rows(NamedTuple):
    """The arguments of a fit, as the user gave them."""

    X: TableLike
    y: ArrayLike
    weight: ArrayLike | None = None
    groups: ArrayLike | None = None
    classes: ArrayLike | None = None
    """All that will come, if these rows may lack some."""
    validation: "Rows | None" = None
    all_targets: Float[np.ndarray, "rows targets"] | None = None
    """If y is one of several, the encoding is learned for them all."""

    @staticmethod
    def to_validate(X: TableLike, y: ArrayLike | None, weight: ArrayLike | None) -> "Rows | None":
        """Return a user's validation set, if there is one."""
        if (X is None) != (y is None) or (X is None and weight is not None):
            raise ValueError("A validation set needs both X_val and y_val.")
        return None if y is None else Rows(X, y, weight)


class Training(NamedTuple):
    """The checked and encoded rows of a fit."""

    X: Float[np.ndarray, "rows features"]
    labels: Labels
    groups: Groups
    encoding: Encoding
    scaling: Scaling
    fitted: dict[str, object]
    """Attributes for the estimator."""
    directions: Float[np.ndarray, "features"] | None
    """Of the monotonic constraints."""

    def dataset(self, likelihood: Likelihood | None, mask: np.ndarray | None = None) -> Dataset:
        """Return the rows as the models take them."""
        labels = self.labels
        return prepare(
            self.X,
            labels.y,
            likelihood=likelihood,
            mask=mask,
            sample_weight=labels.weight,
            groups=self.groups,
        )


class TableEstimator(BaseEstimator):
    """The way from a table to a model's features, and from a fit to attributes.

    A fit changes nothing until its last step, so one that fails leaves the earlier one whole.
    """

    date_order: str | None
    encoding_: Encoding
    scaling_: Scaling
    _sample: tuple[np.ndarray, ...]
    """A few training rows and their labels, for the importances."""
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
        raise NotImplementedError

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

    def _closes_gaps(self) -> bool:
        """Say whether wide gaps between a column's values are closed, as a forest needs."""
        raise NotImplementedError

    def _stored(self, name: str) -> Model:
        """Return the model in an attribute."""
        if hasattr(self, "regressors_"):
            raise AttributeError("Each of several targets has a model of its own, in regressors_.")
        return getattr(self, name)

    def _fit(self, rows: Rows) -> Self:
        """Fit to rows whose labels may be of any kind that the estimator takes."""
        return self._fit_model(rows)

    def _fit_model(self, rows: Rows) -> Self:
        """Fit one model to one column of labels, and store it."""
        raise NotImplementedError

    def _training(self, rows: Rows, pca: bool = False, continues: bool = False) -> Training:
        """Check and encode. A fit that `continues` an earlier one keeps its features."""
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
        encoding, encoded = Encoding.of(table, target, self.date_order, monotone)
        if continues:
            encoding, scaling = self.encoding_, self.scaling_
            if _checksum(encoded, y) != getattr(self, "checksum_", None):
                encoded = encoding.transform(table)
        else:
            warn_of_unused(checked._names(), encoding.unused)
            scaling = Scaling.of(encoded, pca, fenced=True, closed=self._closes_gaps())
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
        fitted["_background"] = background_of(encoded, encoding.sources)
        return Training(
            X=features,
            labels=labels,
            groups=together,
            encoding=encoding,
            scaling=scaling,
            fitted=fitted,
            directions=None if directions is None else pad_to(directions, features.shape[1]),
        )

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        if "scaling_" in state:
            self._upgrade()

    def _upgrade(self) -> None:
        """Supply what a fitted estimator from a file or a pickle lacks."""
        upgrade_estimator(self)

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
        table, names = as_table(X), list(getattr(self, "feature_names_in_", ()))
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


def for_keeping(model: ModelT) -> ModelT:
    """Return a model in NumPy, without a table of copies if that says nothing."""
    model = jax.device_get(model)
    return (
        model if model.repeats is None or model.repeats.prior_weight > 0 else without_repeats(model)
    )


def seed_of(number: int, stream: int) -> Seed:
    """Return the seed of one stream of an estimator's `seed_`."""
    return check_seed(np.array([stream, number], np.uint32))


def draw_seed(random_state: int | np.random.RandomState | None) -> int:
    """Return an estimator's `seed_`."""
    return int(check_random_state(random_state).randint(2**31 - 1))
