"""What the command line of version 1.0 stored of a table, and how its models still read one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Columns:
    """The estimator's columns are the numbers, then an indicator for each value of each text."""

    label: str | None
    id_column: str | None
    numbers: list[str]
    medians: np.ndarray
    """(len(numbers),)."""
    categories: dict[str, list[str]]

    @property
    def names(self) -> list[str]:
        pairs = self.categories.items()
        return [*self.numbers, *(f"{name}={level}" for name, levels in pairs for level in levels)]

    def expand(self, X: pd.DataFrame) -> pd.DataFrame:
        values = X[self.numbers].to_numpy(float)
        parts = [np.where(np.isnan(values), self.medians, values)]
        for name, levels in self.categories.items():
            folded = X[name].map(str.casefold, na_action="ignore").to_numpy(object)
            parts.append(folded[:, None] == np.array(levels, object))
        return pd.DataFrame(np.hstack(parts), X.index, self.names)
