"""Turning a table's columns into numbers, in a way that a model can store and repeat."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrtp._tools.files.cells import listing, refuse_cell

MOST_CATEGORIES = 50


@dataclass(frozen=True, eq=False)
class Columns:
    """An empty number becomes its column's median. A text column becomes an indicator for each
    of its values, in any letter case; an empty or unseen value sets none of them."""

    label: str | None
    id_column: str | None
    numbers: list[str]
    medians: np.ndarray  # (len(numbers),); NaN refuses empty cells
    categories: dict[str, list[str]]

    @staticmethod
    def of(
        X: pd.DataFrame, label: str | None, id_column: str | None, notes: list[str]
    ) -> "Columns":
        is_number = np.array([kind.kind in "iuf" for kind in X.dtypes])
        numbers, categories = X.loc[:, is_number], {}
        values = numbers.to_numpy(float)
        filled = ~np.isnan(values).all(0)
        if not filled.all():
            notes.append(f"Left out, since they are empty: {listing(numbers.columns[~filled])}.")
        for name in X.columns[~is_number]:
            levels = sorted(set(map(str.casefold, X[name].dropna().unique())))
            if 0 < len(levels) <= MOST_CATEGORIES:
                categories[name] = levels
                notes.append(f"Text column {name!r} becomes indicators of {listing(levels)}.")
            else:
                notes.append(
                    f"Text column {name!r} is left out: it has {len(levels):,} values, "
                    f"and a feature may have 1 to {MOST_CATEGORIES}."
                )
        if not filled.any() and not categories:
            raise ValueError("no column is left to use as a feature.")
        median = np.nanmedian if np.isnan(values).any() else np.median
        medians = median(values[:, filled], 0) if filled.any() else np.zeros(0)
        return Columns(label, id_column, list(numbers.columns[filled]), medians, categories)

    @property
    def names(self) -> list[str]:
        """The names of the encoded features."""
        pairs = self.categories.items()
        return [*self.numbers, *(f"{name}={level}" for name, levels in pairs for level in levels)]

    def encode(self, X: pd.DataFrame, notes: list[str]) -> np.ndarray:
        values = X[self.numbers].to_numpy(float, copy=True)
        empty = np.isnan(values)
        for bad, rule in (
            (np.isinf(values), "but a feature must be finite"),
            (empty & np.isnan(self.medians), "but this model has no value to fill an empty cell"),
        ):
            if bad.any():
                place = bad.any(0).argmax()
                raise refuse_cell(X[self.numbers[place]], pd.Series(bad[:, place], X.index), rule)
        if empty.any():
            rows, places = np.nonzero(empty)
            values[rows, places] = self.medians[places]
            notes.append(
                f"Empty cells are filled with their column's training median: {len(rows):,}, the "
                f"first at row {X.index[rows[0]]}, column {self.numbers[places[0]]!r}."
            )
        parts = [values]
        for name, levels in self.categories.items():
            folded = X[name].map(str.casefold, na_action="ignore").to_numpy(object)
            parts.append(folded[:, None] == np.array(levels, object))
            if len(unknown := X.index[~parts[-1].any(1)]):
                notes.append(
                    f"Column {name!r} is empty or has an unseen value in rows {listing(unknown)}, "
                    "which get none of its indicators."
                )
        return np.hstack(parts) if self.categories else values
