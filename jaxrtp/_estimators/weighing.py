"""Weighing the parts of a blend, on the rows that all of them left out."""

import itertools
import math
from typing import Any

import numpy as np

from jaxrtp._calibration.residuals import Misses
from jaxrtp._estimators.labels import Labels
from jaxrtp._models.forest.prediction.calibration import LEAST_INTERVAL_ROWS
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.robust import capped

_PULL = 5.0  # towards equal weights, in nats
_STEPS = 20  # so a part that is worth under a fortieth gets nothing
_ENOUGH_ROWS = 600  # to find an interval's coverage within about a point
_POWERS = 1.0, 0.9, 1.1, 1.2, 1.35
_SPREAD_SHARES = {"forest": 2.0, "limit": 1.0, "additive": 1e-3}
"""A forest's spread tells hard rows from easy ones, and a limit's grows away from the data."""


def weigh(answers: dict[str, Any], labels: Labels) -> dict[str, float]:
    """Minimise the loss in nats plus `5 · Σ (w - equal)²`, over a grid on the simplex."""
    count, steps = len(answers), itertools.product(range(_STEPS + 1), repeat=len(answers))
    options = np.array([[_STEPS / count] * count, *(s for s in steps if sum(s) == _STEPS)]) / _STEPS
    if labels.n_classes:
        own = np.stack([found[1][np.arange(len(labels.y)), labels.y] for found in answers.values()])
    else:
        own = np.stack([found[0] - labels.y for found in answers.values()])
    known = np.isfinite(own).all(0)
    own, weight = own[:, known].astype(float), _row_weights(labels, known)
    loss = _log_losses if labels.n_classes else _squared_losses
    losses = loss(options, own, weight) if known.any() else 0
    best = np.argmin(losses + _PULL * np.square(options - 1 / count).sum(1))
    return dict(zip(answers, options[best].tolist(), strict=True))


def _log_losses(options: np.ndarray, chances: np.ndarray, weight: np.ndarray) -> np.ndarray:
    doubt = 0.5 / (weight.sum() + 2)  # as if half a label were random
    return np.array([-weight @ np.log(option @ chances + doubt) for option in options])


def _squared_losses(options: np.ndarray, misses: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The best part's mean squared error stands for the noise. No few rows may decide alone."""
    limit = 4 * np.quantile(np.abs(misses).min(0), 0.9) + 1e-30
    misses = misses * limit / np.maximum(np.abs(misses).max(0), limit)
    products = (misses * weight) @ misses.T
    noise = products.diagonal().min() / weight.sum() + 1e-300
    return ((options @ products) * options).sum(1) / (2 * noise)


def _row_weights(labels: Labels, rows: np.ndarray) -> np.ndarray:
    weight: Any = np.ones(len(rows)) if labels.weight is None else labels.weight
    return np.asarray(capped(weight))[rows]


def blend(answers: dict[str, Any], weights: dict[str, float], power: float | None) -> Any:
    """Return the answers of the whole. `power` is the probabilities', or None for numbers."""
    xp = array_namespace(answers)
    mean = sum(weights[name] * own[power is not None] for name, own in answers.items())
    if power is not None:
        chances = mean**power / (mean**power).sum(1, keepdims=True)
        return xp.where(xp.isnan(chances[:, 0]), -1, chances.argmax(1)), chances
    if any(std is None for _, std in answers.values()):
        return mean, None
    total = sum(_SPREAD_SHARES[name] for name in answers)
    return mean, math.prod(std ** (_SPREAD_SHARES[n] / total) for n, (_, std) in answers.items())


def choose_power(chances: np.ndarray, labels: Labels) -> float:
    """A mean of calibrated parts is a little too cautious."""
    known = ~np.isnan(chances[:, 0])
    chances, y, weight = chances[known].astype(float), labels.y[known], _row_weights(labels, known)

    def loss(power: float) -> float:
        own = chances[np.arange(len(y)), y] ** power / (chances**power).sum(1)
        return 20 * (power - 1) ** 2 - weight @ np.log(own + 0.5 / (weight.sum() + 2))

    return min(_POWERS, key=loss)


def misses_of_blend(mean: Any, spread: Any, forest: Any, labels: Labels) -> Misses:
    """All the parts left out only a few rows. The forest's errors stand in for the others'."""
    ratio = (labels.y - mean) / spread
    known = np.isfinite(ratio)
    if forest is not None and LEAST_INTERVAL_ROWS <= known.sum() < _ENOUGH_ROWS:
        others = (labels.y - forest[0]) / forest[1]
        sizes = [np.quantile(np.abs(own[known]), [0.6, 0.75, 0.9]).sum() for own in (ratio, others)]
        ratio = np.where(known, ratio, others * sizes[0] / (sizes[1] + 1e-30))
    return Misses.of(ratio, np.ones_like(ratio), np.isfinite(ratio), labels.floor)
