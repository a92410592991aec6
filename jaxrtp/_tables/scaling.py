"""Centring and scaling, in float64 so that a column such as a Unix time keeps its detail."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrtp._tables.components import Components, fit_pca

_GAP = 3  # widths of the values so far, beyond which the next one is far
_FURTHEST = 40  # widths of the densest half


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from encoded columns to a forest's features."""

    centre: Float[np.ndarray, "columns"]
    scale: Float[np.ndarray, "columns"]
    variances: Float[np.ndarray, "features"]
    """As shares, before scaling."""
    components: Components | None
    """If given, it takes the place of `centre` and `scale`."""
    fences: Float[np.ndarray, "2 columns"] | None = None
    """Values beyond them are pulled in."""

    @staticmethod
    def of(X: np.ndarray, pca: bool, fenced: bool = False) -> "Scaling":
        if pca:
            components = fit_pca(X)
            return Scaling(components.mean, np.ones(X.shape[1]), components.weights, components)
        fences = _fences(X) if fenced else None
        X = X if fences is None else np.clip(X, *fences)
        # Centred on a median, the other rows keep their detail in float32 beside an outlier.
        centre = np.median(X[:: len(X) // 10_000 + 1], axis=0)
        unit = np.maximum(X.max(0) - centre, centre - X.min(0))
        unit[unit == 0] = 1
        spread = unit * np.std((X - centre) / unit, axis=0)
        variances = np.square(spread / spread.max()) if spread.any() else np.ones_like(spread)
        return Scaling(
            centre, np.where(spread > 0, spread, 1), variances / variances.sum(), None, fences
        )

    @staticmethod
    def shift(centre: float) -> "Scaling":
        """Return the scaling of one column that only subtracts a number."""
        return Scaling(
            centre=np.full(1, centre, float),
            scale=np.ones(1),
            variances=np.ones(1),
            components=None,
        )

    def transform(self, X: np.ndarray) -> np.ndarray:
        if self.components is not None:
            scaled = self.components.transform(X)
        else:
            scaled = (X if self.fences is None else _pulled_in(X, self.fences)) - self.centre
            scaled /= self.scale
        return np.clip(scaled, -1e30, 1e30, out=scaled).astype(np.float32)

    def restore(self, values: Any) -> np.ndarray:
        """Undo the scaling of one column."""
        return self.centre[0] + self.scale[0] * np.asarray(values, float)


def _fences(X: np.ndarray) -> np.ndarray | None:
    """Return the ends of each column's near values, or infinities if it has no far ones.

    A placeholder such as 99999 may fill many rows, so a value counts once, however often it comes.
    """
    sample = np.sort(np.vstack([X[:: len(X) // 4096 + 1], X.min(0), X.max(0)]), 0)
    fences = np.repeat([[-np.inf], [np.inf]], X.shape[1], 1)
    steps, span = np.diff(sample, axis=0), sample[-1] - sample[0]
    middle = sample[3 * len(sample) // 4] - sample[len(sample) // 4]
    suspects = ((steps > 0).sum(0) > 1) & ((steps.max(0) > 0.4 * span) | (span > 20 * middle))
    for j in np.flatnonzero(suspects):
        values = np.unique(sample[:, j])
        half = max(1, (len(values) - 1) // 2)
        low = int(np.argmin(values[half:] - values[:-half]))
        high, reach = low + half, _FURTHEST * (values[low + half] - values[low])
        least, most = values[low] - reach, values[high] + reach
        while True:
            gap = _GAP * (values[high] - values[low])
            ends = max(least, values[low] - gap), min(most, values[high] + gap)
            wider = np.searchsorted(values, ends[0]), np.searchsorted(values, ends[1], "right") - 1
            if wider == (low, high):
                break
            low, high = map(int, wider)
        if low > 0 or high < len(values) - 1:
            fences[:, j] = values[low], values[high]
    return fences if np.isfinite(fences).any() else None


def _pulled_in(X: np.ndarray, fences: np.ndarray) -> np.ndarray:
    """Far values keep their order, within a few widths of the near ones."""
    own, X = np.isfinite(fences[0]), X.copy()
    near, half = np.clip(X[:, own], *fences[:, own]), np.diff(fences[:, own], axis=0) / 2
    excess = (X[:, own] - near) / half
    X[:, own] = near + half * np.sign(excess) * np.log1p(np.log1p(np.abs(excess)))
    return X
