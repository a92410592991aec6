"""The scores of a fit on the rows that it held out."""

import inspect
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from sklearn.metrics import accuracy_score, r2_score

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.dataset import check_censored
from jaxrtp._estimators.labels import Labels
from jaxrtp._numerics.types import AnyArray, ArrayLike

Scorer: TypeAlias = Callable[..., float]
"""A function of labels and predictions."""


def held_out_scores(
    labels: Labels, held_out: Predictive, metric: Scorer | bool
) -> dict[str, object]:
    """Return the `oob_` attributes."""
    is_known, point = np.asarray(held_out.is_known), np.asarray(held_out.point)
    value = score_rows(
        metric_of(metric, bool(labels.n_classes)),
        labels.original[labels.is_kept][is_known],
        labels.decode(point[is_known]),
        None if labels.weight is None else labels.weight[is_known],
    )
    predictions = normalised(held_out.expectation) if labels.n_classes else labels.decode(point)
    by_row = np.full((len(labels.is_kept), *predictions.shape[1:]), np.nan)
    by_row[labels.is_kept] = predictions
    name = "oob_decision_function_" if labels.n_classes else "oob_prediction_"
    return {name: by_row, "oob_score_": value, "n_oob_rows_": int(is_known.sum())}


def metric_of(setting: Scorer | bool, is_classes: bool) -> Scorer:
    """Return the metric that an estimator's `oob_score` asks for."""
    return setting if callable(setting) else accuracy_score if is_classes else r2_score


def score_rows(
    metric: Scorer, y: np.ndarray, predictions: np.ndarray, weight: np.ndarray | None
) -> float:
    """Return a metric, with the weights if it takes them; NaN if there are too few rows."""
    is_weighted = weight is not None and "sample_weight" in inspect.signature(metric).parameters
    if len(y) <= (metric is r2_score):
        return np.nan
    return metric(y, predictions, sample_weight=weight) if is_weighted else metric(y, predictions)


def concordance(
    y: ArrayLike,
    predictions: ArrayLike,
    censored: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return Harrell's C: of the pairs whose order is known, the share that is predicted in order.

    A tie in the predictions counts a half, and a row whose prediction is NaN does not count.
    """
    y, predictions = np.asarray(y, float).ravel(), np.asarray(predictions, float)
    marks = np.zeros(len(y), bool) if censored is None else np.asarray(censored)
    marks = np.asarray(check_censored(marks, len(y)))
    weight = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
    order = np.lexsort((~marks, -y))  # so the rows that outlast an event are before it
    is_event, weight = ~marks[order], (weight * ~np.isnan(predictions))[order]
    rank = np.unique(predictions[order], return_inverse=True)[1]
    is_new = np.r_[True, (np.diff(y[order]) != 0) | ~is_event[:-1]]
    n_outlasting = np.maximum.accumulate(np.arange(len(y)) * is_new)

    # Each bit of that count stands for a block of rows, which is searched by rank.
    in_order = np.zeros(len(y))
    for bit in range(len(y).bit_length()):
        keys = (np.arange(len(y)) >> bit) * len(y) + rank
        by_key, start = np.argsort(keys), ((n_outlasting >> bit) - 1) * len(y)
        ends = np.searchsorted(keys[by_key], [start + rank, start + rank + 1, start + len(y)])
        lower, tied, whole = np.r_[0, np.cumsum(weight[by_key])][ends]
        in_order += (n_outlasting >> bit & 1) * (whole - (lower + tied) / 2)
    n_pairs = (weight * is_event) @ np.r_[0, np.cumsum(weight)][n_outlasting]
    return float((weight * is_event) @ in_order / n_pairs) if n_pairs else np.nan


def check_oob_score(setting: object) -> None:
    """Raise a TypeError unless an estimator's `oob_score` is a flag or a metric."""
    if not callable(setting) and not isinstance(setting, bool | np.bool_):
        raise TypeError(f"oob_score must be True, False or a metric, not {setting!r}.")


def normalised(probabilities: AnyArray) -> np.ndarray:
    """Return probabilities in float64, whose rows sum to 1 in that precision."""
    return np.asarray(probabilities) / np.asarray(probabilities).sum(1, float, keepdims=True)
