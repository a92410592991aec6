"""The paper's preprocessing for wide data: all principal components, scaled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrtp._numerics.checks import check_matrix, require


@dataclass(frozen=True, eq=False)
class Components:
    """Principal components, in float64."""

    mean: Float[np.ndarray, "features"]
    loadings: Float[np.ndarray, "features components"]
    """Scaled to give scores of unit variance."""
    weights: Float[np.ndarray, "components"]
    """Shares of variance, descending."""

    def transform(self, X: Any) -> np.ndarray:
        """Return (n_rows, n_components) scores."""
        X = finite_float64(X)
        if X.shape[1] != len(self.mean):
            raise ValueError(f"X has {X.shape[1]} features, but the PCA has {len(self.mean)}.")
        return (X - self.mean) @ self.loadings


def fit_pca(X: Any) -> Components:
    """Find all the principal components that are not null (Ge et al. 2019, section 3.2).

    It runs in NumPy, through the smaller of the two Gram matrices. Float64 then resolves
    components down to a millionth of the first one's standard deviation.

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
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[::-1]
    squares, vectors = squares[kept], vectors[:, kept]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(0), np.arange(len(kept))])
    vectors *= np.sqrt((len(X) - 1) / squares)
    loadings = centred.T @ (vectors / np.sqrt(squares)) if wide else vectors
    return Components(X[0] + mean, loadings, squares / squares.sum())


def finite_float64(X: Any) -> np.ndarray:
    X = np.asarray(check_matrix(X), np.float64)
    require("X", X, np.isfinite(X), "features must be finite")
    return X
