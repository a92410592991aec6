"""The paper's preprocessing for wide data: all principal components, scaled."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

from jaxrtp._numerics.checks import check_matrix, require
from jaxrtp._numerics.types import ArrayLike

_MIN_VARIANCE_SHARE = 1e-12
"""A component with less of the first one's variance is only rounding, in float64."""


@dataclass(frozen=True, eq=False)
class Components:
    """Principal components, in float64."""

    mean: Float[np.ndarray, "features"]
    loadings: Float[np.ndarray, "features components"]
    """Scaled to give scores of unit variance."""
    weights: Float[np.ndarray, "components"]
    """Shares of variance, descending."""

    def transform(self, X: ArrayLike) -> Float[np.ndarray, "rows components"]:
        """Return the scores of rows, or raise a ValueError if they have other features."""
        X = finite_float64(X)
        if X.shape[1] != len(self.mean):
            raise ValueError(f"X has {X.shape[1]} features, but the PCA has {len(self.mean)}.")
        return (X - self.mean) @ self.loadings


def fit_pca(X: Shaped[ArrayLike, "rows features"]) -> Components:
    """Find all the principal components that are not null (Ge et al. 2019, section 3.2).

    It runs in NumPy, through the smaller of the two Gram matrices. Float64 then resolves components
    down to a millionth of the first one's standard deviation.

    Args:
        X: (n_rows, n_features) rows.

    Returns:
        An object whose `transform` gives (n_rows, n_components) scores of unit variance, and whose
        (n_components,) `weights` are the shares of the variance, in falling order.

    Raises:
        ValueError: If X is not finite, or all its rows are equal.

    Example:
        >>> import jaxrtp
        >>> X = [[0.0, 0.0, 1.0], [2.0, 1.0, 1.0], [4.0, 0.0, 1.0]]
        >>> pca = jaxrtp.fit_pca(X)
        >>> pca.transform(X).shape, pca.weights.round(2).tolist()
        ((3, 2), [0.92, 0.08])
    """
    X = finite_float64(X)
    if not np.any(X[:1] != X):
        raise ValueError("X has no principal components: it needs two rows that differ.")
    # Taking off a row first makes a constant column exactly zero.
    centred = X - X[0]
    mean = centred.mean(0)
    centred -= mean
    wide = X.shape[1] > len(X)
    squares, vectors = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
    kept = np.flatnonzero(squares > _MIN_VARIANCE_SHARE * squares[-1])[::-1]
    squares, vectors = squares[kept], vectors[:, kept]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(0), np.arange(len(kept))])
    vectors *= np.sqrt((len(X) - 1) / squares)
    loadings = centred.T @ (vectors / np.sqrt(squares)) if wide else vectors
    return Components(mean=X[0] + mean, loadings=loadings, weights=squares / squares.sum())


def finite_float64(X: ArrayLike) -> Float[np.ndarray, "rows features"]:
    """Return rows in float64, which must be finite."""
    rows = np.asarray(check_matrix(X), np.float64)
    require("X", rows, np.isfinite(rows), "features must be finite")
    return rows
