"""The paper's comparison of forests and baselines, on shared splits."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped
from scipy import stats
from sklearn import dummy, ensemble, linear_model, svm
from sklearn.base import BaseEstimator

from jaxrtp._data.split_masks import random_splits, rows_of_groups
from jaxrtp._estimators.blend import BlendEstimator
from jaxrtp._estimators.classifiers import (
    RandomTessellationForestClassifier,
    TessellationClassifier,
)
from jaxrtp._estimators.cross_validation import SplitPredictions, SplitTable, predict_splits
from jaxrtp._estimators.labels import as_classes, as_scaled
from jaxrtp._estimators.metrics import METRICS, check_metric
from jaxrtp._estimators.presets import PRESETS
from jaxrtp._estimators.regressors import RandomTessellationForestRegressor, TessellationRegressor
from jaxrtp._models.registry import MODEL_NAMES
from jaxrtp._numerics.checks import require
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._tables.frames import TableLike, as_table
from jaxrtp._verbs.evaluation import check_masks

ON_COLUMNS = ("default", "LR-raw", *MODEL_NAMES)
"""Methods that see the standardised columns, even where the others see principal components."""

_FEATURES = {
    None: "standardised columns",
    "all": "principal components, from a PCA fitted on all rows",
    "split": "principal components, from a PCA fitted inside each split",
}


def estimator_named(name: str, regression: bool) -> BlendEstimator:
    """Return the blend, or one of its parts alone."""
    kind = TessellationRegressor if regression else TessellationClassifier
    return kind() if name == "blend" else kind((name,))


def baselines(regression: bool, seed: int) -> dict[str, BaseEstimator]:
    """Return the paper's four baselines, by name."""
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


class Judged(NamedTuple):
    """A method's predictions of the test rows, one split after another. Classes are numbers."""

    y: Shaped[np.ndarray, "judged"]
    predicted: Shaped[np.ndarray, "judged"]
    scores: Shaped[np.ndarray, "judged classes"] | None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Scores on shared splits. It prints as a table, in a terminal and in a notebook."""

    scores: pd.DataFrame
    """A row for each split, and a column for each method."""
    metric: str
    """One of `METRICS`; a share is in [0, 1]."""
    pca: str | None
    """"all", "split" or None."""
    _judged: Mapping[str, Judged] | None = None

    def sign_test(self, better: str, worse: str) -> float:
        """Return the paper's conservative p-value: one-tailed, with ties counted against."""
        gains = METRICS[self.metric].sign * (self.scores[better] - self.scores[worse])
        wins = int((gains > 0).sum())
        return float(stats.binom.sf(wins - 1, len(self.scores), 0.5))

    @property
    def table(self) -> pd.DataFrame:
        """Each method's mean and standard deviation, and the best one's sign test against it."""
        best = self._best
        p = [np.nan if name == best else self.sign_test(best, name) for name in self.scores]
        return pd.DataFrame({"mean": self.scores.mean(), "sd": self.scores.std(), "p": p})

    @property
    def _best(self) -> str:
        return (METRICS[self.metric].sign * self.scores.mean()).fillna(-np.inf).idxmax()

    @property
    def _name(self) -> str:
        return METRICS[self.metric].title

    @property
    def _title(self) -> str:
        name, n = self._name, len(self.scores)
        others = [method for method in ON_COLUMNS if self.pca and method in self.scores]
        but = f" ({' and '.join(others)}: {_FEATURES[None]})" * bool(others)
        return f"{name} on {n} held-out split{'s' * (n > 1)}, with {_FEATURES[self.pca]}{but}"

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        table, title = self.table, self._title
        number_format = (
            "{:.1%}"
            if "accuracy" in self.metric
            else "{:#.4g}"
            if self.metric == "rmse"
            else "{:.3f}"
        )
        shown = table[["mean", "sd"]].map(number_format.format)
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
    X: TableLike,
    y: Shaped[ArrayLike, "rows"],
    train_masks: Bool[ArrayLike, "splits rows"] | int = 200,
    *,
    test_masks: Bool[ArrayLike, "splits rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    methods: Sequence[str] | Mapping[str, str | BaseEstimator] | None = None,
    pca: Literal["all", "split"] | None = None,
    regression: bool = False,
    scoring: str | None = None,
    n_trees: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Score the paper's six forests and four baselines on shared splits.

    Args:
        X: An array or a frame, which may hold text, dates and empty cells. Each split encodes
            and standardises it by its own training rows.
        y: (n_rows,) labels of any type.
        train_masks: (n_splits, n_rows) bool, or a number of random 60% splits.
        test_masks: (n_splits, n_rows) bool. None means all the other rows.
        groups: (n_rows,) names of rows that stay together, in random splits and within each fit.
        methods: Names, from "Majority" ("Mean" in regression), "LR", "SVM", "RF" and the six
            presets, which are what None means; "forest" (or "default"), "additive", "limit" and
            "blend"; and "LR-raw". Those last never see a PCA. Or a dictionary from names to such
            names or to scikit-learn estimators.
        pca: "all" fits a PCA on all rows, as the paper does, and "split" on each training set.
        regression: Whether the labels are numbers to predict.
        scoring: "accuracy" (the default), "balanced_accuracy", "auc" or "log_loss"; in regression
            "r2" (the default) or "rmse". A loss is given as it is, so less is better.
        n_trees: The trees in each of jaxrtp's forests.
        seed: For the splits and the forests.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Returns:
        A comparison that prints as a table. Its `scores` is a frame with a row for each split and a
        column for each method, and its `sign_test(better, worse)` gives the paper's p-value.

    Raises:
        ValueError: If a method or a metric is unknown, a label is missing, or a split is empty.

    Example:
        >>> import jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(100)
        >>> jaxrtp.compare(X, y, 3, methods=["Majority", "MRTF.i"]).scores.shape
        (3, 2)
    """
    if pca not in _FEATURES:
        raise ValueError(f"pca must be 'all', 'split' or None, not {pca!r}.")
    X = as_table(X)
    y = np.asarray(y)
    metric = check_metric(scoring, regression)
    if y.shape != (len(X),):
        raise ValueError(f"y has shape {y.shape}, but must have shape ({len(X)},).")
    require("y", y, ~pd.isna(y), "every row needs a label")
    kind = RandomTessellationForestRegressor if regression else RandomTessellationForestClassifier
    labels = as_scaled(y) if regression else as_classes(y)
    y, likelihood = labels.y, labels.likelihood
    groups = None if groups is None else rows_of_groups(groups, len(X))[1]
    if np.ndim(train_masks) == 0:
        train_masks = random_splits(len(X), cast(int, train_masks), groups=groups, seed=seed)
    train, test = check_masks(train_masks, test_masks, np.ones(len(X), bool))

    estimators = baselines(regression, seed)
    estimators |= {name: kind(n_trees, preset=name, random_state=seed) for name in PRESETS}
    if not isinstance(methods, Mapping):
        methods = {
            name: name
            for name in ([methods] if isinstance(methods, str) else methods or estimators)
        }
    estimators |= {"default": kind(n_trees, random_state=seed), "LR-raw": estimators["LR"]}
    estimators |= {
        name: estimator_named(name, regression).set_params(random_state=seed)
        for name in MODEL_NAMES
    }
    estimators["forest"] = estimators["default"]
    for method in methods.values():
        if isinstance(method, str) and method not in estimators:
            raise ValueError(f"There is no method {method!r}. There are: {', '.join(estimators)}.")

    truth = labels.original.astype(float) if regression else y
    table = SplitTable(X, y, likelihood, train, test, groups, metric in ("auc", "log_loss"))
    models = {name: estimators[m] if isinstance(m, str) else m for name, m in methods.items()}
    components = {
        name: None if methods[name] in ON_COLUMNS or isinstance(model, BlendEstimator) else pca
        for name, model in models.items()
    }
    predictions: dict[str, SplitPredictions] = {}
    for of_models in dict.fromkeys(components.values()):
        some = {name: model for name, model in models.items() if components[name] == of_models}
        predictions |= predict_splits(table, some, of_models, seed, progress)

    scores, judged = {}, {}
    for name in models:
        by_split = predictions[name]
        splits = [
            Judged(
                truth[rows], labels.decode(predicted) if regression else predicted, probabilities
            )
            for rows, (predicted, probabilities) in zip(test, by_split, strict=True)
        ]
        scores[name] = [METRICS[metric].score(*split) for split in splits]
        judged[name] = Judged._make(
            None if any(a is None for a in arrays) else np.concatenate(arrays)
            for arrays in zip(*splits, strict=True)
        )
    return Comparison(scores=pd.DataFrame(scores), metric=metric, pca=pca, _judged=judged)
