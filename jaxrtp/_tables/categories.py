"""A column of categories as features: indicators of its common values, and its effect on the label.

A value's effect is its rows' mean label, shrunk towards the mean of all rows by as much as the
noise calls for. A training row gets the effect that other rows give its value, so its own label
does not reach its features. Values that change the slope of a column get an effect on that too.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxrtp._data.weights import weight_scale
from jaxrtp._numerics.robust import winsorize
from jaxrtp._numerics.tolerances import FLOAT64_ROUNDING, FLOAT64_TINY
from jaxrtp._numerics.types import AnyArray, Array
from jaxrtp._runtime.warning_filters import warn_caller
from jaxrtp._tables.cells import fold, listing, plainly
from jaxrtp._tables.frames import texts

FEW_VALUES = 10
"""With up to so many values, each gets an indicator, and none an effect."""
MIN_SHARING_ROWS = 3
"""A model stores no value that fewer rows have, since it could name a person."""

MAX_EFFECTS = 8
"""Of more classes, a value keeps its effects along so many principal axes."""
_N_FOLDS = 10
"""A training row's effect comes from the other folds."""
STANDARD_ERRORS = 3
"""A difference must exceed so many of these to be more than chance."""
_MAX_SLOPES, _SLOPE_ERRORS = 32, 6
"""The slopes of so many columns are tested, each against so many standard errors."""

_SURPRISING_SHARE = 0.15
"""New rows get a warning if so many more of them have unseen values than the fit expects."""

_MIN_INDICATED_ROWS, _MIN_INDICATED_SHARE = 20, 1 / 50
"""Among many values, one gets an indicator if it has so many rows, and this share of them."""

_SPELLINGS = str, fold, plainly
"""The ways in which a text may match a value, from the strictest."""

_MIN_PRIOR_ROWS = 0.01
"""The mean of all rows counts for at least so many of a value's own."""


class Target(NamedTuple):
    """The labels by which categories and gaps are judged."""

    values: Float[np.ndarray, "rows targets"]
    """Centred."""
    weight: Float[np.ndarray, "rows"]
    """Summing to the effective number of rows."""
    groups: Int[np.ndarray, "rows"]
    """Rows that share a fold have the same number, which is below the number of rows."""

    @staticmethod
    def of(
        y: AnyArray,
        n_classes: int | None,
        weight: AnyArray | None = None,
        groups: AnyArray | None = None,
    ) -> "Target":
        """Winsorize numbers, or take the indicators of classes. Of two classes, one is enough.

        Several columns of numbers are scaled alike.
        """
        if n_classes is None:
            columns, ones = cast(tuple[Array, Array], (y.reshape(len(y), -1).T, np.ones(len(y))))
            values = np.column_stack([winsorize(column, ones) for column in columns]).astype(float)
            if len(columns) > 1:
                values /= np.maximum(values.std(0), FLOAT64_TINY)
        else:
            values = np.asarray(y[:, None] == np.arange(n_classes == 2, n_classes), np.float32)
        if weight is not None:
            weight = weight_scale(cast(Array, weight)).effective(cast(Array, weight))
        weight = np.ones(len(y)) if weight is None else np.asarray(weight)
        return Target(
            values=values - np.average(values, 0, weight).astype(values.dtype),
            weight=weight,
            groups=np.arange(len(y))
            if groups is None
            else np.unique(groups, return_inverse=True)[1],
        )

    def folds(self, n_folds: int) -> Int[np.ndarray, "rows"]:
        """Deal the groups out at random."""
        return np.random.default_rng(0).permutation(self.groups.max() + 1)[self.groups] % n_folds


Products: TypeAlias = Callable[[], np.ndarray | None]
"""It gives `slope_targets`, which are found only if they are needed."""


def slope_targets(
    values: Float[np.ndarray, "rows columns"], varies: Bool[np.ndarray, "columns"], labels: Target
) -> Float[np.ndarray, "rows products"]:
    """Return the products of some columns with what their own slopes leave of the first target.

    Among rows where a column's slope differs from the usual, the mean of its product is not zero.
    """
    z = np.asfortranarray(values[:, np.flatnonzero(varies)[:_MAX_SLOPES]])
    z = np.nan_to_num(z - np.nanmean(z, 0))
    z = np.clip(z / np.maximum(z.std(0), FLOAT64_TINY), -STANDARD_ERRORS, STANDARD_ERRORS)
    y = labels.values[:, :1]
    products = z * (y - z * (z * y).sum(0) / np.maximum(np.square(z).sum(0), FLOAT64_TINY))
    return products - products.mean(0)


def _steepest(codes: np.ndarray, labels: Target, products: np.ndarray | None) -> Target | None:
    """Return the product whose mean differs most among the values, if that is beyond chance."""
    if products is None or not products.size:
        return None
    weighted = products * labels.weight[:, None]
    sums, squares = (_sums(codes, a, codes.max() + 1) for a in (weighted, np.square(weighted)))
    excess = (np.square(sums) / np.maximum(squares, FLOAT64_TINY) - (squares > 0)).sum(0)
    if excess.max() < _SLOPE_ERRORS * np.sqrt(2 * len(sums)):
        return None
    return labels._replace(values=products[:, [excess.argmax()]])


@dataclass(frozen=True, eq=False)
class Category:
    """How a column of categories becomes features.

    An empty cell is the value "". An unseen value sets no indicator and has no effect, except that
    an ordered level beyond those of the fit stands for the nearest of them.
    """

    values: list[str]
    """Commonest first."""
    n_indicated: int
    effects: Float[np.ndarray, "values effects"]

    usual_unseen: float = 1.0
    """The share of new rows that should have none of the values."""
    levels: list[str] | None = None
    """The order of the values, if they have one. It may list some that no row had."""

    @staticmethod
    def of(
        column: pd.Series,
        target: Target | None,
        is_monotone: bool = False,
        products: Products = lambda: None,
    ) -> tuple["Category", np.ndarray]:
        """Learn it, with the rows' features. A monotone column has its rank and no indicator."""
        text_of_row, distinct = texts(column)
        ordered = getattr(column.dtype, "ordered", False)
        if is_monotone and not ordered:
            raise ValueError(
                f"monotonic_cst names column {column.name!r}, whose values have no order. Make it "
                "numbers, or an ordered pandas.Categorical."
            )
        levels = _levels_of(column)
        seen = np.flatnonzero(np.isin(levels, distinct) if levels else []).tolist()
        declared = levels[min(seen, default=0) : max(seen, default=-1) + 1]
        names, places = np.unique(np.array(distinct + declared, object), return_inverse=True)
        counts = np.bincount(places[: len(distinct)][text_of_row], minlength=len(names))
        order = np.argsort(-counts, kind="stable")
        order = order[(counts[order] > 0) | np.isin(names[order], declared)]
        place_of = np.zeros(len(names), int)
        place_of[order] = np.arange(len(order))
        values = names[order].tolist()
        counts = counts[order]
        codes = place_of[places[: len(distinct)]][text_of_row]

        min_rows = (
            MIN_SHARING_ROWS
            if len(values) <= FEW_VALUES
            else max(_MIN_INDICATED_ROWS, len(column) * _MIN_INDICATED_SHARE)
        )
        n_indicated = int((counts >= min_rows).sum()) if (counts > 0).sum() > 1 else 0
        n_indicated = 0 if is_monotone else n_indicated
        effects, of_rows = np.zeros((len(values), 0)), np.zeros((len(column), 0))
        if ordered:
            middle = np.median(column.cat.codes[column.notna()]) if column.notna().any() else 0
            ranks = {name: rank - middle for rank, name in enumerate(levels)}
            effects = np.array([[ranks.get(name, 0.0)] for name in values], float)
            of_rows = effects[codes]
        elif target is not None and len(values) > FEW_VALUES:
            for each in target, _steepest(codes, target, products()):
                if each and (found := _effects(codes, counts >= MIN_SHARING_ROWS, each)):
                    effects, of_rows = (
                        np.hstack([effects, found[0]]),
                        np.hstack([of_rows, found[1]]),
                    )
        n_shared = len(values) if ordered else int((counts >= MIN_SHARING_ROWS).sum())
        kept = n_shared if effects.size else n_indicated
        # A value that came once shows how often new ones come (Good and Turing).
        unseen = float((counts[kept:].sum() + (counts[:kept] == 1).sum()) / len(column))
        category = Category(
            values=values[:kept],
            n_indicated=n_indicated,
            effects=effects[:kept],
            usual_unseen=unseen,
            levels=levels if ordered else None,
        )
        return category, np.hstack([of_rows, category._indicators(codes)])

    @functools.cached_property
    def _spellings(self) -> list[dict[object, int]]:
        """The code of each value: as it is, in any letter case, and written plainly."""
        last_first = list(enumerate(self.values))[::-1]
        return [{spell(value): i for i, value in last_first} for spell in _SPELLINGS]

    def codes(self, column: pd.Series) -> np.ndarray:
        """Return each row's place among the values, or that of one plainly the same, or -1."""
        return self.codes_of(*texts(column), column.name, _levels_of(column))

    def codes_of(
        self, text_of_row: np.ndarray, distinct: list[str], name: object, order: list[str]
    ) -> np.ndarray:
        """Do that for a column's texts, given its name and any order that it declares."""
        exact = self._spellings[0] if self.levels is None else dict(self._spellings[0])
        for levels in () if self.levels is None else (self.levels, order):
            if ranks := [rank for rank, level in enumerate(levels) if level in exact]:
                exact |= dict.fromkeys(levels[: ranks[0]], exact[levels[ranks[0]]])
                exact |= dict.fromkeys(levels[ranks[-1] :], exact[levels[ranks[-1]]])
        places = np.array([exact.get(text, -1) for text in distinct], int)
        for i in np.flatnonzero(places < 0):
            for spell, known in zip(_SPELLINGS[1:], self._spellings[1:], strict=True):
                if distinct[i] and places[i] < 0:
                    places[i] = known.get(spell(distinct[i]), -1)
        codes = places[text_of_row]
        usual, share = self.usual_unseen, np.count_nonzero(codes < 0) / len(codes)
        margin = STANDARD_ERRORS * (usual * (1 - usual) / len(codes)) ** 0.5
        if self.values and share > usual + margin + _SURPRISING_SHARE:
            unseen = [distinct[i] for i in np.unique(text_of_row[codes < 0])]
            warn_caller(
                f"In {share:.0%} of the rows, column {name!r} has a value that was rare or "
                f"absent in the fit, and which counts as none of the known ones: "
                f"{listing(unseen)}."
            )
        return codes

    def features(self, codes: np.ndarray) -> np.ndarray:
        """Return the effects and then the indicators of rows with these codes."""
        if not self.effects.size:
            return self._indicators(codes)
        effects = np.where(codes[:, None] >= 0, self.effects[codes], 0)
        return np.hstack([effects, self._indicators(codes)])

    def _indicators(self, codes: np.ndarray) -> np.ndarray:
        return codes[:, None] == np.arange(self.n_indicated)

    def names(self, column: str) -> list[str]:
        """Name those features, given the name of the column."""
        n_effects = self.effects.shape[1]
        effects = [f"effect{i + 1 if n_effects > 1 else ''}({column})" for i in range(n_effects)]
        return effects + [f"{column}={value}" for value in self.values[: self.n_indicated]]


def _levels_of(column: pd.Series) -> list[str]:
    """Return the levels of an ordered column, and none for any other."""
    is_ordered = getattr(column.dtype, "ordered", False)
    return texts(pd.Series(column.cat.categories))[1][:-1] if is_ordered else []


def _sums(codes: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    return np.stack([np.bincount(codes, part, size) for part in target.T], 1)


def _effects(
    codes: np.ndarray, is_shared: np.ndarray, labels: Target
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the effects of the values and of the rows, or None if chance explains them.

    A value that is not shared by enough rows has none, in a training row as in a new one.
    """
    weight, target = labels.weight, labels.values * labels.weight[:, None]
    counts = np.bincount(codes, weight)[:, None]
    sums = _sums(codes, target, len(counts))
    n_rows = weight.sum()
    # A one-way analysis of variance, in which a value of light rows counts for little.
    n_values = (np.bincount(codes, np.square(weight)) / counts[:, 0]).sum()
    if not (is_shared.any() and 1 < n_values < n_rows - 0.5):
        return None
    explained = (np.square(sums) / counts).sum()
    between = explained / (n_values - 1)
    within = max(
        ((target * labels.values).sum() - explained) / (n_rows - n_values),
        FLOAT64_ROUNDING * between,
    )
    error = np.sqrt(2 / (n_values - 1) + 2 / (n_rows - n_values))
    if between <= within * np.exp(STANDARD_ERRORS * error):
        return None
    usual_rows = (n_rows - np.square(counts).sum() / n_rows) / (n_values - 1)
    prior_rows = max(within * usual_rows / (between - within), _MIN_PRIOR_ROWS)

    if target.shape[1] > MAX_EFFECTS:
        axes = np.linalg.svd(sums / np.sqrt(counts), full_matrices=False)[2][:MAX_EFFECTS].T
        target, sums = target @ axes, sums @ axes
    by_row = np.empty_like(target)
    fold = labels.folds(_N_FOLDS)
    for rows in (fold == index for index in range(_N_FOLDS)):
        others = counts - np.bincount(codes[rows], weight[rows], len(counts))[:, None]
        means = (sums - _sums(codes[rows], target[rows], len(counts))) / (others + prior_rows)
        by_row[rows] = means[codes[rows]]
    return sums / (counts + prior_rows), np.where(is_shared[codes, None], by_row, 0)
