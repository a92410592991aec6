"""The rows that `partial_fit` has been given, from which it can learn again."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from jaxrtp._estimators.labels import check_weights, checked_labels
from jaxrtp._models.limit.limit import STALE_GROWTH
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._runtime.warning_filters import filtering_warnings
from jaxrtp._tables.frames import Frame, TableLike, as_table


class Batches(NamedTuple):
    """All the rows so far, as the user gave them."""

    table: Frame
    y: Shaped[np.ndarray, "rows"]
    weight: Float[np.ndarray, "rows"]
    """Each batch's have a mean of 1."""
    n_learned_rows: int
    """So many rows shaped the encoding and the kernel."""

    @staticmethod
    def of(X: TableLike, y: ArrayLike, weight: ArrayLike | None) -> "Batches":
        """Return a copy of one batch."""
        table = as_table(X).copy()
        labels = checked_labels(table, y).copy()
        weights = check_weights(weight, len(table))
        weights = np.ones(len(table)) if weights is None else weights / weights.mean()
        return Batches(table=table, y=labels, weight=weights, n_learned_rows=len(table))

    def joined(self, new: "Batches") -> "Batches":
        """Add a batch, whose columns take the names of the first."""
        if isinstance(self.table, np.ndarray) and isinstance(new.table, np.ndarray):
            table = np.concatenate([self.table, new.table])
        else:
            first, last = pd.DataFrame(self.table), pd.DataFrame(new.table)
            with filtering_warnings(FutureWarning):  # about the types of empty columns
                table = pd.concat([first, last.set_axis(first.columns, axis=1)], ignore_index=True)
        y, weight = np.concatenate([self.y, new.y]), np.concatenate([self.weight, new.weight])
        return self._replace(table=table, y=y, weight=weight)

    def is_stale(self, before: "Batches") -> bool:
        """Say whether the rows have grown much, or a column or the label has begun to vary."""
        has_grown = len(self.y) > STALE_GROWTH * self.n_learned_rows
        return has_grown or bool((self._varies() & ~before._varies()).any())

    def _varies(self) -> Bool[np.ndarray, "columns_and_label"]:
        is_kept = self.weight > 0
        return np.append(varying_columns(self.table[is_kept]), len(set(self.y[is_kept])) > 1)


def varying_columns(table: Frame) -> Bool[np.ndarray, "columns"]:
    """Say which columns hold more than one value. An empty cell counts as one."""
    if isinstance(table, np.ndarray):
        return ~((table == table[:1]) | (np.isnan(table) & np.isnan(table[:1]))).all(0)
    return table.nunique(dropna=False).to_numpy() > 1
