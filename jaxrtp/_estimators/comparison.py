"""The paper's comparison of forests and baselines, on shared splits."""

from collections.abc import Mapping, Sequence
from typing import Literal, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped
from sklearn import dummy, ensemble, linear_model, svm
from sklearn.base import BaseEstimator
from sklearn.model_selection import BaseCrossValidator

from jaxrtp._data.dataset import check_censored
from jaxrtp._data.split_masks import random_splits, rows_of_groups, splits_from
from jaxrtp._estimators.blend import BlendEstimator
from jaxrtp._estimators.classifiers import (
    RandomTessellationForestClassifier,
    TessellationClassifier,
)
from jaxrtp._estimators.cross_validation import Method, SplitTable, predict_splits
from jaxrtp._estimators.labels import as_classes, as_scaled
from jaxrtp._estimators.metrics import Judged, check_metrics
from jaxrtp._estimators.presets import PRESETS
from jaxrtp._estimators.regressors import RandomTessellationForestRegressor, TessellationRegressor
from jaxrtp._estimators.results import FEATURES, ON_COLUMNS, Comparison, Splits
from jaxrtp._models.registry import MODEL_NAMES
from jaxrtp._numerics.checks import check_count, require
from jaxrtp._numerics.types import ArrayLike, required
from jaxrtp._tables.frames import TableLike, as_table
from jaxrtp._verbs.evaluation import check_masks

_PERMUTATION_STREAM = 1
"""The branch of the seed for the permutations."""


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


def compare(
    X: TableLike,
    y: Shaped[ArrayLike, "rows"],
    train_masks: Bool[ArrayLike, "splits rows"] | int | BaseCrossValidator = 200,
    *,
    test_masks: Bool[ArrayLike, "splits rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    censored: Bool[ArrayLike, "rows"] | None = None,
    methods: Sequence[str] | Mapping[str, str | BaseEstimator] | None = None,
    pca: Literal["all", "split"] | None = None,
    regression: bool = False,
    scoring: str | Sequence[str] | None = None,
    permutations: int = 0,
    n_trees: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Score several methods on shared splits, and test their differences.

    Args:
        X: An array or a frame, which may hold text, dates and empty cells. Each split encodes
            and standardises it by its own training rows.
        y: (n_rows,) labels of any type.
        train_masks: (n_splits, n_rows) bool, a number of random 60% splits, or a scikit-learn
            splitter such as `KFold(5)`.
        test_masks: (n_splits, n_rows) bool, with masks. None means all the other rows.
        groups: (n_rows,) names of rows that stay together: in random splits, for a splitter, within
            each fit and in permutations.
        censored: (n_rows,) bool, for numbers. True says that a label is only a lower bound. Only
            "bart" allows for that in its fit, and the metric is "concordance".
        methods: Names, from "Majority" ("Mean" in regression), "LR", "SVM", "RF" and the six
            presets, which are what None means; "forest" (or "default"), "additive", "limit",
            "bart" and "blend"; and "LR-raw". Those last never see a PCA. Or a dictionary from names
            to such names or to scikit-learn estimators. An estimator gets your own X and y, or the
            components under `pca`. One that refuses text or gaps gets jaxrtp's encoding.
        pca: "all" fits a PCA on all rows, as the paper does, and "split" on each training set.
        regression: Whether the labels are numbers to predict.
        scoring: One or a list of "accuracy" (the default), "balanced_accuracy", "auc" and
            "log_loss"; in regression of "r2" (the default), "rmse" and "concordance". A loss is
            given as it is, so less is better. One that some split cannot give is pooled.
        permutations: How often to repeat everything on shuffled labels, which tests whether a
            method predicts at all.
        n_trees: The trees in each of jaxrtp's forests.
        seed: For the splits, the permutations and the forests.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Returns:
        A comparison, which prints as its `table`. Its `scores` is a frame with a row for each split
        and a column for each method. `predictions` is a frame by split and row, and `probabilities`
        has one for each method. `p_value(better, worse)` and `interval(first, second)` test a
        difference, `permutation_p` has each method's p-value, and `sign_test(better, worse)` is the
        paper's. They are for the first metric, and `result["auc"]` has them for another.

    Raises:
        ValueError: If a method or a metric is unknown, a label is missing, or a split is empty.

    Example:
        >>> import jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(100)
        >>> jaxrtp.compare(X, y, 3, methods=["Majority", "MRTF.i"]).scores.shape
        (3, 2)
    """
    if pca not in FEATURES:
        raise ValueError(f"pca must be 'all', 'split' or None, not {pca!r}.")
    frame, y, regression = as_table(X), np.asarray(y), regression or censored is not None
    metrics = check_metrics(scoring, regression, censored is not None)
    if y.shape != (len(frame),):
        raise ValueError(f"y has shape {y.shape}, but must have shape ({len(frame)},).")
    require("y", y, ~pd.isna(y), "every row needs a label")
    groups = None if groups is None else rows_of_groups(groups, len(y))[1]
    marks = None if censored is None else np.asarray(check_censored(np.asarray(censored), len(y)))
    labels = as_scaled(y) if regression else as_classes(y)
    train, test = _masks(train_masks, test_masks, X, y, groups, seed)

    orders = _orders(y, groups, check_count("permutations", permutations, 0), seed)
    with_scores = bool({"auc", "log_loss"} & set(metrics))
    table = SplitTable(X, frame, labels, marks, groups, train, test, orders, with_scores)
    chosen = _methods(methods, regression, n_trees, seed, pca)
    judged: dict[str, list[Judged]] = {}
    for components in dict.fromkeys(method.pca for method in chosen.values()):
        some = {name: method for name, method in chosen.items() if method.pca == components}
        judged |= predict_splits(table, some, components, seed, progress)

    real, *permuted = (
        {name: Splits(judged[name][first : first + len(train)]) for name in chosen}
        for first in range(0, len(orders) * len(train), len(train))
    )
    return Comparison(
        metrics=tuple(metrics),
        pca=pca,
        _judged=real,
        _test_ratio=test.sum() / train.sum(),
        _index=pd.MultiIndex.from_arrays(np.nonzero(test), names=["split", "row"]),
        _classes=None if regression else labels.decode(np.arange(required(labels.n_classes))),
        _permuted=permuted,
    )


def _masks(
    splits: ArrayLike | BaseCrossValidator,
    test_masks: ArrayLike | None,
    X: TableLike,
    y: np.ndarray,
    groups: np.ndarray | None,
    seed: int,
) -> tuple[Bool[np.ndarray, "splits rows"], Bool[np.ndarray, "splits rows"]]:
    """Return the training masks and the test masks."""
    if hasattr(splits, "get_n_splits"):
        if test_masks is not None:
            raise ValueError("A splitter makes its own test masks, so leave test_masks out.")
        splits, test_masks = splits_from(splits, X if hasattr(X, "shape") else y, y, groups)
    elif np.ndim(splits) == 0:
        splits = random_splits(len(y), cast(int, splits), groups=groups, seed=seed)
    train, test = check_masks(splits, test_masks, np.ones(len(y), bool))
    return np.asarray(train), np.asarray(test)


def _orders(
    y: np.ndarray, groups: np.ndarray | None, n_permutations: int, seed: int
) -> Int[np.ndarray, "orders rows"]:
    """Return the row whose label each row takes: its own, and then one for each permutation.

    If each group has one label, whole groups swap theirs. Otherwise rows swap within their groups.
    """
    rng, rows = np.random.default_rng([0, seed, _PERMUTATION_STREAM]), np.arange(len(y))
    groups = rows if groups is None else groups
    first_rows, by_group = np.unique(groups, return_index=True)[1], np.argsort(groups)
    is_by_group = np.array_equal(y, y[first_rows[groups]])
    orders = np.tile(rows, (1 + n_permutations, 1))
    for order in orders[1:]:
        if is_by_group:
            order[:] = rng.permutation(first_rows)[groups]
        else:
            order[by_group] = np.lexsort((rng.random(len(y)), groups))
    return orders


def _methods(
    methods: Sequence[str] | Mapping[str, str | BaseEstimator] | None,
    regression: bool,
    n_trees: int,
    seed: int,
    pca: str | None,
) -> dict[str, Method]:
    """Return a caller's methods by name."""
    forest = RandomTessellationForestRegressor if regression else RandomTessellationForestClassifier
    known = baselines(regression, seed)
    known |= {name: forest(n_trees, preset=name, random_state=seed) for name in PRESETS}
    if not isinstance(methods, Mapping):
        methods = {n: n for n in ([methods] if isinstance(methods, str) else methods or known)}
    known |= {n: estimator_named(n, regression).set_params(random_state=seed) for n in MODEL_NAMES}
    known |= dict.fromkeys(("default", "forest"), forest(n_trees, random_state=seed))
    known["LR-raw"] = known["LR"]

    def checked(method: str | BaseEstimator) -> Method:
        if not isinstance(method, str):
            is_blend = isinstance(method, BlendEstimator)
            return Method(method, None if is_blend else pca, is_named=False)
        if method not in known:
            raise ValueError(f"There is no method {method!r}. There are: {', '.join(known)}.")
        return Method(known[method], None if method in ON_COLUMNS else pca, is_named=True)

    return {name: checked(method) for name, method in methods.items()}
