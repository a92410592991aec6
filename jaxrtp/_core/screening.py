"""Finding the few columns of a wide table that go with the label on their own."""

from typing import Any

from jax import Array

from jaxrtp._core.arrays import matmul
from jaxrtp._core.backend import namespace
from jaxrtp._core.robust import quantiles


def f_statistics(X: Any, target: Any, weight: Any) -> tuple[Array, Array]:
    """Return each column's variance between labels over that within them, and its spread.

    `target` is (n_rows, ·): numbers, or indicators of classes. A fifth of the median spread is
    added to each column's, so that nearly constant columns do not lead by chance.
    """
    xp, share = namespace(X, target, weight), (weight / (weight.sum() + 1e-30))[:, None]
    X, centred = (a - (share * a).sum(0, keepdims=True) for a in (X, target))
    variance = (share * X * X).sum(0)
    sizes = (share * (centred * centred if target.shape[1] == 1 else target)).sum(0)
    between = (xp.square(matmul((share * centred).T, X)) / (sizes[:, None] + 1e-30)).sum(0)
    spread = xp.sqrt(variance)
    extra = 0.2 * quantiles(spread, spread > 0, 0.5) + 1e-15
    return between / xp.square(xp.sqrt(xp.maximum(variance - between, 0)) + extra), spread + extra


def is_wide(n_rows: int, n_features: int) -> bool:
    return n_features > max(64, n_rows)
