"""What the weights of rows are worth, in any unit. In NumPy or JAX.

A statistic of held-out rows needs weights that sum to a number of rows, and that no few rows
dominate. So each weight w is capped, and divided by the weight of a typical row:

    effective weight = min(w, cap) / unit,      unit = Σ min(w, cap)² / Σ min(w, cap)

The effective weights then sum to Kish's effective sample size, and equal weights become ones.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.robust import effective_size
from jaxrtp._numerics.types import Array
from jaxrtp._numerics.validation import expect, expect_floats

MIN_DECIDING_ROWS = 10
"""After the cap, a row has at most one part in so many of the total weight."""

RELATIVE_WEIGHT_RANGE = 1e-12, 1e3
"""In typical rows. Beside a heavier row, sums in float32 or in fixed point would lose the rest."""


class WeightScale(NamedTuple):
    """The cap and the unit of a data set's weights."""

    cap: Float[Array, ""]
    unit: Float[Array, ""]

    def effective(self, weight: Float[Array, "rows"]) -> Float[Array, "rows"]:
        """Return the weights by which held-out rows are judged."""
        return array_namespace(self, weight).minimum(weight, self.cap) / self.unit

    def relative(self, weight: Float[Array, "rows"]) -> Float[Array, "rows"]:
        """Return the weights in typical rows, for a fit in which only their ratios matter."""
        xp, (least, most) = array_namespace(self, weight), RELATIVE_WEIGHT_RANGE
        bounded = xp.maximum(xp.minimum(weight / most, self.unit) / self.unit * most, least)
        return xp.where(weight > 0, bounded, 0)

    def validate(self) -> None:
        """Raise a ValueError if these are from a file, and inconsistent."""
        expect_floats(self, cap=(), unit=())
        expect(min(self) > 0, "the unit of weight is not positive")


def weight_scale(weight: Float[Array, "rows"]) -> WeightScale:
    """Find the cap that solves `cap = Σ min(w, cap) / k`, for k deciding rows, and the unit."""
    xp = array_namespace(weight)
    n_deciding = xp.clip((weight > 0).sum() // 2, 1, MIN_DECIDING_ROWS).astype(weight.dtype)
    # If the j heaviest rows are at the cap, the others' total is (k - j) caps.
    others = xp.sort(weight).cumsum()[::-1][:MIN_DECIDING_ROWS]
    n_caps = n_deciding - xp.arange(len(others), dtype=weight.dtype)
    cap = xp.where(n_caps > 0, others / xp.maximum(n_caps, 1), np.inf).min()
    capped = xp.minimum(weight, cap)
    unit = capped.sum() / xp.maximum(effective_size(capped), 1)
    return WeightScale(cap=xp.where(cap > 0, cap, 1), unit=xp.where(unit > 0, unit, 1))
