"""The one way in which a table becomes features. A model stores it."""

import functools
import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import required
from jaxrtp._runtime.warning_filters import warn_caller
from jaxrtp._tables import dates, frames
from jaxrtp._tables.categories import STANDARD_ERRORS, Category, Products, Target, slope_targets
from jaxrtp._tables.cells import MISSING, listing, tidy
from jaxrtp._tables.frames import Frame, TableLike
from jaxrtp._tables.rewriting import rewritten, rule_of
from jaxrtp._tables.words import Words

_FEW_ROWS, _MAX_PLAIN_COLUMNS = 8, 500
"""A table within both is read cell by cell."""

_MAX_NAMED_COLUMNS = 50
"""A warning counts the rest."""


@dataclass(frozen=True, eq=False)
class Encoding:
    """The map from a table's columns to features.

    Feature j comes from column j. Further features follow: the rest of each category's, flags for
    gaps, the cycles of dates, and the words of sentences. A column that did not vary in the fit is
    0, whatever it holds later.
    """

    fills: Float[np.ndarray, "columns"]
    """The median, for empty cells; NaN if it is not used."""
    flagged: np.ndarray
    """The columns whose gaps are features."""
    times: dict[int, str | None]
    """The columns of dates, and the order of day and month."""
    durations: list[int]
    categories: dict[int, Category]
    # Models of 1.0 and 1.1 have none of these.
    commas: Sequence[int] = ()
    """The columns of numbers with a decimal comma."""
    zones: dict[int, str] | None = None
    """Of the dates; "" for none."""
    cycles: Sequence[tuple[int, str]] = ()
    """A column of dates, and "day", "week", "month" or "year"."""
    words: dict[int, Words] | None = None
    """For the categories that are sentences."""
    rules: dict[int, str] | None = None
    """For the columns whose cells are first rewritten."""

    @staticmethod
    def of(
        X: TableLike, target: Target | None, order: str | None, monotone: Collection[int] = ()
    ) -> tuple["Encoding", np.ndarray]:
        """Learn it from a table that `frames.as_table` returned, and return the features too.

        The values of a column in `monotone` reach one feature alone, which rises with them.
        """
        if order is not None and order not in dates.ORDERS:
            raise ValueError(f"date_order is {order!r}, but must be 'dmy', 'mdy' or None.")
        rules = {j: rule for j in _not_numbers(X) if (rule := rule_of(X.iloc[:, j]))}
        X = rewritten(X, rules)
        kinds = {j: frames.kind_of(X.iloc[:, j]) for j in _not_numbers(X)}
        times = {j: order or frames.date_order(X.iloc[:, j]) for j in kinds if kinds[j] == "time"}
        durations = [j for j in kinds if kinds[j] == "duration"]
        texts = {j: X.iloc[:, j] for j in kinds if kinds[j] == "category"}
        free = [j for j in texts if j not in monotone]
        worded = {j: words for j in free if target and (words := Words.of(texts[j], target))}
        commas = [j for j in kinds if kinds[j] == "comma"]
        values = _values(X, kinds, times)
        gaps = np.isnan(values)
        varies = np.fmax.reduce(values) > np.fmin.reduce(values)
        fills = np.where(varies, 0.0, np.nan)
        # The median of a column with no gap is for those that come later.
        sample = values[:: len(values) // 10_000 + 1]
        whole = varies & ~gaps.any(0)
        fills[whole] = np.median(sample[:, whole], axis=0) if whole.any() else 0
        for j in np.flatnonzero(varies & ~whole):
            fills[j] = np.median(values[~gaps[:, j], j])
        products = functools.cache(lambda: target and slope_targets(values, varies, target))
        learned = {
            j: Category.of(column, target, j in monotone, products) for j, column in texts.items()
        }
        categories = {j: category for j, (category, _) in learned.items()}
        zones = {j: frames.zone_of(X.iloc[:, j]) or "" for j in times if varies[j]}
        cycles = [(j, c) for j in zones for c in dates.cycles_in(values[~gaps[:, j], j], zones[j])]
        cycles = [(j, cycle) for j, cycle in cycles if j not in monotone]
        flagged = _informative_gaps(gaps, target, products)
        encoding = Encoding(
            fills=fills,
            flagged=flagged,
            times=times,
            durations=durations,
            categories=categories,
            commas=commas,
            zones=zones,
            cycles=cycles,
            words={j: words for j, (words, _) in worded.items()},
            rules=rules,
        )
        of_categories = {j: features for j, (_, features) in learned.items()}
        of_words = [features for _, features in worded.values()]
        return encoding, encoding._joined(values, of_categories, of_words)

    def transform(self, X: TableLike, notes: list[str] | None = None) -> np.ndarray:
        """Return a table's float64 features. Remarks for the user are added to `notes`."""
        if notes is None and (features := self._of_plain_cells(X)) is not None:
            return features
        X = rewritten(X, self.rules)
        named = {
            "time": self.times,
            "duration": self.durations,
            "comma": self.commas,
            "category": self.categories,
        }
        kinds = {j: kind for kind, places in named.items() for j in places}
        values = _values(X, kinds, self.times, np.isnan(self.fills))
        X = pd.DataFrame(X) if isinstance(X, np.ndarray) and (kinds or notes is not None) else X
        for j, zone in (self.zones or {}).items():
            _check_zone(X.iloc[:, j], zone)
        if notes is not None and (gaps := np.isnan(values).any(0) & ~np.isnan(self.fills)).any():
            notes.append(f"Empty cells get the fit's median in: {listing(X.columns[gaps])}.")
        parts = {}
        for j, category in self.categories.items():
            codes = category.codes(X.iloc[:, j])
            parts[j] = category.features(codes)
            if notes is not None and category.values and (codes < 0).any():
                notes.append(
                    f"Column {X.columns[j]!r} has a rare or unseen value, which counts as none of "
                    f"the known ones, in rows {listing(X.index[codes < 0])}."
                )
        of_words = [words.features(X.iloc[:, j]) for j, words in (self.words or {}).items()]
        return self._joined(values, parts, of_words)

    def _of_plain_cells(self, X: Frame) -> np.ndarray | None:
        """Return the features of a few rows, if every cell is a number or a category's text.

        That is the usual case in service, where pandas would take longer than the model.
        """
        if isinstance(X, np.ndarray) or len(X) > _FEW_ROWS or X.shape[1] > _MAX_PLAIN_COLUMNS:
            return None
        is_ordered = any(category.levels for category in self.categories.values())
        if self.times or self.durations or self.words or self.rules or is_ordered:
            return None
        cells = X.to_numpy(object, copy=True)
        places = list(self.categories)
        texts, cells[:, places] = cells[:, places].T, 0
        are_numbers = all(isinstance(cell, int | float) for cell in cells.flat)
        are_texts = all(isinstance(cell, str) or cell is np.nan for cell in texts.flat)
        if not (are_numbers and are_texts) or np.isinf(values := cells.astype(float)).any():
            return None
        parts, rows = {}, np.arange(len(X))
        for (j, category), column in zip(self.categories.items(), texts, strict=True):
            tidied = ["" if text in MISSING else text for text in map(tidy, column)]
            parts[j] = category.features(category.codes_of(rows, tidied, X.columns[j], []))
        return self._joined(values, parts, [])

    def _joined(
        self, values: np.ndarray, parts: dict[int, np.ndarray], of_words: list[np.ndarray]
    ) -> np.ndarray:
        """Fill the gaps of the plain values, and add the features of the other kinds."""
        gaps, unused = np.isnan(values), np.isnan(self.fills)
        if gaps.any() or unused.any():
            values = np.where(gaps | unused, np.nan_to_num(self.fills), values)
        phases = [
            dates.phase(values[:, j], cycle, (self.zones or {})[j])[:, None]
            for j, cycle in self.cycles
        ]
        if not parts and not phases and not len(self.flagged):
            return values
        of_categories = (part[:, 1:] for part in parts.values())
        joined = np.hstack([values, *of_categories, gaps[:, self.flagged], *phases, *of_words])
        for j, part in parts.items():
            joined[:, j] = part[:, 0] if part.size else 0
        return joined

    @property
    def sources(self) -> np.ndarray:
        """The column of each feature."""
        more = [j for j, category in self.categories.items() for _ in category.names("")[1:]]
        more += [*self.flagged, *(j for j, _ in self.cycles)]
        more += [j for j, words in (self.words or {}).items() for _ in words.names("")]
        return np.array([*range(len(self.fills)), *more], int)

    @property
    def unused(self) -> np.ndarray:
        """Flags for the columns that no feature depends on."""
        used = [*self.flagged, *(j for j, category in self.categories.items() if category.values)]
        used += self.words or ()
        return np.isnan(self.fills) & ~np.isin(np.arange(len(self.fills)), used)

    def names(self, columns: Iterable[Hashable]) -> list[str]:
        """Name the features, given the names of the columns."""
        names, more = list(map(str, columns)), []
        flags = [f"empty({names[j]})" for j in self.flagged]
        flags += [f"in_{cycle}({names[j]})" for j, cycle in self.cycles]
        flags += [n for j, words in (self.words or {}).items() for n in words.names(names[j])]
        for j, category in self.categories.items():
            names[j], *others = category.names(names[j]) or [names[j]]
            more += others
        return names + more + flags

    def describe(self, X: pd.DataFrame) -> list[str]:
        """Say what became of the columns that were not plain numbers."""
        names, notes = np.array(X.columns, object), []
        gaps = X.isna().any().to_numpy() & ~np.isnan(self.fills)
        groups: dict[str, Collection[int]] = {
            "Read as dates": list(self.times),
            "Read with a decimal comma": self.commas,
            "Read as numbers with a unit": [
                j for j, rule in (self.rules or {}).items() if "unit" in rule
            ],
            "Read as durations": self.durations,
            "Read as categories": [j for j, c in self.categories.items() if c.values],
            "Read as sentences": list(self.words or ()),
            "Empty cells get the median in": np.flatnonzero(gaps),
            "Whether a cell is empty is also a feature of": self.flagged,
        }
        for text, places in groups.items():
            notes += [f"{text}: {listing(names[np.array(places, int)])}."] * bool(len(places))
        return notes


def warn_of_unused(names: Iterable[Hashable], is_unused: Bool[np.ndarray, "columns"]) -> None:
    """Name the columns that no feature depends on, if there are any."""
    if unused := list(itertools.compress(names, is_unused)):
        warn_caller(
            "These columns are not used, since they are empty or constant, or their texts tell "
            f"nothing of the label: {listing(unused, _MAX_NAMED_COLUMNS)}."
        )


def _check_zone(column: pd.Series, fitted: str) -> None:
    if (zone := frames.zone_of(column)) is not None and bool(zone) != bool(fitted):
        now, then = ("has a time zone", "none") if zone else ("has no time zone", fitted)
        remedy = (
            "Drop the zone, as by tz_localize(None)" if zone else "Give it one, as by tz_localize"
        )
        raise ValueError(f"Column {column.name!r} {now}, but in the fit it had {then}. {remedy}.")


def _not_numbers(X: Frame) -> list[int]:
    return [j for j, kind in enumerate(getattr(X, "dtypes", ())) if not frames.holds_numbers(kind)]


def _values(
    X: TableLike,
    kinds: dict[int, str],
    orders: Mapping[int, str | None],
    unread: Bool[np.ndarray, "columns"] | None = None,
) -> np.ndarray:
    """Return the table as floats, with NaN for empty cells and 0 for a category."""
    special = {*_not_numbers(X), *kinds}
    if isinstance(X, np.ndarray) and not special:
        values = np.asarray(X, float)
    elif not special:
        values = X.to_numpy(float, na_value=np.nan)
    else:
        X, values = pd.DataFrame(X) if isinstance(X, np.ndarray) else X, np.zeros(X.shape)
        plain = sorted(set(range(X.shape[1])) - special)
        values[:, plain] = X.iloc[:, plain].to_numpy(float, na_value=np.nan)
        for j in sorted(j for j in special if kinds.get(j) != "category"):
            if unread is not None and unread[j]:  # only its gaps can matter
                codes, distinct = frames.texts(X.iloc[:, j])
                values[:, j] = np.array([0 if text else np.nan for text in distinct])[codes]
            else:
                values[:, j] = frames.values(X.iloc[:, j], kinds.get(j, "number"), orders.get(j))
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0].tolist()
        if isinstance(X, pd.DataFrame):
            row, column = X.index[row], X.columns[column]
        raise ValueError(
            f"X has infinity in column {column!r}, first at row {row}. Replace it by a number, or "
            "by NaN if the value is unknown."
        )
    return values


def _informative_gaps(gaps: np.ndarray, labels: Target | None, products: Products) -> np.ndarray:
    """Return all the columns with gaps if they are few, or else those whose gaps tell something.

    They may move the mean label, or its slope in a column. A flag for each of many columns would
    dilute the features that matter.
    """
    counts, n_rows = gaps.sum(0), len(gaps)
    columns = np.flatnonzero((counts > 0) & (counts < n_rows))
    if len(columns) <= max(2, gaps.shape[1] // 4) and len(columns) <= 32:
        return columns
    if labels is None:
        return columns[:0]
    target = np.hstack([labels.values, required(products())])
    counts = counts[columns, None]
    error = np.sqrt(counts * (1 - counts / n_rows)) * np.maximum(target.std(0), TINY)
    z_score = np.abs(gaps[:, columns].T.astype(target.dtype) @ target) / error
    limit = max(STANDARD_ERRORS, np.sqrt(2 * np.log(10 * z_score.size)))
    return columns[z_score.max(1) > limit]
