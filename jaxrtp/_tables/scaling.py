"""Centring and scaling, in float64 so that a column such as a Unix time keeps its detail."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrtp._tables.components import Components, fit_pca


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from encoded columns to a forest's features."""

    centre: np.ndarray  # (n_columns,)
    scale: np.ndarray  # (n_columns,)
    variances: np.ndarray  # (n_features,): as shares, before scaling
    components: Components | None  # if given, it takes the place of `centre` and `scale`

    @staticmethod
    def of(X: np.ndarray, pca: bool) -> "Scaling":
        if pca:
            components = fit_pca(X)
            return Scaling(components.mean, np.ones(X.shape[1]), components.weights, components)
        # Centred on a median, the other rows keep their detail in float32 beside an outlier.
        centre = np.median(X[:: len(X) // 10_000 + 1], axis=0)
        unit = np.maximum(X.max(0) - centre, centre - X.min(0))
        unit[unit == 0] = 1
        spread = unit * np.std((X - centre) / unit, axis=0)
        variances = np.square(spread / spread.max()) if spread.any() else np.ones_like(spread)
        return Scaling(centre, np.where(spread > 0, spread, 1), variances / variances.sum(), None)

    def transform(self, X: np.ndarray) -> np.ndarray:
        if self.components is not None:
            scaled = self.components.transform(X)
        else:
            scaled = X - self.centre
            scaled /= self.scale
        return np.clip(scaled, -1e30, 1e30, out=scaled).astype(np.float32)

    def restore(self, values: Any) -> np.ndarray:
        """Undo the scaling of one column."""
        return self.centre[0] + self.scale[0] * np.asarray(values, float)
