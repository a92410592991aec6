"""The scores that `compare` can give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn import metrics


class Metric(NamedTuple):
    title: str
    regression: bool
    sign: int
    """-1 if less is better."""
    score: Callable[[Any, Any, Any], float]
    """Of labels, predictions, and the classes' scores."""


def _auc(y: np.ndarray, _: Any, scores: np.ndarray) -> float:
    """Average each class's area against the rest, over the classes in the test set."""
    present = np.unique(y)
    areas = [metrics.roc_auc_score(y == k, scores[:, k]) for k in present if len(present) > 1]
    return float(np.mean(areas)) if areas else np.nan


def _log_loss(y: np.ndarray, _: Any, scores: np.ndarray) -> float:
    """A model that gives no probabilities has none."""
    if scores.min() < 0 or not np.allclose(scores.sum(1), 1, atol=1e-3):
        return np.nan
    return -np.log(np.maximum(scores[np.arange(len(y)), y], 1e-15, dtype=float)).mean()


def _balanced(y: np.ndarray, guess: np.ndarray, _: Any) -> float:
    return float(np.mean([np.mean(guess[y == k] == k) for k in np.unique(y)]))


METRICS = {
    "accuracy": Metric("Accuracy", False, 1, lambda y, guess, _: np.mean(y == guess)),
    "balanced_accuracy": Metric("Balanced accuracy", False, 1, _balanced),
    "auc": Metric("AUC", False, 1, _auc),
    "log_loss": Metric("Log loss", False, -1, _log_loss),
    "r2": Metric(
        "R2", True, 1, lambda y, guess, _: metrics.r2_score(y, guess) if y[1:].size else np.nan
    ),
    "rmse": Metric("RMSE", True, -1, lambda y, guess, _: metrics.root_mean_squared_error(y, guess)),
}
_OTHER_NAMES = {"roc_auc": "auc", "neg_log_loss": "log_loss", "neg_root_mean_squared_error": "rmse"}


def check_metric(scoring: Any, regression: bool) -> str:
    known = [name for name, metric in METRICS.items() if metric.regression == regression]
    name = known[0] if scoring is None else str(scoring).lower().replace("-", "_")
    if (name := _OTHER_NAMES.get(name, name)) not in known:
        task = "numbers" if regression else "classes"
        raise ValueError(f"The metric is {scoring!r}, but those for {task} are {', '.join(known)}.")
    return name
