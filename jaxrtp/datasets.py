"""The paper's data: the Mondrian cube, and gene expression series from GEO."""

import numpy as np
from jaxtyping import Float, Int

from jaxrtp._files.downloads import fetch_geo, fetch_paper_set
from jaxrtp._files.geo import read_series_matrix

__all__ = ["fetch_geo", "fetch_paper_set", "mondrian_cube", "read_series_matrix"]


def mondrian_cube(
    n_rows: int = 10_000, seed: int = 0
) -> tuple[Float[np.ndarray, "rows 3"], Int[np.ndarray, "rows"]]:
    """Return the rows and labels of the Mondrian cube (Ge et al. 2019, section 3.1).

    Points are uniform in the unit cube. Those in [0, 1/4]³ or [1/4, 1]³ have label 0, and the rest
    label 1. The cube is centred, then turned by π/4 about x and by -π/4 about y.

    Args:
        n_rows: The number of points.
        seed: For `numpy.random.default_rng`.

    Returns:
        (n_rows, 3) rows and (n_rows,) labels.

    Example:
        >>> from jaxrtp import datasets
        >>> X, y = datasets.mondrian_cube(100)
        >>> X.shape, y.shape
        ((100, 3), (100,))
    """
    points = np.random.default_rng(seed).random((n_rows, 3))
    y = np.where((points <= 1 / 4).all(1) | (points >= 1 / 4).all(1), 0, 1)
    c = s = np.sqrt(0.5)
    about_x = np.array([[1, 0, 0], [0, c, -s], [0, s, c]])
    about_y = np.array([[c, 0, -s], [0, 1, 0], [s, 0, c]])
    return (points - 0.5) @ (about_y @ about_x).T, y
