"""A column of categories as features: indicators of its common values, and its effect on the label.

A value's effect is its rows' mean label, shrunk towards the mean of all rows by as much as the
noise calls for. A training row gets the effect that other rows give its value, so its own label
does not reach its features.
"""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrtp._data.weights import weight_scale
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.robust import winsorize_by_deciles
from jaxrtp._tables.cells import fold, listing, plainly
from jaxrtp._tables.frames import texts

FEW_VALUES = 10
_MAX_EFFECTS = 8
_FOLDS = 10
_STANDARD_ERRORS = 3
_SURPRISING_SHARE = 0.15


class Target(NamedTuple):
    """The labels by which categories and gaps are judged."""

    values: np.ndarray
    """(n_rows, ·), centred."""
    weight: Float[np.ndarray, "rows"]
    """Summing to the effective number of rows."""
    groups: np.ndarray
    """(n_rows,) integers below n_rows: rows that share a fold."""

    @staticmethod
    def of(y: Any, n_classes: int | None, weight: Any = None, groups: Any = None) -> "Target":
        if n_classes is None:
            values: Any = winsorize_by_deciles(y, np.ones(len(y), bool)).astype(float)[:, None]  # type: ignore[arg-type]
        else:
            values = (y[:, None] == np.arange(n_classes == 2, n_classes)).astype(np.float32)
        weight = np.ones(len(y)) if weight is None else weight_scale(weight).effective(weight)
        groups = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
        return Target(values - np.average(values, 0, weight).astype(values.dtype), weight, groups)


@dataclass(frozen=True, eq=False)
class Category:
    """An empty cell is the value "". An unseen value sets no indicator and has no effect."""

    values: list[str]
    """Commonest first."""
    n_indicated: int
    effects: np.ndarray
    """(len(values), ·)."""
    usual_unseen: float = 1.0
    """The share of new rows that should have none of the values."""

    @staticmethod
    def of(column: pd.Series, target: Target | None) -> tuple["Category", np.ndarray]:
        """Also return the rows' features."""
        own, distinct = texts(column)
        ordered = getattr(column.dtype, "ordered", False)
        declared = texts(pd.Series(column.cat.categories))[1][:-1] if ordered else []
        names, places = np.unique(np.array(distinct + declared, object), return_inverse=True)
        counts = np.bincount(places[: len(distinct)][own], minlength=len(names))
        order = np.argsort(-counts, kind="stable")
        order = order[(counts[order] > 0) | np.isin(names[order], declared)]
        place_of = np.zeros(len(names), int)
        place_of[order] = np.arange(len(order))
        values, counts, codes = (
            names[order].tolist(),
            counts[order],
            place_of[places[: len(distinct)]][own],
        )

        least = 2 if len(values) <= FEW_VALUES else max(20, len(column) / 50)
        n_indicated = int((counts >= least).sum()) if (counts > 0).sum() > 1 else 0
        effects, of_rows = np.zeros((len(values), 0)), np.zeros((len(column), 0))
        if ordered:
            middle = np.median(column.cat.codes[column.notna()]) if column.notna().any() else 0
            ranks = {name: rank - middle for rank, name in enumerate(declared)}
            effects = np.array([[ranks.get(name, 0.0)] for name in values], float)
            of_rows = effects[codes]
        elif target is not None and len(values) > FEW_VALUES:
            effects, of_rows = _effects(codes, target) or (effects, of_rows)
        kept = len(values) if effects.size else n_indicated
        # A value that came once shows how often new ones come (Good and Turing).
        unseen = float((counts[kept:].sum() + (counts[:kept] == 1).sum()) / len(column))
        found = Category(values[:kept], n_indicated, effects[:kept], unseen)
        return found, np.hstack([of_rows, found._indicators(codes)])

    def codes(self, column: pd.Series) -> np.ndarray:
        """Return each row's place among the values, or that of one plainly the same, or -1."""
        own, distinct = texts(column)
        exact = {value: i for i, value in enumerate(self.values)}
        places = np.array([exact.get(text, -1) for text in distinct], int)
        if others := [i for i in np.flatnonzero(places < 0) if distinct[i]]:
            for spelling in (fold, plainly):
                known = {spelling(value): i for i, value in reversed(list(enumerate(self.values)))}
                for i in others:
                    places[i] = known.get(spelling(distinct[i]), -1) if places[i] < 0 else places[i]
        codes = places[own]
        usual, share = self.usual_unseen, np.mean(codes < 0)
        chance = _STANDARD_ERRORS * np.sqrt(usual * (1 - usual) / len(codes))
        if self.values and share > usual + chance + _SURPRISING_SHARE:
            unseen = [distinct[i] for i in np.unique(own[codes < 0])]
            warnings.warn(
                f"In {share:.0%} of the rows, column {column.name!r} has a value that was rare or "
                f"absent in the fit, and which counts as none of the known ones: "
                f"{listing(unseen)}.",
                stacklevel=2,
            )
        return codes

    def features(self, codes: np.ndarray) -> np.ndarray:
        return np.hstack(
            [pad_to(self.effects, len(self.values) + 1)[codes], self._indicators(codes)]
        )

    def _indicators(self, codes: np.ndarray) -> np.ndarray:
        return codes[:, None] == np.arange(self.n_indicated)

    def names(self, column: str) -> list[str]:
        n_effects = self.effects.shape[1]
        effects = [f"effect{i + 1 if n_effects > 1 else ''}({column})" for i in range(n_effects)]
        return effects + [f"{column}={value}" for value in self.values[: self.n_indicated]]


def _sums(codes: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    return np.stack([np.bincount(codes, part, size) for part in target.T], 1)


def _effects(codes: np.ndarray, labels: Target) -> tuple[np.ndarray, np.ndarray] | None:
    """Return those of the values and of the rows, or None if chance explains them."""
    weight, target = labels.weight, labels.values * labels.weight[:, None]
    counts = np.bincount(codes, weight)[:, None]
    sums, n_rows = _sums(codes, target, len(counts)), weight.sum()
    # A one-way analysis of variance, in which a value of light rows counts for little.
    n_values = (np.bincount(codes, np.square(weight)) / counts[:, 0]).sum()
    if not 1 < n_values < n_rows - 0.5:
        return None
    explained = (np.square(sums) / counts).sum()
    between = explained / (n_values - 1)
    within = max(((target * labels.values).sum() - explained) / (n_rows - n_values), 1e-9 * between)
    error = np.sqrt(2 / (n_values - 1) + 2 / (n_rows - n_values))
    if between <= within * np.exp(_STANDARD_ERRORS * error):
        return None
    usual_rows = (n_rows - np.square(counts).sum() / n_rows) / (n_values - 1)
    prior_rows = max(within * usual_rows / (between - within), 0.01)

    if target.shape[1] > _MAX_EFFECTS:
        axes = np.linalg.svd(sums / np.sqrt(counts), full_matrices=False)[2][:_MAX_EFFECTS].T
        target, sums = target @ axes, sums @ axes
    own = np.empty_like(target)
    fold = np.random.default_rng(0).permutation(labels.groups.max() + 1)[labels.groups] % _FOLDS
    for rows in (fold == index for index in range(_FOLDS)):
        others = counts - np.bincount(codes[rows], weight[rows], len(counts))[:, None]
        means = (sums - _sums(codes[rows], target[rows], len(counts))) / (others + prior_rows)
        own[rows] = means[codes[rows]]
    return sums / (counts + prior_rows), own
