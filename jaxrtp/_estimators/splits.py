"""An estimator's predictions on many splits: in one batch if it is a tessellation forest."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from sklearn import base, dummy

from jaxrtp._data.dataset import prepare
from jaxrtp._data.screening import is_wide
from jaxrtp._estimators.base import TableEstimator
from jaxrtp._estimators.choices import choose
from jaxrtp._estimators.forests import TessellationForest
from jaxrtp._models.forest.growing.screened import needs_screening
from jaxrtp._numerics.arrays import pad_to, take_each
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._process.measures.base import with_weights
from jaxrtp._runtime.warning_filters import filtering_warnings
from jaxrtp._tables.categories import FEW_VALUES, Target
from jaxrtp._tables.components import fit_pca
from jaxrtp._tables.encoding import Encoding
from jaxrtp._tables.scaling import Scaling
from jaxrtp._verbs.evaluation import evaluate_splits


class SplitData(NamedTuple):
    """What all methods are given."""

    X: Any
    """The table."""
    Z: np.ndarray
    """Its features, with a first axis of splits if they differ by split."""
    variances: np.ndarray
    """Likewise."""
    sources: np.ndarray | None
    """Each feature's column, if that is the same in all splits."""
    y: np.ndarray
    likelihood: Any
    train: np.ndarray
    test: np.ndarray
    pca: str | None
    with_scores: bool = False
    """Whether other libraries' models are asked for them."""

    @staticmethod
    def of(X: Any, y: Any, likelihood: Any, train: Any, test: Any, pca: str | None) -> "SplitData":
        """What needs labels, such as the effects of many categories, is learned in each split."""
        encoding, encoded = Encoding.of(X, None, None)
        many = any(X.iloc[:, j].nunique(dropna=False) > FEW_VALUES for j in encoding.categories)
        unflagged = np.asarray(pd.isna(X)).any(0).sum() > len(encoding.flagged) + len(
            encoding.categories
        )
        if not many and (pca or not unflagged):
            sources = None if pca else encoding.sources
            return SplitData(
                X, *features(encoded, train, pca), sources, y, likelihood, train, test, pca
            )

        def of_split(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            target = Target.of(y[mask], leaf_model_of(likelihood).n_classes)
            with filtering_warnings():  # they have been given once
                own, fitted = Encoding.of(X[mask], target, None)
            encoded = replace(own, times=encoding.times).transform(X)
            encoded[mask] = fitted
            Z, variances = features(encoded, mask[None], pca)
            return Z.reshape(len(X), -1).astype(np.float32), variances.ravel()

        parts = [of_split(mask) for mask in train]
        size = max(len(variances) for _, variances in parts)
        Z, variances = (
            np.stack([pad_to(a, size, -1) for a in own]) for own in zip(*parts, strict=True)
        )
        return SplitData(X, Z, variances, None, y, likelihood, train, test, pca)

    def predictions(self, model: Any, seed: int, progress: bool) -> Iterator[Any]:
        """Yield those of each split's test rows, and their (n_rows, n_classes) scores or None."""
        is_ours = isinstance(model, TessellationForest)
        if not is_ours or getattr(model, "class_weight", None) or model.pca:
            return self._one_by_one(model)
        learns = str(model.feature_weights) == "learned"
        if (
            self.pca is None
            and model._is_default()
            and is_wide(self.train.sum(1).max(), self.Z.shape[-1])
        ):
            rows, Z = self.train[0], self.Z if self.Z.ndim == 2 else self.Z[0]
            learns |= bool(
                needs_screening(prepare(Z[rows], self.y[rows], likelihood=self.likelihood))
            )
        return self._one_by_one(model) if learns else self._batched(model, seed, progress)

    def _batched(self, model: Any, seed: int, progress: bool) -> Iterator[Any]:
        model = base.clone(model).set_params(pca=self.pca is not None)
        n_rows, variances = self.train.sum(1).max(), np.atleast_2d(self.variances)
        choices = [choose(model, n_rows, own, self.sources) for own in variances]
        measures = [choice.measure for choice in choices]
        measure = measures[0]
        if len({jax.tree.structure(own) for own in measures}) > 1:  # some mask constant features
            measure = with_weights(measure, None)
        elif self.Z.ndim == 3:
            measure = jax.tree.map(lambda *own: np.stack(own), *measures)
        result = evaluate_splits(
            np.uint32([0, seed]),  # type: ignore[arg-type]
            self.Z,
            self.y,
            self.train,
            test_masks=self.test,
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
        found = jax.device_get((result.predictions, result.probabilities))
        return (
            take_each(take_each(found, i), np.flatnonzero(rows)) for i, rows in enumerate(self.test)
        )

    def _one_by_one(self, model: Any) -> Iterator[Any]:
        for split, (fitted, tested) in enumerate(zip(self.train, self.test, strict=True)):
            Z, y = self.Z if self.Z.ndim == 2 else self.Z[split], self.y[fitted]
            own = base.clone(model)
            if isinstance(model, TableEstimator) and self.pca is None:
                Z = self.X  # it scales the columns itself, and may weight them by their variances
            elif isinstance(model, TessellationForest):
                variances = self.variances if self.Z.ndim == 2 else self.variances[split]
                measure, sampler, *_ = choose(own.set_params(pca=True), len(y), variances)
                own.set_params(pca=False, measure=measure, sampler=sampler)
            # scikit-learn's linear models refuse a training set of one class.
            own = dummy.DummyClassifier() if np.all(y == y[0]) and self._n_classes else own
            own.fit(Z[fitted], y)
            yield own.predict(Z[tested]), self._class_scores(own, Z[tested])

    @property
    def _n_classes(self) -> int | None:
        return leaf_model_of(self.likelihood).n_classes

    def _class_scores(self, model: Any, Z: Any) -> np.ndarray | None:
        """Return probabilities, or else whatever ranks the rows for each class."""
        if not self._n_classes or not self.with_scores:
            return None
        if hasattr(model, "predict_proba"):
            own = model.predict_proba(Z)
        else:
            own = model.decision_function(Z)
            own = np.stack([-own, own], 1) if own.ndim == 1 else own
        scores = np.zeros((len(Z), self._n_classes))
        scores[:, model.classes_] = own
        return scores


def features(X: np.ndarray, train: np.ndarray, pca: str | None) -> tuple[np.ndarray, np.ndarray]:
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
        own = fit_pca(rotated[mask])
        Z[split, :, : len(own.weights)] = own.transform(rotated)
        variances[split, : len(own.weights)] = own.weights
    return Z, variances
