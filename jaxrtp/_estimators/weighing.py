"""Weighing the parts of a blend, on the rows that all of them left out."""

import itertools
import math
from typing import Any

import numpy as np

from jaxrtp._core.backend import namespace
from jaxrtp._core.robust import capped
from jaxrtp._estimators.labels import Labels

_PULL = 10.0  # towards equal weights, in nats
_STEPS = 20  # so a part that is worth under a fortieth gets nothing
_POWERS = 1.0, 0.9, 1.1, 1.2, 1.35
_SPREAD_SHARES = {"forest": 2.0, "limit": 1.0, "additive": 1e-3}
"""A forest's spread tells hard rows from easy ones, and a limit's grows away from the data."""


def weigh(answers: dict[str, Any], labels: Labels) -> dict[str, float]:
    """Minimise `squared error / (2 · the best part's mean) + 10 · Σ (w - equal)²` on the
    simplex."""
    classes, count = labels.n_classes, len(answers)
    target = labels.y[:, None] == np.arange(classes) if classes else labels.y[:, None]
    guesses = [other if classes else point[:, None] for point, other in answers.values()]
    misses = np.stack(guesses).astype(float) - target
    known = np.isfinite(misses).all((0, 2))
    misses, weight = misses[:, known], _row_weights(labels, known)
    if not classes and known.any():  # neither wild labels nor a long tail may decide alone
        size = np.abs(misses).max((0, 2))
        limit = 4 * np.quantile(np.abs(misses).min((0, 2)), 0.9) + 1e-30
        weight = weight * np.square(limit / np.maximum(size, limit))
    products = np.einsum("irc,jrc,r->ij", misses, misses, weight)
    products *= _row_weights(labels, known).sum() / (2 * products.diagonal().min() + 1e-30)
    steps = itertools.product(range(_STEPS + 1), repeat=count)
    options = np.array(
        [np.ones(count) / count, *(np.array(s) / _STEPS for s in steps if sum(s) == _STEPS)]
    )
    losses = ((options @ products) * options).sum(1) + _PULL * np.square(options - 1 / count).sum(1)
    return dict(zip(answers, options[losses.argmin()].tolist(), strict=True))


def _row_weights(labels: Labels, rows: np.ndarray) -> np.ndarray:
    weight: Any = np.ones(len(rows)) if labels.weight is None else labels.weight
    return np.asarray(capped(weight))[rows]


def blend(answers: dict[str, Any], weights: dict[str, float], power: float | None) -> Any:
    """Return the answers of the whole. `power` is that of the probabilities, or None for
    numbers."""
    xp = namespace(answers)
    mean = sum(weights[name] * own[power is not None] for name, own in answers.items())
    if power is not None:
        chances = mean**power / (mean**power).sum(1, keepdims=True)  # type: ignore[attr-defined]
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
