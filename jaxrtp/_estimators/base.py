"""What all estimators share: from a table to features, and from a fit to attributes."""

import copy
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import (
    check_is_fitted,
    validate_data,
)

from jaxrtp._estimators.explaining import MOST_COLUMNS, background_of, explanation, shapley_values
from jaxrtp._estimators.labels import Labels, check_weights, checked_labels
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.status import check_count
from jaxrtp._process.inputs import check_groups
from jaxrtp._tables.categories import Target
from jaxrtp._tables.encoding import Encoding
from jaxrtp._tables.frames import as_table, copies_in
from jaxrtp._tables.scaling import Scaling

_MOST_IMPORTANCE_ROWS = 2000
_OF_SOME_FITS = (
    *("feature_names_in_", "columns_", "roles_"),
    *("oob_score_", "oob_decision_function_", "oob_prediction_"),
)


class Training(NamedTuple):
    """The checked and encoded rows of a fit."""

    X: np.ndarray  # (n_rows, n_features) float32
    labels: Labels
    groups: np.ndarray  # (n_rows,): rows that are left out together
    fitted: dict[str, Any]  # attributes for the estimator


class TableEstimator(BaseEstimator):
    """A fit changes nothing until its last step, so one that fails leaves the earlier one whole."""

    date_order: str | None
    encoding_: Encoding
    scaling_: Scaling
    _sample: tuple[Any, ...]  # a few training rows and their labels, for the importances
    _shares: dict[str, np.ndarray]  # the importances of the features, once they are found

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _labels(self, y: np.ndarray, weight: Any, continues: bool, classes: Any = None) -> Labels:
        raise NotImplementedError

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _importances(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _training(
        self,
        X: Any,
        y: Any,
        weight: Any,
        groups: Any,
        pca: bool = False,
        continues: bool = False,
        classes: Any = None,
    ) -> Training:
        """Check and encode. A fit that `continues` an earlier one keeps its features."""
        X, seen = as_table(X), self if continues else type(self)(**self.get_params(deep=False))
        validate_data(seen, X, y, reset=not continues, skip_check_array=True)
        y = checked_labels(X, y)
        groups = check_groups(groups, len(y))
        labels = self._labels(y, check_weights(weight, len(y)), continues, classes)
        X, y = X if labels.kept.all() else X[labels.kept], labels.y
        groups = copies_in(X, y) if groups is None else np.asarray(groups)[labels.kept]

        target = Target.of(y, labels.n_classes, labels.weight, groups)
        encoding, encoded = Encoding.of(X, target, self.date_order)
        if continues:
            encoding, scaling = self.encoding_, self.scaling_
            if _checksum(encoded, y) != getattr(self, "checksum_", None):
                encoded = encoding.transform(X)
        else:
            scaling = Scaling.of(encoded, pca, fenced=True)
        features = scaling.transform(encoded)

        names = {"n_features_in_", "feature_names_in_", "columns_", "roles_"} & vars(seen).keys()
        rows = np.random.default_rng(0).permutation(len(y))[:_MOST_IMPORTANCE_ROWS]
        fitted = {name: getattr(seen, name) for name in names} | labels.fitted
        fitted |= {"encoding_": encoding, "scaling_": scaling, "checksum_": _checksum(encoded, y)}
        fitted |= {"_sample": (features[rows], y[rows]), "_shares": {}}
        fitted["_background"] = background_of(encoded, encoding.sources)
        return Training(features, labels, groups, fitted)

    def _complete(self) -> None:
        """Supply what a loaded estimator lacks."""
        self.__dict__.setdefault("_sample", ())

    def _store(self, fitted: dict[str, Any]) -> Any:
        others = {name: value for name, value in vars(self).items() if name not in _OF_SOME_FITS}
        self.__dict__ = others | fitted
        return self

    def _encoded(self, X: Any, notes: list[str] | None = None) -> np.ndarray:
        check_is_fitted(self)
        X = as_table(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        return self.encoding_.transform(X, notes)

    def _features(self, X: Any, notes: list[str] | None = None) -> np.ndarray:
        encoded = self._encoded(X, notes)
        return self.scaling_.transform(encoded)

    def _predict(self, features: Any, with_std: bool = True) -> tuple[Any, Any]:
        """Return classes and probabilities, or scaled means and spreads."""
        raise NotImplementedError

    def _values(self, features: Any) -> Any:
        """Return probabilities, or predictions in the labels' units."""
        raise NotImplementedError

    def encode(self, X: Any) -> np.ndarray:
        """Return a table's float32 features, which `as_function` and the fitted models take."""
        return self._features(X)

    def as_function(self) -> Callable[[Any], Any]:
        """Return a pure function of the features of `encode`, which runs under `jit` and `vmap`.

        It gives what `predict_proba` gives, or for numbers `predict`. A later fit does not change
        it.
        """
        check_is_fitted(self)
        frozen = copy.copy(self)
        return lambda features: jax.numpy.asarray(to_32_bits(frozen._values(features)))

    def explain(self, X: Any, background: Any = None, *, n_orders: int = 128) -> Any:
        """Return each row's Shapley values, by the table's columns.

        The result has `values`, `base_values`, `data` and `feature_names`, and is a
        `shap.Explanation` if shap is installed. A row's values add up to its prediction less its
        base value. For classes they explain `predict_proba`, along a last axis.

        Args:
            X: The rows to explain.
            background: A table to compare them with. None means 64 made-up rows that span each
                column of the fit; for a model of 1.0 or 1.1, one row of medians.
            n_orders: Orders of the columns to sample, at least two for each background row. A row
                costs so many predictions for each column.
        """
        encoded, sources = self._encoded(X), self.encoding_.sources
        usual = getattr(self, "_background", self.scaling_.centre[None])
        background = usual if background is None else self._encoded(background)
        players, shares = np.arange(self.n_features_in_), np.ones(self.n_features_in_)
        if len(players) > MOST_COLUMNS:
            shares = self.feature_importances_ + 1e-12
            players = np.minimum(np.argsort(np.argsort(-shares)), MOST_COLUMNS)
            shares /= np.bincount(players, shares)[players]

        def function(rows: np.ndarray) -> np.ndarray:
            return np.asarray(self._values(self.scaling_.transform(rows)), float)

        n_orders = check_count("n_orders", n_orders)
        values, base = shapley_values(function, encoded, background, players[sources], n_orders)
        values, base = values[:, players] * shares[:, None], np.tile(base, (len(values), 1))
        classes = [str(name) for name in self.classes_] if hasattr(self, "classes_") else None
        return explanation(
            values=values if classes else values[..., 0],
            base_values=base if classes else base[:, 0],
            data=np.asarray(as_table(X)),
            feature_names=self._names(),
            output_names=classes,
        )

    def _names(self) -> list[str]:
        unnamed = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", unnamed))

    def _predictions(self, X: Any, notes: list[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
        features = self._features(X, notes)
        return jax.device_get(self._predict(features))

    def _feature_shares(self) -> np.ndarray:
        """They take about as long as the fit, so they wait until they are wanted."""
        if "found" not in self._shares:
            self._shares["found"] = self._importances(*self._sample)
        return self._shares["found"]

    def __dir__(self) -> list[str]:
        """scikit-learn reads every listed attribute to show a model in a notebook."""
        waiting = () if vars(self).get("_shares") else ("feature_importances_",)
        return [
            name for name in object.__dir__(self) if name not in waiting and hasattr(self, name)
        ]

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of what the model has learned.

        With `pca`, a component's share goes to the columns by the squares of its loadings.
        """
        check_is_fitted(self)
        shares = self._feature_shares()
        if self.scaling_.components is not None:
            squares = np.square(self.scaling_.components.loadings)
            shares = squares @ (shares / squares.sum(0))
        return np.bincount(self.encoding_.sources, shares)


def _checksum(encoded: np.ndarray, y: np.ndarray) -> int:
    sample = encoded[:: len(y) // 1000 + 1, :: encoded.shape[1] // 1000 + 1]
    return zlib.crc32(sample.tobytes() + y.tobytes())
