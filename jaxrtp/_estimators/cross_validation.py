"""Any estimator's predictions on the splits of a table.

Each split learns its encoding and its scaling from its own training rows. jaxrtp's models then go
through `evaluate_splits` in one call, with the splits' features padded to one width. A setting that
the functions lack, or another library's estimator, is fitted split by split.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from sklearn import base, dummy
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing

from jaxrtp._estimators.base import TableEstimator
from jaxrtp._estimators.blend import BlendEstimator
from jaxrtp._estimators.choices import choose
from jaxrtp._estimators.forest import TessellationForest
from jaxrtp._estimators.labels import Labels
from jaxrtp._estimators.metrics import Judged, comparable_ranks
from jaxrtp._estimators.training import Features
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._runtime.warning_filters import filtering_warnings, warn_caller
from jaxrtp._tables.categories import Target
from jaxrtp._tables.encoding import warn_of_unused
from jaxrtp._tables.frames import Frame, TableLike, copies_in
from jaxrtp._tables.rewriting import with_dates_read
from jaxrtp._verbs.evaluation import evaluate_splits

_MAX_BATCH_VALUES = 2**26
"""Splits are encoded, and fitted, in batches of about so many values."""


class Method(NamedTuple):
    """An estimator to compare."""

    estimator: BaseEstimator
    pca: str | None
    is_named: bool
    """Whether the caller chose it by name. Such a baseline gets scaled features and labels."""


class Job(NamedTuple):
    """One split, under one order of the labels."""

    source: Int[np.ndarray, "rows"]
    """The row whose label each row has. It also takes that row's side, so strata stay whole."""
    train: Bool[np.ndarray, "rows"]
    test: Bool[np.ndarray, "rows"]


class SplitTable(NamedTuple):
    """A table, its labels and its splits."""

    as_given: TableLike
    X: Frame
    labels: Labels
    censored: Bool[np.ndarray, "rows"] | None
    groups: Int[np.ndarray, "rows"] | None
    train: Bool[np.ndarray, "splits rows"]
    test: Bool[np.ndarray, "splits rows"]
    orders: Int[np.ndarray, "orders rows"]
    """Of the labels: their own, and then any permutations."""
    with_scores: bool
    """Whether other libraries' models are asked for scores, if they have no probabilities."""

    def jobs(self) -> Iterator[Job]:
        """Yield all the splits under each order in turn."""
        for source, split in itertools.product(self.orders, range(len(self.train))):
            yield Job(source, self.train[split, source], self.test[split, source])

    def judged(self, job: Job, predicted: np.ndarray, scores: np.ndarray | None) -> Judged:
        """Put a job's predictions, as numbers of classes or in the labels' units, by the truth."""
        labels, tested = self.labels, job.source[job.test]
        y = labels.y[tested] if labels.n_classes else labels.original[tested].astype(float)
        ranks, censored = None, None if self.censored is None else self.censored[tested]
        if scores is not None:
            n_trained = np.bincount(labels.y[job.source[job.train]], minlength=scores.shape[1])
            ranks = comparable_ranks(scores, n_trained)
        return Judged(y, predicted, scores, ranks, censored)


class _Encoded(NamedTuple):
    """What a job has learned of the columns."""

    features: Features
    Z: Float[np.ndarray, "rows features"]
    """All the rows, as it sees them."""


def predict_splits(
    table: SplitTable, methods: Mapping[str, Method], pca: str | None, seed: int, progress: bool
) -> dict[str, list[Judged]]:
    """Fit each method in each job, and predict its test rows."""
    judged: dict[str, list[Judged]] = {name: [] for name in methods}
    for number, batch in enumerate(_batches(table, pca)):
        key = np.array([number, seed], np.uint32)
        for name, method in methods.items():
            judged[name] += _in_one_call(table, batch, method.estimator, key, progress) or [
                _of_one_job(table, method, *each) for each in batch
            ]
    return judged


def _batches(table: SplitTable, pca: str | None) -> Iterator[list[tuple[Job, _Encoded]]]:
    """Encode the jobs. Only under `pca="all"` do their test rows have a part in that."""
    X = with_dates_read(table.X, None) if isinstance(table.X, pd.DataFrame) else table.X
    whole = _encoded(X, np.ones(len(X), bool), None, True) if pca == "all" else None
    batch: list[tuple[Job, _Encoded]] = []
    is_unused = np.ones(X.shape[1], bool)
    for number, job in enumerate(table.jobs()):
        with filtering_warnings() if number else contextlib.nullcontext():  # once is enough
            encoded = whole or _encoded(X, job.train, _target(table, X, job), pca is not None)
        is_unused &= encoded.features.encoding.unused
        batch.append((job, encoded))
        if len(batch) * encoded.Z.size > _MAX_BATCH_VALUES:
            yield batch
            batch = []
    yield from [batch] if batch else []
    warn_of_unused(getattr(X, "columns", range(X.shape[1])), is_unused)


def _target(table: SplitTable, X: Frame, job: Job) -> Target:
    y, rows = table.labels.y[job.source[job.train]], job.train
    groups = copies_in(X[rows], y).group_id if table.groups is None else table.groups[rows]
    return Target.of(y, table.labels.n_classes, groups=groups)


def _encoded(
    X: Frame, rows: Bool[np.ndarray, "rows"], target: Target | None, pca: bool
) -> _Encoded:
    """Learn the features from some rows, and find those of all the rows."""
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
    return _Encoded(Features(features.encoding, scaling, encoded[:0].copy()), Z)


def _in_one_call(
    table: SplitTable,
    batch: list[tuple[Job, _Encoded]],
    model: BaseEstimator,
    key: np.ndarray,
    progress: bool,
) -> list[Judged] | None:
    """Return the predictions of `evaluate_splits`, or None if it cannot fit this estimator."""
    is_plain = table.censored is None and not getattr(model, "pca", False)
    if not (isinstance(model, TableEstimator) and is_plain):
        return None
    jobs, labels = (
        Job._make(map(np.stack, zip(*(job for job, _ in batch), strict=True))),
        table.labels,
    )
    features, matrices = zip(*(encoded for _, encoded in batch), strict=True)
    if features[0].sources is None:
        model = base.clone(model).set_params(pca=True)
    if (arguments := model._batch_arguments(int(jobs.train.sum(1).max()), features)) is None:
        return None
    width = max(Z.shape[1] for Z in matrices)
    result = evaluate_splits(
        key,
        np.stack([pad_to(Z, width, 1) for Z in matrices]),
        labels.y[jobs.source],
        jobs.train,
        test_masks=jobs.test,
        groups=table.groups,
        likelihood=labels.likelihood,
        memory=model.memory,
        progress=progress,
        **arguments,
    )
    predicted, scores = jax.device_get((result.predictions, result.probabilities))
    predicted = predicted if labels.n_classes else labels.decode(predicted)
    return [
        table.judged(job, predicted[i, job.test], None if scores is None else scores[i, job.test])
        for i, (job, _) in enumerate(batch)
    ]


def _of_one_job(table: SplitTable, method: Method, job: Job, encoded: _Encoded) -> Judged:
    """Fit an estimator to the caller's own table if it can take that, and else to the features."""
    estimator, is_ours = base.clone(method.estimator), isinstance(method.estimator, TableEstimator)
    fit_to = functools.partial(_fit_and_predict, table, job, method.is_named and not is_ours)
    if method.pca is None and is_ours:
        return fit_to(estimator, table.X)
    if method.pca is None and not method.is_named:
        try:
            return fit_to(
                estimator, table.as_given if hasattr(table.as_given, "shape") else table.X
            )
        except (ValueError, TypeError) as error:
            if _is_plain_numbers(table.X):
                raise
            name, cause = type(estimator).__name__, str(error).partition("\n")[0]
            warn_caller(f"{name} gets jaxrtp's encoding, since it refused the table: {cause}")
    elif isinstance(estimator, TessellationForest):  # its measure is for the components' variances
        variances = encoded.features.scaling.variances
        measure, sampler, *_ = choose(estimator.set_params(pca=True), job.train.sum(), variances)
        estimator.set_params(pca=False, measure=measure, sampler=sampler)
    return fit_to(estimator, encoded.Z)


def _is_plain_numbers(X: Frame) -> bool:
    frame = pd.DataFrame(X)
    return all(kind.kind in "biuf" for kind in frame.dtypes) and not frame.isna().any(axis=None)


def _fit_and_predict(
    table: SplitTable, job: Job, is_baseline: bool, estimator: BaseEstimator, X: TableLike
) -> Judged:
    labels, source = table.labels, job.source[job.train]
    n_classes, y = labels.n_classes, (labels.y if is_baseline else labels.original)[source]
    if n_classes and np.all(y == y[0]):  # scikit-learn's linear models would refuse
        estimator = dummy.DummyClassifier()
    arguments = {}
    if isinstance(estimator, TableEstimator) and table.groups is not None:
        arguments["groups"] = table.groups[job.train]
    if isinstance(estimator, BlendEstimator) and table.censored is not None:
        arguments["censored"] = table.censored[source]
    train_X, test_X = (_safe_indexing(X, np.flatnonzero(rows)) for rows in (job.train, job.test))
    predicted = np.ravel(estimator.fit(train_X, y, **arguments).predict(test_X))
    if not n_classes:
        return table.judged(job, labels.decode(predicted) if is_baseline else predicted, None)

    classes = pd.Index(range(n_classes) if is_baseline else labels.decode(np.arange(n_classes)))
    scores = None
    if table.with_scores or hasattr(estimator, "predict_proba"):
        scores = np.zeros((len(predicted), n_classes))
        scores[:, classes.get_indexer(estimator.classes_)] = _class_scores(estimator, test_X)
    return table.judged(job, classes.get_indexer(predicted), scores)


def _class_scores(model: BaseEstimator, X: TableLike) -> Float[np.ndarray, "rows classes"]:
    """Return probabilities, or else whatever ranks the rows for each class."""
    seen = model.predict_proba(X) if hasattr(model, "predict_proba") else model.decision_function(X)
    return np.stack([-seen, seen], 1) if seen.ndim == 1 else seen
