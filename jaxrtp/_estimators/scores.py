"""The scores of a fit on the rows that it held out."""

import inspect
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from sklearn.metrics import accuracy_score, r2_score

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._estimators.labels import Labels
from jaxrtp._numerics.types import AnyArray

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


def check_oob_score(setting: object) -> None:
    """Raise a TypeError unless an estimator's `oob_score` is a flag or a metric."""
    if not callable(setting) and not isinstance(setting, bool | np.bool_):
        raise TypeError(f"oob_score must be True, False or a metric, not {setting!r}.")


def normalised(probabilities: AnyArray) -> np.ndarray:
    """Return probabilities in float64, whose rows sum to 1 in that precision."""
    return np.asarray(probabilities) / np.asarray(probabilities).sum(1, float, keepdims=True)
