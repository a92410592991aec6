"""A column of categories as features: indicators of its common values, and its effect on the label.

A value's effect is its rows' mean label, shrunk towards the mean of all rows by as much as the
noise calls for. A training row gets the effect that other rows give its value, so its own label
does not reach its features.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrtp._tables.frames import texts

FEW_VALUES = 10
_MOST_EFFECTS = 8
_FOLDS = 10
_STANDARD_ERRORS = 3


@dataclass(frozen=True, eq=False)
class Category:
    """An empty cell is the value "". An unseen value sets no indicator and has no effect."""

    values: list[str]  # commonest first
    n_indicated: int
    effects: np.ndarray  # (len(values), ·)

    @staticmethod
    def of(column: pd.Series, target: np.ndarray | None) -> tuple["Category", np.ndarray]:
        """Also return the rows' features. `target` is (n_rows, ·), centred."""
        cells = texts(column).fillna("")
        counts = cells.value_counts()
        counts = counts.iloc[np.lexsort((counts.index.to_numpy(str), -counts.to_numpy()))]
        values, codes = list(counts.index), counts.index.get_indexer(cells)
        least = 2 if len(values) <= FEW_VALUES else max(20, len(column) / 50)
        n_indicated = int((counts >= least).sum()) if len(values) > 1 else 0
        effects, own = np.zeros((len(values), 0)), np.zeros((len(column), 0))
        if getattr(column.dtype, "ordered", False):
            rank = np.where(column.isna(), np.nan, column.cat.codes)
            rank = np.nan_to_num(rank - np.median(rank[rank >= 0] if column.notna().any() else 0))
            effects, own = (np.bincount(codes, rank) / counts.to_numpy())[:, None], rank[:, None]
        elif target is not None and len(values) > FEW_VALUES:
            effects, own = _effects(codes, target) or (effects, own)
        kept = len(values) if effects.size else n_indicated
        found = Category(values[:kept], n_indicated, effects[:kept])
        return found, np.hstack([own, found._indicators(codes)])

    def codes(self, column: pd.Series) -> np.ndarray:
        """Return each row's place among the values, in any letter case if need be, or -1."""
        own, distinct = pd.factorize(texts(column).fillna(""))
        places = {value.casefold(): i for i, value in reversed(list(enumerate(self.values)))}
        exact = {value: i for i, value in enumerate(self.values)}
        return np.array([exact.get(v, places.get(v.casefold(), -1)) for v in distinct], int)[own]

    def features(self, codes: np.ndarray) -> np.ndarray:
        return np.hstack([np.pad(self.effects, ((0, 1), (0, 0)))[codes], self._indicators(codes)])

    def _indicators(self, codes: np.ndarray) -> np.ndarray:
        return codes[:, None] == np.arange(self.n_indicated)

    def names(self, column: str) -> list[str]:
        n_effects = self.effects.shape[1]
        effects = [f"effect{i + 1 if n_effects > 1 else ''}({column})" for i in range(n_effects)]
        return effects + [f"{column}={value}" for value in self.values[: self.n_indicated]]


def _sums(codes: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    return np.stack([np.bincount(codes, part, size) for part in target.T], 1)


def _effects(codes: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return those of the values and of the rows, or None if chance explains them."""
    counts = np.bincount(codes)[:, None]
    sums, (n_rows, n_values) = _sums(codes, target, len(counts)), (len(codes), len(counts))
    if n_rows == n_values:
        return None
    # A one-way analysis of variance.
    explained = (np.square(sums) / counts).sum()
    between = explained / (n_values - 1)
    within = max((np.square(target).sum() - explained) / (n_rows - n_values), 1e-9 * between)
    error = np.sqrt(2 / (n_values - 1) + 2 / (n_rows - n_values))
    if between <= within * np.exp(_STANDARD_ERRORS * error):
        return None
    usual_rows = (n_rows - np.square(counts).sum() / n_rows) / (n_values - 1)
    prior_rows = max(within * usual_rows / (between - within), 0.01)

    if target.shape[1] > _MOST_EFFECTS:
        axes = np.linalg.svd(sums / np.sqrt(counts), full_matrices=False)[2][:_MOST_EFFECTS].T
        target, sums = target @ axes, sums @ axes
    own, fold = np.empty_like(target), np.random.default_rng(0).permutation(n_rows) % _FOLDS
    for rows in (fold == index for index in range(_FOLDS)):
        others = counts - np.bincount(codes[rows], minlength=n_values)[:, None]
        means = (sums - _sums(codes[rows], target[rows], n_values)) / (others + prior_rows)
        own[rows] = means[codes[rows]]
    return sums / (counts + prior_rows), own
