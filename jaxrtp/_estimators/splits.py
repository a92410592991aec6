"""An estimator's predictions on many splits: in one batch if it is a tessellation forest."""

import functools
import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from sklearn import base, dummy
from sklearn.base import BaseEstimator

from jaxrtp._data.dataset import prepare
from jaxrtp._data.screening import is_wide
from jaxrtp._estimators.base import TableEstimator
from jaxrtp._estimators.choices import choose
from jaxrtp._estimators.forests import TessellationForest
from jaxrtp._models.forest.growing.screened import needs_screening
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.types import AnyArray
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of
from jaxrtp._process.measures.base import with_weights
from jaxrtp._runtime.warning_filters import filtering_warnings
from jaxrtp._tables.categories import FEW_VALUES, Target
from jaxrtp._tables.components import fit_pca
from jaxrtp._tables.encoding import Encoding, warn_of_unused
from jaxrtp._tables.frames import Frame, TableLike
from jaxrtp._tables.scaling import Scaling
from jaxrtp._verbs.evaluation import evaluate_splits

SplitPredictions: TypeAlias = Iterator[tuple[np.ndarray, np.ndarray | None]]
"""For each split, its test rows' predictions, and their (rows, classes) scores or None."""


class SplitData(NamedTuple):
    """What all methods are given."""

    X: Frame
    """The table."""
    Z: Float[np.ndarray, "*splits rows features"]
    """Its features, with a first axis of splits if they differ by split."""
    variances: Float[np.ndarray, "*splits features"]
    """Likewise."""
    sources: np.ndarray | None
    """Each feature's column, if that is the same in all splits."""
    y: Shaped[np.ndarray, "rows"]
    likelihood: Likelihood
    train: Bool[AnyArray, "splits rows"]
    test: Bool[AnyArray, "splits rows"]
    pca: str | None
    with_scores: bool = False
    """Whether other libraries' models are asked for them."""
    groups: Int[np.ndarray, "rows"] | None = None

    @staticmethod
    def of(
        X: TableLike,
        y: np.ndarray,
        likelihood: Likelihood,
        train: AnyArray,
        test: AnyArray,
        pca: str | None,
        groups: np.ndarray | None = None,
    ) -> "SplitData":
        """Encode a table. What needs labels, such as a category's effects, is learned by split."""
        with_features = functools.partial(
            SplitData,
            X=X,
            y=y,
            likelihood=likelihood,
            train=train,
            test=test,
            pca=pca,
            groups=groups,
        )
        encoding, encoded = Encoding.of(X, None, None)
        has_many_values = any(
            X.iloc[:, j].nunique(dropna=False) > FEW_VALUES for j in encoding.categories
        )
        has_unflagged_gaps = np.asarray(pd.isna(X)).any(0).sum() > len(encoding.flagged) + len(
            encoding.categories
        )
        names = getattr(X, "columns", range(X.shape[1]))
        if not has_many_values and (pca or not has_unflagged_gaps):
            warn_of_unused(names, encoding.unused)
            sources = None if pca else encoding.sources
            Z, variances = features(encoded, train, pca)
            return with_features(Z=Z, variances=variances, sources=sources)

        is_unused = np.ones(X.shape[1], bool)

        def of_split(mask: AnyArray) -> tuple[np.ndarray, np.ndarray]:
            together = None if groups is None else groups[mask]
            target = Target.of(y[mask], leaf_model_of(likelihood).n_classes, groups=together)
            with filtering_warnings():  # they have been given once
                learned, fitted = Encoding.of(X[mask], target, None)
            is_unused[:] &= learned.unused
            encoded = replace(learned, times=encoding.times).transform(X)
            encoded[mask] = fitted
            Z, variances = features(encoded, mask[None], pca)
            return Z.reshape(len(X), -1).astype(np.float32), variances.ravel()

        parts = [of_split(mask) for mask in train]
        warn_of_unused(names, is_unused)
        size = max(len(variances) for _, variances in parts)
        Z, variances = (
            np.stack([pad_to(a, size, -1) for a in arrays]) for arrays in zip(*parts, strict=True)
        )
        return with_features(Z=Z, variances=variances, sources=None)

    def predictions(self, model: BaseEstimator, seed: int, progress: bool) -> SplitPredictions:
        """Fit an estimator on each split, and predict its test rows."""
        is_ours = isinstance(model, TessellationForest)
        if not is_ours or getattr(model, "class_weight", None) or model.pca:
            return self._one_by_one(model)
        learns = str(model.feature_weights) == "learned"
        if (
            self.pca is None
            and model._is_default()
            and is_wide(int(self.train.sum(1).max()), self.Z.shape[-1])
        ):
            rows, Z = self.train[0], self.Z if self.Z.ndim == 2 else self.Z[0]
            learns |= bool(
                needs_screening(prepare(Z[rows], self.y[rows], likelihood=self.likelihood))
            )
        return self._one_by_one(model) if learns else self._batched(model, seed, progress)

    def _batched(self, model: BaseEstimator, seed: int, progress: bool) -> SplitPredictions:
        model, Z = base.clone(model).set_params(pca=self.pca is not None), self.Z
        if model._closes_gaps():
            Z = _with_gaps_closed(Z) if Z.ndim == 2 else np.stack(list(map(_with_gaps_closed, Z)))
        n_rows, variances = int(self.train.sum(1).max()), np.atleast_2d(self.variances)
        choices = [choose(model, n_rows, of_split, self.sources) for of_split in variances]
        measures = [choice.measure for choice in choices]
        measure = measures[0]
        if len(set(map(jax.tree.structure, measures))) > 1:  # some mask constant features
            measure = with_weights(measure, None)
        elif self.Z.ndim == 3:
            measure = jax.tree.map(lambda *leaves: np.stack(leaves), *measures)
        result = evaluate_splits(
            np.array([0, seed], np.uint32),
            Z,
            self.y,
            self.train,
            test_masks=self.test,
            groups=self.groups,
            likelihood=model.likelihood or self.likelihood,
            measure=measure,
            sampler=choices[0].sampler,
            holdout=choices[0].holdout,
            n_trees=model.n_estimators,
            budget=model.budget,
            max_cuts=model.max_cuts,
            memory=model.memory,
            progress=progress,
        )
        by_row = jax.device_get((result.predictions, result.probabilities))
        return (
            jax.tree.map(operator.itemgetter((i, rows)), by_row) for i, rows in enumerate(self.test)
        )

    def _one_by_one(self, model: BaseEstimator) -> SplitPredictions:
        for split, (fitted, tested) in enumerate(zip(self.train, self.test, strict=True)):
            Z, y = self.Z if self.Z.ndim == 2 else self.Z[split], self.y[fitted]
            estimator = base.clone(model)
            if isinstance(model, TableEstimator) and self.pca is None:
                Z = self.X  # it scales the columns itself, and may weight them by their variances
            elif isinstance(model, TessellationForest):
                variances = self.variances if self.Z.ndim == 2 else self.variances[split]
                measure, sampler, *_ = choose(estimator.set_params(pca=True), len(y), variances)
                estimator.set_params(pca=False, measure=measure, sampler=sampler)
            # scikit-learn's linear models refuse a training set of one class.
            estimator = (
                dummy.DummyClassifier() if np.all(y == y[0]) and self._n_classes else estimator
            )
            if self.groups is not None and isinstance(estimator, TableEstimator):
                estimator.fit(Z[fitted], y, groups=self.groups[fitted])
            else:
                estimator.fit(Z[fitted], y)
            yield estimator.predict(Z[tested]), self._class_scores(estimator, Z[tested])

    @property
    def _n_classes(self) -> int | None:
        return leaf_model_of(self.likelihood).n_classes

    def _class_scores(self, model: BaseEstimator, Z: Frame) -> np.ndarray | None:
        """Return probabilities, or else whatever ranks the rows for each class."""
        if not self._n_classes or not (self.with_scores or isinstance(model, TableEstimator)):
            return None
        if hasattr(model, "predict_proba"):
            seen_scores = model.predict_proba(Z)
        else:
            seen_scores = model.decision_function(Z)
            seen_scores = (
                np.stack([-seen_scores, seen_scores], 1) if seen_scores.ndim == 1 else seen_scores
            )
        scores = np.zeros((len(Z), self._n_classes))
        scores[:, model.classes_] = seen_scores
        return scores


def _with_gaps_closed(Z: Float[np.ndarray, "rows features"]) -> Float[np.ndarray, "rows features"]:
    scaling = Scaling.of(Z, False, closed=True)
    return scaling.transform(Z) if scaling.gaps else Z


def features(X: np.ndarray, train: AnyArray, pca: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the features and their variances, with a first axis of splits if they differ."""
    if pca is None:
        scaling = Scaling.of(X, False, fenced=True)
        return (Z := scaling.transform(X)) - Z.mean(0), scaling.variances
    whole = fit_pca(X)
    if pca == "all":
        return whole.transform(X), whole.weights
    # Unscaled scores are a rotation of the rows, so a PCA of them is the same and costs less.
    rotated = whole.transform(X) * np.sqrt(whole.weights)
    size = min(rotated.shape[1], train.sum(1).max() - 1)
    Z, variances = np.zeros((*train.shape, size), np.float32), np.zeros((len(train), size))
    for split, mask in enumerate(train):
        components = fit_pca(rotated[mask])
        Z[split, :, : len(components.weights)] = components.transform(rotated)
        variances[split, : len(components.weights)] = components.weights
    return Z, variances
