"""Finding the few columns of a wide table that go with the label on their own."""

import math
from typing import Any, NamedTuple

from jax import Array

from jaxrtp._numerics.arrays import matmul
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.robust import quantiles

_FEW = 12


class Screening(NamedTuple):
    strength: Array  # (n_features,): the variance between labels over that within them
    spread: Array  # (n_features,)
    any_strong: Array  # () bool: whether a column stands out from chance
    many_strong: Array  # () bool: whether so many do that a random few would hold some


def screen(X: Any, target: Any, weight: Any) -> Screening:
    """`target` is (n_rows, ·): numbers, or indicators of classes.

    A fifth of the median spread is added to each column's, so that nearly constant columns do not
    lead by chance.
    """
    xp, share = array_namespace(X, target, weight), (weight / (weight.sum() + 1e-30))[:, None]
    X, centred = (a - (share * a).sum(0, keepdims=True) for a in (X, target))
    variance = (share * X * X).sum(0)
    sizes = (share * (centred * centred if target.shape[1] == 1 else target)).sum(0)
    between = (xp.square(matmul((share * centred).T, X)) / (sizes[:, None] + 1e-30)).sum(0)
    spread, within = xp.sqrt(variance), xp.maximum(variance - between, 1e-6 * variance + 1e-30)
    extra = 0.2 * quantiles(spread, spread > 0, 0.5) + 1e-15

    # By chance this is χ², and about one column passes the bar.
    freedom, n_rows = max(1, target.shape[1] - 1), 1 / (xp.square(share).sum() + 1e-30)
    surprise = (n_rows - freedom - 1) * xp.log1p(between / within)
    bar = 2 * math.log(X.shape[1]) + 2.3 * freedom - 5.5
    n_strong = (surprise > bar).sum()
    any_strong = (n_strong > 3) | (surprise.max() > bar + 6)
    many_strong = n_strong > max(_FEW, X.shape[1] // 400)
    # Columns that each say a little raise the usual surprise too.
    many_strong |= xp.minimum(surprise, bar).mean() > 1.3 * freedom
    strength = between / xp.square(xp.sqrt(within) + extra)
    return Screening(strength, spread + extra, any_strong, many_strong)


def is_wide(n_rows: int, n_features: int) -> bool:
    return n_features > max(64, n_rows)
