"""The paper's comparison of forests and baselines, on shared splits."""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import stats
from sklearn import base, dummy, ensemble, linear_model, metrics, svm

from jaxrtp._functions.components import finite_float64, fit_pca
from jaxrtp._functions.evaluation import check_masks, evaluate_splits
from jaxrtp._functions.splits import random_splits
from jaxrtp._steps.inputs import require
from jaxrtp._tools.estimators.base import TessellationForest
from jaxrtp._tools.estimators.choices import Scaling, choose
from jaxrtp._tools.estimators.classifier import RandomTessellationForestClassifier
from jaxrtp._tools.estimators.regressor import RandomTessellationForestRegressor
from jaxrtp._tools.presets import PRESETS

_FEATURES = {
    None: "standardised columns",
    "all": "principal components, from a PCA fitted on all rows",
    "split": "principal components, from a PCA fitted inside each split",
}


def baselines(regression: bool, seed: int) -> dict[str, Any]:
    if regression:
        return {
            "Mean": dummy.DummyRegressor(),
            "LR": linear_model.Ridge(),
            "SVM": svm.SVR(),
            "RF": ensemble.RandomForestRegressor(random_state=seed),
        }
    return {
        "Majority": dummy.DummyClassifier(),
        "LR": linear_model.LogisticRegression(max_iter=2000),
        "SVM": svm.SVC(),
        "RF": ensemble.RandomForestClassifier(random_state=seed),
    }


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Scores on shared splits. It prints as a table, in a terminal and in a notebook."""

    scores: pd.DataFrame  # a row for each split, and a column for each method
    metric: str  # "accuracy", in [0, 1], or "r2"
    pca: str | None  # "all", "split" or None

    def sign_test(self, better: str, worse: str) -> float:
        """Return the paper's conservative p-value: one-tailed, with ties counted against."""
        wins = int((self.scores[better] > self.scores[worse]).sum())
        return float(stats.binom.sf(wins - 1, len(self.scores), 0.5))

    @property
    def table(self) -> pd.DataFrame:
        """Each method's mean and standard deviation, and the best one's sign test against it."""
        best = self._best
        p = [np.nan if name == best else self.sign_test(best, name) for name in self.scores]
        return pd.DataFrame({"mean": self.scores.mean(), "sd": self.scores.std(), "p": p})

    @property
    def _best(self) -> str:
        return self.scores.mean().fillna(-np.inf).idxmax()

    @property
    def _title(self) -> str:
        name, n = "Accuracy" if self.metric == "accuracy" else "R2", len(self.scores)
        return f"{name} on {n} held-out split{'s' * (n > 1)}, with {_FEATURES[self.pca]}"

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        table, title = self.table, self._title
        form = "{:.1%}" if self.metric == "accuracy" else "{:.3f}"
        shown = table[["mean", "sd"]].map(form.format)
        shown["p"] = table["p"].map("{:.2g}".format).where(table["p"].notna(), "best")
        if len(self.scores) == 1:
            return title, shown[["mean"]].set_axis([self.metric], axis=1), ""
        note = f"p: one-tailed sign test that {self._best} is better; ties count against"
        return title, shown, note

    def __repr__(self) -> str:
        title, shown, note = self._parts()
        return f"{title}\n{shown.to_string(col_space=8)}\n{note}".rstrip()

    def _repr_html_(self) -> str:
        title, shown, note = self._parts()
        return f"<p><b>{title}</b></p>{shown.to_html()}<p>{html.escape(note)}</p>"


def compare(
    X: Any,
    y: Any,
    train_masks: Any = 200,
    *,
    test_masks: Any = None,
    methods: Sequence[str] | Mapping[str, Any] | None = None,
    pca: Literal["all", "split"] | None = None,
    regression: bool = False,
    n_trees: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Score the paper's six forests and four baselines on shared splits.

    Args:
        X: (n_rows, n_features). Without a PCA, columns are standardised over all rows.
        y: (n_rows,) labels of any type.
        train_masks: (n_splits, n_rows) bool, or a number of random 60% splits.
        test_masks: As in `evaluate_splits`.
        methods: Names, from "Majority" ("Mean" in regression), "LR", "SVM", "RF" and the six
            presets. Or a dictionary from names to such names or to scikit-learn estimators.
        pca: "all" fits a PCA on all rows, as the paper does, and "split" on each training set.
        regression: Whether the labels are numbers to predict, scored by R².
        n_trees: Trees in each of the six forests.
        seed: For the splits and the forests.
        progress: As in `fit`.
    """
    if pca not in _FEATURES:
        raise ValueError(f"pca must be 'all', 'split' or None, not {pca!r}.")
    X, y = finite_float64(X), np.asarray(y)
    if y.shape != (len(X),):
        raise ValueError(f"y has shape {y.shape}, but must have shape ({len(X)},).")
    require("y", y, ~pd.isna(y), "every row needs a label")
    kind = RandomTessellationForestRegressor if regression else RandomTessellationForestClassifier
    y, _, likelihood = kind()._encode(y, None)
    if np.ndim(train_masks) == 0:
        train_masks = random_splits(len(X), train_masks, seed=seed)
    train, test = check_masks(train_masks, test_masks, np.ones(len(X), bool))

    known = baselines(regression, seed)
    known |= {name: kind(n_trees, preset=name, random_state=seed) for name in PRESETS}
    if not isinstance(methods, Mapping):
        methods = {
            name: name for name in ([methods] if isinstance(methods, str) else methods or known)
        }
    for method in methods.values():
        if isinstance(method, str) and method not in known:
            raise ValueError(f"There is no method {method!r}. There are: {', '.join(known)}.")
    shared = _Shared(X, *_features(X, train, pca), y, train, test, pca)

    scores = {}
    for name, method in methods.items():
        model = known[method] if isinstance(method, str) else method
        guesses = (
            shared.batched(model, model.likelihood or likelihood, seed, progress)
            if _can_batch(model)
            else shared.one_by_one(model)
        )
        pairs = zip(test, guesses, strict=True)
        scores[name] = [_score(y[tested], guess, regression) for tested, guess in pairs]
    return Comparison(pd.DataFrame(scores), "r2" if regression else "accuracy", pca)


def _score(truth: np.ndarray, guess: np.ndarray, regression: bool) -> float:
    if not regression:
        return np.mean(truth == guess)
    return metrics.r2_score(truth, guess) if len(truth) > 1 else np.nan


def _can_batch(model: Any) -> bool:
    if not isinstance(model, TessellationForest) or getattr(model, "class_weight", None):
        return False
    return not model.pca and str(model.feature_weights) != "learned"


def _features(X: np.ndarray, train: np.ndarray, pca: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the features and their variances, with a first axis of splits if they differ."""
    if pca is None:
        scaling = Scaling.of(X, False)
        return (X - X.mean(0)) / scaling.scale, scaling.variances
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


class _Shared(NamedTuple):
    """What all methods are given. Each returns its predictions for each split's test rows."""

    X: np.ndarray
    Z: np.ndarray
    variances: np.ndarray
    y: np.ndarray
    train: np.ndarray
    test: np.ndarray
    pca: str | None

    def batched(self, model: Any, likelihood: Any, seed: int, progress: bool) -> list[np.ndarray]:
        model = base.clone(model).set_params(pca=self.pca is not None)
        n_rows = self.train.sum(1).max()
        choices = [choose(model, n_rows, own) for own in np.atleast_2d(self.variances)]
        measure = choices[0].measure
        if self.Z.ndim == 3:
            measure = jax.tree.map(lambda *own: np.stack(own), *(c.measure for c in choices))
        result = evaluate_splits(
            jax.random.key(seed),
            self.Z,
            self.y,
            self.train,
            test_masks=self.test,
            likelihood=likelihood,
            measure=measure,
            sampler=choices[0].sampler,
            n_trees=model.n_estimators,
            budget=model.budget,
            max_cuts=model.max_cuts,
            memory=model.memory,
            progress=progress,
        )
        return [
            own[rows] for own, rows in zip(np.asarray(result.predictions), self.test, strict=True)
        ]

    def one_by_one(self, model: Any) -> Iterator[np.ndarray]:
        for split, (fitted, tested) in enumerate(zip(self.train, self.test, strict=True)):
            Z, y = self.Z if self.Z.ndim == 2 else self.Z[split], self.y[fitted]
            own = base.clone(model)
            if isinstance(model, TessellationForest) and self.pca is None:
                Z = self.X  # it scales the columns itself, and may weight them by their variances
            elif isinstance(model, TessellationForest):
                variances = self.variances if self.Z.ndim == 2 else self.variances[split]
                measure = choose(own.set_params(pca=True), len(y), variances).measure
                own.set_params(pca=False, measure=measure)
            # scikit-learn's linear models refuse a training set of one class.
            lone = np.all(y == y[0])
            yield np.full(tested.sum(), y[0]) if lone else own.fit(Z[fitted], y).predict(Z[tested])
