"""Centring and scaling, in float64 so that a column such as a Unix time keeps its detail."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxrtp._numerics.tolerances import HUGE
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._tables.components import Components, fit_pca
from jaxrtp._tables.gaps import Knots, close_gaps, find_gaps


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from encoded columns to the models' features."""

    centre: Float[np.ndarray, "columns"]
    scale: Float[np.ndarray, "columns"]
    variances: Float[np.ndarray, "features"]
    """As shares, before scaling."""
    components: Components | None
    """If given, it takes the place of `centre` and `scale`."""
    fences: Float[np.ndarray, "2 columns"] | None = None
    """Values beyond them are pulled in. Only a stored model has any."""
    gaps: dict[int, Knots] | None = None
    """By column. They are closed before all else."""

    @staticmethod
    def of(X: np.ndarray, pca: bool = False, closed: bool = True) -> "Scaling":
        """Standardise the columns, with their wide gaps `closed`; or take principal components."""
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


def _compress_far_values(X: np.ndarray, fences: np.ndarray) -> np.ndarray:
    """Bring far values within a few widths of the near ones, and keep their order."""
    is_fenced, X = np.isfinite(fences[0]), X.copy()
    near = np.clip(X[:, is_fenced], *fences[:, is_fenced])
    half = np.diff(fences[:, is_fenced], axis=0) / 2
    excess = (X[:, is_fenced] - near) / half
    X[:, is_fenced] = near + half * np.sign(excess) * np.log1p(np.log1p(np.abs(excess)))
    return X
