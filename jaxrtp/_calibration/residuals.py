"""How far labels fell from a model's predictions on rows left out, which gives its quantiles."""

import statistics
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrtp._numerics.backend import array_namespace, is_traced
from jaxrtp._numerics.robust import quantiles
from jaxrtp._process.inputs import as_array, require

LEVELS = (np.arange(500, dtype=np.float32) + 0.5) / 500
GAUSSIAN = np.array([statistics.NormalDist().inv_cdf(p) for p in LEVELS.tolist()], np.float32)
_PRIOR_ROWS = 20  # with so many rows left out, their own shape counts for a half


class Misses(NamedTuple):
    scale: Array  # (): the factor that makes a model's spread a standard deviation
    shape: Array  # (500 or 1000,): quantiles of (label - mean) / standard deviation
    floor: Any  # (): 0 if no label was negative, and else minus infinity

    @staticmethod
    def of(miss: Array, spread: Array, counted: Array, floor: Any) -> "Misses":
        """Few rows show no shape, so theirs is pulled towards a Gaussian's."""
        xp, n_rows = array_namespace(miss, spread, counted), counted.sum(dtype="float32")
        ratio = xp.clip(xp.where(counted, miss, 0) / xp.maximum(spread, 1e-37), -1e15, 1e15)
        # A new row falls below the k-th of n with the chance k / (n + 1).
        levels = xp.clip((LEVELS * (n_rows + 1) - 1) / xp.maximum(n_rows - 1, 1), 0, 1)
        usual, high = quantiles(abs(ratio), counted, np.array([0.9, 0.99], np.float32))
        most = 10 * xp.where(usual > 1e-3 * high, usual, high) + 1e-15  # a few labels may be wild
        found = xp.clip(quantiles(ratio, counted, levels), -most, most)
        enough, own = n_rows >= 5, n_rows**2 / (n_rows**2 + _PRIOR_ROWS**2)
        scale = xp.where(enough, xp.sqrt(xp.square(found).mean()) + 1e-15, 1).astype("float32")
        shape = xp.where(enough, own * found / scale + (1 - own) * GAUSSIAN, GAUSSIAN)
        return Misses(*(xp.asarray(a, "float32") for a in (scale, shape, floor)))

    @staticmethod
    def gaussian(floor: Any = -np.inf) -> "Misses":
        return Misses(np.float32(1), GAUSSIAN, array_namespace(floor).asarray(floor, "float32"))  # type: ignore[arg-type]

    @staticmethod
    def of_sizes(sizes: Any) -> "Misses":
        """Take quantiles of |error| / spread, with either sign as likely."""
        xp = array_namespace(sizes)
        scale = xp.sqrt(xp.square(sizes).mean())
        shape = xp.concatenate([-sizes[::-1], sizes]) / scale
        return Misses(*(xp.asarray(a, "float32") for a in (scale, shape, -np.inf)))

    def sizes(self) -> np.ndarray:
        """Undo `of_sizes`, as far as that can be done."""
        return np.sort(np.abs(self.scale * self.shape)).astype(float)

    def quantiles(self, mean: Any, std: Any, levels: Any) -> Any:
        """Return (n_rows, n_levels)."""
        xp = array_namespace(self, mean, std, levels)
        own = (np.arange(len(self.shape), dtype="f4") + 0.5) / len(self.shape)
        found = mean[:, None] + std[:, None] * xp.interp(levels, own, self.shape)[None]
        return xp.maximum(found, self.floor)


def floor_of(y: Array, counted: Array) -> Array:
    return (
        array_namespace(y, counted).where((counted & (y < 0)).any(), -np.inf, 0).astype("float32")
    )


def check_levels(levels: Any) -> Any:
    levels = as_array("levels", levels)
    if levels.ndim != 1:
        raise ValueError(f"levels must be a list, such as [0.05, 0.5, 0.95], not {levels!r}.")
    if not is_traced(levels):
        levels = jax.device_get(levels)
        require("levels", levels, (levels > 0) & (levels < 1), "it must be between 0 and 1")
    return levels.astype("float32")
