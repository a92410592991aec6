"""The scores that `compare` can give."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._estimators.scores import concordance
from jaxrtp._numerics.tolerances import TINY_ROOT
from jaxrtp._numerics.types import Array, required
from jaxrtp._verbs.scoring import area_under_roc


class Judged(NamedTuple):
    """A method's predictions of some test rows. Classes are numbers."""

    y: Shaped[np.ndarray, "judged"]
    predicted: Shaped[np.ndarray, "judged"]
    scores: Float[np.ndarray, "judged classes"] | None
    """Probabilities, or else whatever ranks the rows for each class."""
    ranks: Float[np.ndarray, "judged classes"] | None
    """The scores, made comparable between splits."""
    censored: Bool[np.ndarray, "judged"] | None

    @staticmethod
    def joined(splits: Sequence["Judged"]) -> "Judged":
        """Put the rows of several splits together."""
        return Judged._make(
            None if any(a is None for a in arrays) else np.concatenate(arrays)
            for arrays in zip(*splits, strict=True)
        )


class Metric(NamedTuple):
    """A score of predictions, which is NaN if they are too few to give it."""

    title: str
    regression: bool
    sign: int
    """-1 if less is better."""
    score: Callable[[Judged], float]
    number_format: str = "{:.3f}"


_SUM_TOLERANCE = 1e-3
"""Scores count as probabilities if they sum to 1 within this."""

_RANK_DECIMALS = 6
"""Rounding must not tell equal probabilities apart."""


def _are_probabilities(scores: np.ndarray) -> bool:
    return scores.min() >= 0 and abs(scores.sum(1) - 1).max() < _SUM_TOLERANCE


def comparable_ranks(scores: np.ndarray, n_trained: Int[np.ndarray, "classes"]) -> np.ndarray:
    """Take the training shares of the classes out of probabilities.

    A split that tests a class trains on less of it, so pooled probabilities would rank backwards.
    """
    if not _are_probabilities(scores):
        return scores
    ratios = scores / np.maximum(n_trained, 1)
    return (ratios / ratios.sum(1, keepdims=True)).round(_RANK_DECIMALS)


def _auc(rows: Judged) -> float:
    ranks = required(rows.ranks)
    arrays = ranks, np.eye(ranks.shape[1])[rows.y], np.ones(len(ranks))
    return float(area_under_roc(*cast(tuple[Array, ...], arrays)))


def _log_loss(rows: Judged) -> float:
    """Return the mean log loss, or NaN for scores that are not probabilities."""
    if not _are_probabilities(scores := required(rows.scores)):
        return np.nan
    of_labels = scores[np.arange(len(scores)), rows.y]
    return -np.log(np.maximum(of_labels, TINY_ROOT, dtype=float)).mean()


def _balanced_accuracy(rows: Judged) -> float:
    recalls = [np.mean(rows.predicted[rows.y == k] == k) for k in np.unique(rows.y)]
    return float(np.mean(recalls)) if len(recalls) > 1 else np.nan


def _rmse(rows: Judged) -> float:
    return float(np.sqrt(np.mean(np.square(rows.y - rows.predicted))))


def _r2(rows: Judged) -> float:
    return 1 - _rmse(rows) ** 2 / rows.y.var() if np.ptp(rows.y) else np.nan


def _concordance(rows: Judged) -> float:
    return concordance(rows.y, rows.predicted, rows.censored)


METRICS = {
    "accuracy": Metric("Accuracy", False, 1, lambda r: np.mean(r.y == r.predicted), "{:.1%}"),
    "balanced_accuracy": Metric("Balanced accuracy", False, 1, _balanced_accuracy, "{:.1%}"),
    "auc": Metric("AUC", False, 1, _auc),
    "log_loss": Metric("Log loss", False, -1, _log_loss),
    "r2": Metric("R2", True, 1, _r2),
    "rmse": Metric("RMSE", True, -1, _rmse, "{:#.4g}"),
    "concordance": Metric("Concordance", True, 1, _concordance),
}
_OTHER_NAMES = {"roc_auc": "auc", "neg_log_loss": "log_loss", "neg_root_mean_squared_error": "rmse"}


def check_metrics(
    scoring: str | Sequence[str] | None, regression: bool, is_censored: bool
) -> list[str]:
    """Return the names of a caller's metrics, which may be spelt as in scikit-learn."""
    known = [name for name, metric in METRICS.items() if metric.regression == regression]
    known, task = (["concordance"], "censored numbers") if is_censored else (known, "numbers")
    names = []
    for asked in (
        scoring if isinstance(scoring, list | tuple) and scoring else [scoring or known[0]]
    ):
        name = str(asked).lower().replace("-", "_")
        if (name := _OTHER_NAMES.get(name, name)) not in known:
            task = task if regression else "classes"
            raise ValueError(
                f"The metric is {asked!r}, but those for {task} are {', '.join(known)}."
            )
        names.append(name)
    return list(dict.fromkeys(names))
