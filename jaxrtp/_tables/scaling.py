"""Centring and scaling, in float64 so that a column such as a Unix time keeps its detail."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxrtp._numerics.tolerances import HUGE
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._tables.components import Components, fit_pca
from jaxrtp._tables.gaps import Knots, close_gaps, find_gaps

_GAP = 3
"""In widths of the values so far. Beyond this, the next value is far."""
_FURTHEST = 40
"""In widths of the densest half. Beyond this, any value is far."""

_SUSPECT_STEP, _SUSPECT_SPAN = 0.4, 20
"""A column is searched for far values if one step is this share of its range, or its range is so
many interquartile ranges."""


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
    gaps: dict[int, Knots] | None = None
    """By column. They are closed before all else."""

    @staticmethod
    def of(X: np.ndarray, pca: bool, fenced: bool = False, closed: bool = False) -> "Scaling":
        """Standardise the columns, or take principal components.

        `fenced` pulls far values in, and `closed` shortens wide gaps between values.
        """
        if pca:
            components = fit_pca(X)
            return Scaling(
                centre=components.mean,
                scale=np.ones(X.shape[1]),
                variances=components.weights,
                components=components,
            )
        gaps = find_gaps(X) if closed else None
        X = close_gaps(X, gaps)
        fences = _fences(X) if fenced else None
        X = X if fences is None else np.clip(X, *fences)
        # Centred on a median, the other rows keep their detail in float32 beside an outlier.
        centre = np.median(X[:: len(X) // 10_000 + 1], axis=0)
        unit = np.maximum(X.max(0) - centre, centre - X.min(0))
        unit[unit == 0] = 1
        std = unit * np.std((X - centre) / unit, axis=0)
        variances = np.square(std / std.max()) if std.any() else np.ones_like(std)
        return Scaling(
            centre=centre,
            scale=np.where(std > 0, std, 1),
            variances=variances / variances.sum(),
            components=None,
            fences=fences,
            gaps=gaps,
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
        """Return the float32 features of encoded columns."""
        if self.components is not None:
            scaled = self.components.transform(X)
        else:
            X = close_gaps(X, self.gaps)
            X = X if self.fences is None else _compress_far_values(X, self.fences)
            scaled = X - self.centre
            scaled /= self.scale
        return np.clip(scaled, -HUGE, HUGE, out=scaled).astype(np.float32)

    def restore(self, values: ArrayLike) -> np.ndarray:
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
    suspects = ((steps > 0).sum(0) > 1) & (
        (steps.max(0) > _SUSPECT_STEP * span) | (span > _SUSPECT_SPAN * middle)
    )
    for j in np.flatnonzero(suspects):
        values = np.unique(sample[:, j])
        half = max(1, (len(values) - 1) // 2)
        low = int(np.argmin(values[half:] - values[:-half]))
        high, max_distance = low + half, _FURTHEST * (values[low + half] - values[low])
        lowest, highest = values[low] - max_distance, values[high] + max_distance
        while True:
            gap = _GAP * (values[high] - values[low])
            ends = max(lowest, values[low] - gap), min(highest, values[high] + gap)
            wider = np.searchsorted(values, ends[0]), np.searchsorted(values, ends[1], "right") - 1
            if wider == (low, high):
                break
            low, high = map(int, wider)
        if low > 0 or high < len(values) - 1:
            fences[:, j] = values[low], values[high]
    return fences if np.isfinite(fences).any() else None


def _compress_far_values(X: np.ndarray, fences: np.ndarray) -> np.ndarray:
    """Bring far values within a few widths of the near ones, and keep their order."""
    is_fenced, X = np.isfinite(fences[0]), X.copy()
    near, half = (
        np.clip(X[:, is_fenced], *fences[:, is_fenced]),
        np.diff(fences[:, is_fenced], axis=0) / 2,
    )
    excess = (X[:, is_fenced] - near) / half
    X[:, is_fenced] = near + half * np.sign(excess) * np.log1p(np.log1p(np.abs(excess)))
    return X
