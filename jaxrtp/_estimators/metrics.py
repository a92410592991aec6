"""The scores that `compare` can give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn import metrics

from jaxrtp._numerics.tolerances import TINY_ROOT


class Metric(NamedTuple):
    """A score of one split's predictions."""

    title: str
    regression: bool
    sign: int
    """-1 if less is better."""
    score: Callable[..., float]
    """A function of the labels, the predictions, and the classes' scores."""


_SUM_TOLERANCE = 1e-3
"""Scores count as probabilities if they sum to 1 within this."""


def _auc(y: np.ndarray, _: np.ndarray, scores: np.ndarray) -> float:
    """Average each class's area against the rest, over the classes in the test set."""
    present = np.unique(y)
    areas = [metrics.roc_auc_score(y == k, scores[:, k]) for k in present if len(present) > 1]
    return float(np.mean(areas)) if areas else np.nan


def _log_loss(y: np.ndarray, _: np.ndarray, scores: np.ndarray) -> float:
    """Return the mean log loss, or NaN for scores that are not probabilities."""
    if scores.min() < 0 or not np.allclose(scores.sum(1), 1, atol=_SUM_TOLERANCE):
        return np.nan
    return -np.log(np.maximum(scores[np.arange(len(y)), y], TINY_ROOT, dtype=float)).mean()


def _balanced_accuracy(y: np.ndarray, predicted: np.ndarray, _: object) -> float:
    return float(np.mean([np.mean(predicted[y == k] == k) for k in np.unique(y)]))


METRICS = {
    "accuracy": Metric("Accuracy", False, 1, lambda y, predicted, _: np.mean(y == predicted)),
    "balanced_accuracy": Metric("Balanced accuracy", False, 1, _balanced_accuracy),
    "auc": Metric("AUC", False, 1, _auc),
    "log_loss": Metric("Log loss", False, -1, _log_loss),
    "r2": Metric(
        "R2",
        True,
        1,
        lambda y, predicted, _: metrics.r2_score(y, predicted) if y[1:].size else np.nan,
    ),
    "rmse": Metric(
        "RMSE", True, -1, lambda y, predicted, _: metrics.root_mean_squared_error(y, predicted)
    ),
}
_OTHER_NAMES = {"roc_auc": "auc", "neg_log_loss": "log_loss", "neg_root_mean_squared_error": "rmse"}


def check_metric(scoring: str | None, regression: bool) -> str:
    """Return the name of a caller's metric, which may be spelt as in scikit-learn."""
    known = [name for name, metric in METRICS.items() if metric.regression == regression]
    name = known[0] if scoring is None else str(scoring).lower().replace("-", "_")
    if (name := _OTHER_NAMES.get(name, name)) not in known:
        task = "numbers" if regression else "classes"
        raise ValueError(f"The metric is {scoring!r}, but those for {task} are {', '.join(known)}.")
    return name
