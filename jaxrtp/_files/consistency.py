"""Checks on a model or an estimator that is saved or loaded."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxrtp._models.blend.blend import Blend
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.interface import Model
from jaxrtp._models.queries import validate_model
from jaxrtp._numerics.validation import expect, expect_array
from jaxrtp._process.likelihoods.base import n_classes_of
from jaxrtp._process.measures.base import check_measure

if TYPE_CHECKING:
    from jaxrtp._estimators.base import TableEstimator
    from jaxrtp._tables.encoding import Encoding
    from jaxrtp._tables.scaling import Scaling


def check_consistent(model: "Model | TableEstimator") -> None:
    """Raise a ValueError if its arrays do not fit together."""
    if isinstance(model, Model):
        validate_model(model)
    else:
        _check_estimator(model)


def _check_estimator(estimator: "TableEstimator") -> None:
    n_columns = estimator.n_features_in_
    _check_encoding(estimator.encoding_, n_columns)
    n_encoded = len(estimator.encoding_.sources)
    expect_array(estimator, "_background", (len(estimator._background), n_encoded), float)
    if getattr(estimator, "_mean_prediction", None) is not None:
        outputs = getattr(estimator, "classes_", getattr(estimator, "target_names_", [None]))
        expect_array(estimator, "_mean_prediction", (len(outputs),), float)
    if hasattr(estimator, "_rate_errors"):
        estimator._rate_errors.validate(n_encoded)
    if hasattr(estimator, "feature_names_in_"):
        is_named = estimator.feature_names_in_.shape == (n_columns,)
        expect(is_named, "feature_names_in_ does not match")
    if not hasattr(estimator, "regressors_"):
        return _check_model_of(estimator, n_encoded)
    expect(len(estimator.regressors_) == len(estimator.target_names_) > 1, "a target is missing")
    for regressor in estimator.regressors_:
        expect(type(regressor) is type(estimator), "a target's model is of the wrong kind")
        _check_estimator(regressor)
        _check_scaling(estimator.scaling_, n_encoded, regressor._model.n_features)


def _check_model_of(estimator: "TableEstimator", n_encoded: int) -> None:
    model, is_blend = estimator._model, hasattr(estimator, "parts")
    expect(isinstance(model, Blend if is_blend else Forest), "its model is of the wrong kind")
    expect(isinstance(estimator.seed_, int), "it is not fitted")
    validate_model(model)
    _check_scaling(estimator.scaling_, n_encoded, model.n_features)
    is_classifier = hasattr(estimator, "predict_proba")
    classes = estimator.classes_.shape if is_classifier else (None,)
    expect(
        model.likelihood and classes == (n_classes_of(model.likelihood),), "classes_ does not match"
    )
    if hasattr(estimator, "class_weight_"):
        shape = estimator.classes_.shape
        expect(expect_array(estimator, "class_weight_", shape, float) >= 0, "a weight is wrong")
    if not is_blend:
        check_measure(estimator.measure_, model.n_features)
        expect(isinstance(estimator.sampler_, Sampler), "it is not fitted")
    if not is_classifier:
        _check_scaling(estimator.label_scaling_, 1, 1)
        jax.tree.map(np.asarray, estimator.residuals_).validate()
    if hasattr(estimator, "columns_"):
        expect(
            estimator.columns_.names == list(estimator.feature_names_in_), "columns_ does not match"
        )
        expect_array(estimator.columns_, "medians", (len(estimator.columns_.numbers),), float)


def _check_encoding(encoding: "Encoding", n_columns: int) -> None:
    expect_array(encoding, "fills", (n_columns,), float, finite=False)
    named = [*encoding.flagged.tolist(), *encoding.times, *encoding.durations, *encoding.categories]
    named += [*encoding.commas, *(encoding.zones or ()), *(encoding.rules or ())]
    for column, cycle in encoding.cycles:
        is_known = column in (encoding.zones or ()) and cycle in ("day", "week", "month", "year")
        expect(is_known, "a cycle of dates is unknown")
    expect([j in range(n_columns) for j in named], "the encoding names a column that is not there")
    for category in encoding.categories.values():
        expect_array(category, "effects", (len(category.values), category.effects.shape[1]), float)
        expect(0 <= category.n_indicated <= len(category.values), "a category is out of range")
    for column, words in (encoding.words or {}).items():
        size = len(words.vocabulary)
        expect(column in encoding.categories, "words are for a column that is not text")
        expect(len({w for w in words.vocabulary if isinstance(w, str)}) == size, "a word is wrong")
        expect_array(words, "effects", (size, words.effects.shape[1]), float)
        expect_array(words, "rarity", (size,), float)
        indicated = expect_array(words, "indicated", (len(words.indicated),), int)
        expect((indicated >= 0) & (indicated < size), "a word is out of range")


def _check_scaling(scaling: "Scaling", n_columns: int, n_features: int) -> None:
    expect_array(scaling, "centre", (n_columns,), float)
    expect(expect_array(scaling, "scale", (n_columns,), float) > 0, "a scale is not positive")
    if scaling.fences is not None:
        low, high = expect_array(scaling, "fences", (2, n_columns), float, finite=False)
        expect(low < high, "a fence is out of range")
    for column, knots in (scaling.gaps or {}).items():
        is_table = column in range(n_columns) and knots.ndim == len(knots) == 2 and knots.size
        expect(is_table and np.isfinite(knots).all(), "a gap is out of range")
        expect(np.diff(knots) >= 0, "the gaps are out of order")
    if scaling.components is None:
        expect(n_columns == n_features, "n_features_in_ does not match the forest")
    else:
        expect_array(scaling.components, "mean", (n_columns,), float)
        expect_array(scaling.components, "loadings", (n_columns, n_features), float)
