"""Closing the wide gaps between a column's values.

A forest draws its offsets evenly over a cell's range. If the values lie in a few tight clusters, as
the coordinates of far cities do, nearly all offsets fall between them. So each gap is shortened to
a few times the usual one. The map is increasing, and keeps every distance within a cluster.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Knots: TypeAlias = Float[np.ndarray, "2 knots"]
"""The ends of the wide gaps: as they are, and once the gaps are closed."""

_MAX_SAMPLED_ROWS, _N_QUANTILES = 4096, 257
"""Gaps are measured between so many quantiles, of about so many rows."""

_MIN_GAPS = 30
"""A column of fewer different values is a set of levels, and has no detail between them."""

_WIDEST_GAP = 8
"""In median gaps."""

_MAX_FILLED_SHARE = 0.2
"""A column is left alone unless closing shortens it to this share. A Gaussian keeps about 0.7."""


def find_gaps(X: Float[np.ndarray, "rows columns"]) -> dict[int, Knots]:
    """Return the knots of each column whose range is mostly empty."""
    sample = np.sort(X[:: len(X) // _MAX_SAMPLED_ROWS + 1], 0)
    quantiles = sample[np.unique(np.linspace(0, len(sample) - 1, _N_QUANTILES).astype(int))]
    if len(quantiles) <= _MIN_GAPS:
        return {}
    gaps = np.diff(quantiles, axis=0)
    n_gaps = (gaps > 0).sum(0)
    usual = np.take_along_axis(np.sort(gaps, 0), len(gaps) - 1 - n_gaps[None] // 2, 0)
    closed = np.minimum(gaps, _WIDEST_GAP * usual)
    is_mostly_empty = (n_gaps >= _MIN_GAPS) & (closed.sum(0) < _MAX_FILLED_SHARE * gaps.sum(0))

    knots = {}
    for j in np.flatnonzero(is_mostly_empty).tolist():
        wide = np.flatnonzero(closed[:, j] < gaps[:, j])
        ends = np.union1d(wide, wide + 1)
        both = np.stack([quantiles[ends, j], np.append(0, closed[:, j].cumsum())[ends]])
        knots[j] = np.unique(both, axis=1)
    return knots


def along_knots(values: Float[np.ndarray, "*rows"], knots: Knots) -> Float[np.ndarray, "*rows"]:
    """Close the gaps in some values; or with the knots' two rows swapped, open them again."""
    before, after = knots
    return np.interp(values, before, after) + (values - np.clip(values, before[0], before[-1]))


def close_gaps(X: np.ndarray, knots: dict[int, Knots] | None) -> np.ndarray:
    """Return the rows with the gaps of some columns closed."""
    X = X.astype(float) if knots else X
    for j, of_column in (knots or {}).items():
        X[:, j] = along_knots(X[:, j], of_column)
    return X
