"""Any estimator's predictions on the splits of a table.

Each split learns its encoding and its scaling from its own training rows. jaxrtp's models then go
through `evaluate_splits` in one call, with the splits' features padded to one width. A setting that
the functions lack, or another library's estimator, is fitted split by split.
"""

import contextlib
import operator
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from sklearn import base, dummy
from sklearn.base import BaseEstimator

from jaxrtp._estimators.base import TableEstimator
from jaxrtp._estimators.choices import choose
from jaxrtp._estimators.forest import TessellationForest
from jaxrtp._estimators.training import Features
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.types import AnyArray, required
from jaxrtp._process.likelihoods.base import Likelihood, n_classes_of
from jaxrtp._runtime.warning_filters import filtering_warnings
from jaxrtp._tables.categories import Target
from jaxrtp._tables.encoding import warn_of_unused
from jaxrtp._tables.frames import Frame, copies_in, with_dates_read
from jaxrtp._verbs.evaluation import evaluate_splits

SplitPredictions: TypeAlias = list[tuple[np.ndarray, np.ndarray | None]]
"""For each split, its test rows' predictions, and their (rows, classes) scores or None."""

_MAX_BATCH_VALUES = 2**26
"""Splits are encoded, and fitted, in batches of about so many values."""


class SplitTable(NamedTuple):
    """A table, its labels and its splits."""

    X: Frame
    y: Shaped[np.ndarray, "rows"]
    """Numbers of classes, or scaled numbers."""
    likelihood: Likelihood
    train: Bool[AnyArray, "splits rows"]
    test: Bool[AnyArray, "splits rows"]
    groups: Int[np.ndarray, "rows"] | None
    with_scores: bool
    """Whether other libraries' models are asked for them."""


class _Batch(NamedTuple):
    """Some splits, with their features."""

    splits: list[int]
    features: list[Features]
    Z: list[Float[np.ndarray, "rows features"]]
    """All the rows, as each split sees them."""


def predict_splits(
    table: SplitTable,
    models: Mapping[str, BaseEstimator],
    pca: str | None,
    seed: int,
    progress: bool,
) -> dict[str, SplitPredictions]:
    """Fit each estimator on each split, and predict its test rows."""
    predictions: dict[str, SplitPredictions] = {name: [] for name in models}
    for batch in _batches(table, pca):
        key = np.array([batch.splits[0], seed], np.uint32)
        for name, model in models.items():
            predictions[name] += _in_one_call(table, batch, model, key, progress) or [
                _of_one_split(table, model, *each) for each in zip(*batch, strict=True)
            ]
    return predictions


def _batches(table: SplitTable, pca: str | None) -> Iterator[_Batch]:
    """Encode the splits. Only under `pca="all"` do their test rows have a part in that."""
    X = with_dates_read(table.X, None) if isinstance(table.X, pd.DataFrame) else table.X
    whole = _encoded(table, X, np.ones(len(X), bool), False, True) if pca == "all" else None
    batch = _Batch([], [], [])
    is_unused = np.ones(X.shape[1], bool)
    for split, is_train in enumerate(table.train):
        with filtering_warnings() if split else contextlib.nullcontext():  # once is enough
            features, Z = whole or _encoded(table, X, np.asarray(is_train), True, pca is not None)
        is_unused &= features.encoding.unused
        batch.splits.append(split)
        batch.features.append(features)
        batch.Z.append(Z)
        if len(batch.Z) * Z.size > _MAX_BATCH_VALUES or split == len(table.train) - 1:
            yield batch
            batch = _Batch([], [], [])
    warn_of_unused(getattr(X, "columns", range(X.shape[1])), is_unused)


def _encoded(
    table: SplitTable, X: Frame, rows: Bool[np.ndarray, "rows"], with_labels: bool, pca: bool
) -> tuple[Features, Float[np.ndarray, "rows features"]]:
    """Learn the features from some rows, and return those of all the rows."""
    target, y = None, table.y[rows]
    if with_labels:
        groups = copies_in(X[rows], y).group_id if table.groups is None else table.groups[rows]
        target = Target.of(y, n_classes_of(table.likelihood), groups=groups)
    features = Features.of(X[rows], target, pca)
    encoded = np.empty((len(X), features.encoded.shape[1]))
    encoded[rows] = features.encoded
    if not rows.all():
        encoded[~rows] = features.encoding.transform(X[~rows])
    Z, scaling = features.scaling.transform(encoded), features.scaling
    if scaling.components is not None:  # its loadings are large, and no longer needed
        scaling = replace(
            scaling, components=replace(scaling.components, loadings=np.zeros((0, 0)))
        )
    return Features(features.encoding, scaling, encoded[:0].copy()), Z


def _in_one_call(
    table: SplitTable, batch: _Batch, model: BaseEstimator, key: np.ndarray, progress: bool
) -> SplitPredictions | None:
    """Return the predictions of `evaluate_splits`, or None if it cannot fit this estimator."""
    if not isinstance(model, TableEstimator) or getattr(model, "pca", False):
        return None
    if batch.features[0].sources is None:
        model = base.clone(model).set_params(pca=True)
    train = table.train[np.array(batch.splits)]
    test = table.test[np.array(batch.splits)]
    if (arguments := model._batch_arguments(int(train.sum(1).max()), batch.features)) is None:
        return None
    width = max(Z.shape[1] for Z in batch.Z)
    result = evaluate_splits(
        key,
        np.stack([pad_to(Z, width, 1) for Z in batch.Z]),
        table.y,
        train,
        test_masks=test,
        groups=table.groups,
        likelihood=table.likelihood,
        memory=model.memory,
        progress=progress,
        **arguments,
    )
    by_row = jax.device_get((result.predictions, result.probabilities))
    return [jax.tree.map(operator.itemgetter((i, rows)), by_row) for i, rows in enumerate(test)]


def _of_one_split(
    table: SplitTable, model: BaseEstimator, split: int, features: Features, Z: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    train, test, n_classes = table.train[split], table.test[split], n_classes_of(table.likelihood)
    X, y, estimator = Z, table.y[train], base.clone(model)
    if isinstance(model, TableEstimator) and features.sources is not None:
        X = table.X
    elif isinstance(model, TessellationForest):  # its measure is for the components' variances
        variances = features.scaling.variances
        measure, sampler, *_ = choose(estimator.set_params(pca=True), len(y), variances)
        estimator.set_params(pca=False, measure=measure, sampler=sampler)
    if n_classes and np.all(y == y[0]):  # scikit-learn's linear models would refuse
        estimator = dummy.DummyClassifier()

    is_ours = isinstance(estimator, TableEstimator)
    takes_groups = is_ours and table.groups is not None
    estimator.fit(X[train], y, **{"groups": required(table.groups)[train]} if takes_groups else {})
    if not (n_classes and (table.with_scores or is_ours)):
        return np.ravel(estimator.predict(X[test])), None
    return np.ravel(estimator.predict(X[test])), _class_scores(estimator, X[test], n_classes)


def _class_scores(
    model: BaseEstimator, X: Frame, n_classes: int
) -> Float[np.ndarray, "rows classes"]:
    """Return probabilities, or else whatever ranks the rows for each class."""
    seen = model.predict_proba(X) if hasattr(model, "predict_proba") else model.decision_function(X)
    scores = np.zeros((len(X), n_classes))
    scores[:, model.classes_] = np.stack([-seen, seen], 1) if seen.ndim == 1 else seen
    return scores
